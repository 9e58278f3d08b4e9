//! Telling a line that storms from one that is busy.
//!
//! Each interrupt runs up a debt, which time pays off. A line whose debt reaches [`LIMIT`] is masked.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use pawl_abi::Instant;
use pawl_abi::image::Trigger;
use pawl_sync::atomic::{AtomicBool, AtomicU32};

use super::{gsi_at, vectors};
use crate::arch::interrupts::VECTORS;
use crate::base::Vector;
use crate::sync::{IrqGuard, SpinLock, Tasklet};
use crate::time;

// In microseconds. A line can keep up one interrupt per price for ever.
const PRICE_UNCLAIMED: u32 = 5_000;
const PRICE_LEVEL: u32 = 50;
const PRICE_EDGE: u32 = 5;
const LIMIT: u64 = 5_000_000;
/// The clock is read only when this much has come together.
const BATCH: u32 = 5_000;

static UNREPORTED: [AtomicBool; VECTORS] = [const { AtomicBool::new(false) }; VECTORS];
static REPORTER: Tasklet = Tasklet::new(|| {
    for vector in vectors().filter(|vector| UNREPORTED[vector.index()].swap(false, SeqCst)) {
        log::warn!("interrupt storm on gsi {}: the line is masked", gsi_at(vector));
    }
});

pub(super) struct RateLimit {
    /// That of an interrupt which a handler claims.
    price: AtomicU32,
    /// `Relaxed`: only a sum, which pairs with nothing.
    unbooked: AtomicU32,
    /// When the debt will have been paid, in microseconds.
    paid_at: SpinLock<u64>,
}

impl RateLimit {
    pub const fn new() -> Self {
        Self {
            price: AtomicU32::new(PRICE_EDGE),
            unbooked: AtomicU32::new(0),
            paid_at: SpinLock::new(0).named("interrupt rate"),
        }
    }

    pub fn set_trigger(&self, trigger: Trigger) {
        self.price.store(if trigger == Trigger::Level { PRICE_LEVEL } else { PRICE_EDGE }, SeqCst);
    }

    pub fn reset(&self) {
        *self.paid_at.lock_irq() = 0;
    }

    /// Counts an interrupt, and returns whether the line storms.
    #[inline(always)]
    pub fn add(&self, is_claimed: bool, irq: &IrqGuard) -> bool {
        let price = if is_claimed { self.price.load(SeqCst) } else { PRICE_UNCLAIMED };
        self.unbooked.fetch_add(price, Relaxed) + price >= BATCH && self.book(time::now(), irq)
    }

    #[cold]
    fn book(&self, now: Instant, irq: &IrqGuard) -> bool {
        let (now, mut paid_at) = (now.as_nanos() / 1000, self.paid_at.lock_in(irq));
        *paid_at = paid_at.max(now) + u64::from(self.unbooked.swap(0, Relaxed));
        *paid_at - now > LIMIT
    }
}

/// Has the storm logged, once interrupts are on again.
pub(super) fn report(vector: Vector) {
    UNREPORTED[vector.index()].store(true, SeqCst);
    REPORTER.schedule();
}
