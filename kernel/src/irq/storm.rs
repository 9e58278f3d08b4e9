//! Detects interrupt storms, without mistaking a busy line for one.
//!
//! Each line has a leaky bucket that is measured in microseconds. Every interrupt adds its cost to the
//! bucket, and the bucket drains in real time. A line whose bucket exceeds [`LIMIT`] is masked.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use pawl_abi::Instant;
use pawl_abi::image::Trigger;
use pawl_sync::atomic::{AtomicBool, AtomicU32};

use super::{gsi_at, vectors};
use crate::arch::interrupts::VECTORS;
use crate::base::Vector;
use crate::sync::{IrqGuard, SpinLock, Tasklet};
use crate::time;

// The cost of one interrupt, in microseconds. A line may interrupt at that interval indefinitely.
const COST_UNCLAIMED: u32 = 5_000;
const COST_LEVEL: u32 = 50;
const COST_EDGE: u32 = 5;
const LIMIT: u64 = 5_000_000;
/// Costs go into the bucket in batches of this size, so that most interrupts need not read the clock.
const BATCH: u32 = 5_000;

static UNREPORTED: [AtomicBool; VECTORS] = [const { AtomicBool::new(false) }; VECTORS];
static REPORTER: Tasklet = Tasklet::new(|| {
    for vector in vectors().filter(|vector| UNREPORTED[vector.index()].swap(false, SeqCst)) {
        log::warn!("interrupt storm on gsi {}: the line is masked", gsi_at(vector));
    }
});

pub(super) struct RateLimit {
    /// The cost of an interrupt that a handler claims.
    cost: AtomicU32,
    /// What is left of the current batch. It counts down, because testing a sign is cheaper than a
    /// comparison. `Relaxed`: it is only a sum, and pairs with nothing.
    batch_left: AtomicU32,
    /// When the bucket will be empty, in microseconds since boot.
    empty_at: SpinLock<u64>,
}

impl RateLimit {
    pub const fn new() -> Self {
        Self {
            cost: AtomicU32::new(COST_EDGE),
            batch_left: AtomicU32::new(BATCH),
            empty_at: SpinLock::new(0).named("interrupt rate"),
        }
    }

    pub fn set_trigger(&self, trigger: Trigger) {
        self.cost.store(if trigger == Trigger::Level { COST_LEVEL } else { COST_EDGE }, SeqCst);
    }

    pub fn reset(&self) {
        *self.empty_at.lock_irq() = 0;
    }

    /// Counts an interrupt, and returns whether the line storms.
    pub fn add(&self, is_claimed: bool, irq: &IrqGuard) -> bool {
        let cost = if is_claimed { self.cost.load(SeqCst) } else { COST_UNCLAIMED };
        let left = self.batch_left.fetch_sub(cost, Relaxed).wrapping_sub(cost);
        left.cast_signed() < 0 && self.fill_bucket(time::now(), irq)
    }

    #[cold]
    fn fill_bucket(&self, now: Instant, irq: &IrqGuard) -> bool {
        let (now, mut empty_at) = (now.as_nanos() / 1000, self.empty_at.lock_in(irq));
        let costs = BATCH.wrapping_sub(self.batch_left.swap(BATCH, Relaxed));
        *empty_at = empty_at.max(now) + u64::from(costs);
        *empty_at - now > LIMIT
    }
}

/// Schedules a tasklet that logs the storm once interrupts are on again.
pub(super) fn report(vector: Vector) {
    UNREPORTED[vector.index()].store(true, SeqCst);
    REPORTER.schedule();
}
