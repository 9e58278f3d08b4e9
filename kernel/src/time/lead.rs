//! Starting to wake a thread just before its deadline.
//!
//! Getting from the timer interrupt to the woken thread takes a fixed amount of work, so the thread
//! would always be late by that time. To make up for it, a thread's timer is set early by the same time,
//! called the *lead*. Xenomai does the same, and calls it the clock's gravity. A thread that wakes faster
//! than usual spins in the kernel for the remainder, so no thread ever returns before its deadline.

use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use pawl_abi::Instant;
use pawl_sync::atomic::AtomicU64;

use super::{now, now_inline, sleep_until};
use crate::base::cmdline;
use crate::sync::IrqGuard;

/// The longest lead, in nanoseconds. It limits the spinning on machines where the time of a wake-up
/// varies widely, such as under a hypervisor.
const MAX_LEAD: u64 = 2_000;

static NANOS: AtomicU64 = AtomicU64::new(0);

/// Sets the lead from a few trial sleeps, or to the option `timer_lead=NANOSECONDS`. No other thread may
/// be waiting for a deadline yet.
///
/// The trials wake an idle CPU. A wake-up that also finds lower timers, and takes the CPU from a thread
/// with a budget, is longer, and may first have to wait for a step of that thread. So the lead is two thirds
/// more than the smallest lateness of the trials.
pub fn measure_lead() {
    let lateness = |_| {
        let deadline = now() + Duration::from_micros(10);
        sleep_until(deadline);
        now().as_nanos() - deadline.as_nanos()
    };
    let nanos = cmdline::number("timer_lead")
        .or_else(|| (0..4).map(lateness).min().map(|least| least + 2 * least / 3));
    NANOS.store(nanos.unwrap_or(0).min(MAX_LEAD), SeqCst);
}

/// When to begin waking a thread that is to run at `deadline`.
pub fn ahead_of(deadline: Instant) -> Instant {
    Instant::from_nanos(deadline.as_nanos().saturating_sub(NANOS.load(SeqCst)))
}

/// The latest deadline whose thread should already be woken at `now`.
pub fn horizon(now: Instant) -> Instant {
    Instant::from_nanos(now.as_nanos() + NANOS.load(SeqCst))
}

/// Spins until `deadline`, which is at most the lead away. Interrupts and preemption can occur meanwhile.
#[inline(always)]
pub fn wait_out(deadline: Instant, irq: &mut IrqGuard) {
    while now_inline() < deadline {
        irq.pause();
    }
}
