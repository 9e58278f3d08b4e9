//! Starting to wake a thread just before its deadline.
//!
//! From the timer's interrupt to the woken thread is a fixed stretch of work, by which the thread
//! would always be late. So a thread's timer is set earlier by that much, which is the *lead*. Xenomai
//! does the same, and calls it the clock's gravity. A thread that is woken faster than usual waits out
//! the rest in the kernel, so none ever returns before its deadline.

use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use pawl_abi::Instant;
use pawl_sync::atomic::AtomicU64;

use super::{now, now_inline, sleep_until};
use crate::base::cmdline;
use crate::sync::IrqGuard;

/// The longest lead, in nanoseconds. It limits the waiting out where the wake-up's time varies widely,
/// as under a hypervisor.
const MOST: u64 = 2_000;

static NANOS: AtomicU64 = AtomicU64::new(0);

/// Sets the lead to the least lateness of a few sleeps, or to `timer_lead=NANOSECONDS`. No other thread
/// may be waiting for a deadline yet.
pub fn measure_lead() {
    let lateness = |_| {
        let deadline = now() + Duration::from_micros(10);
        sleep_until(deadline);
        now().as_nanos() - deadline.as_nanos()
    };
    let nanos = cmdline::number("timer_lead").or_else(|| (0..4).map(lateness).min());
    NANOS.store(nanos.unwrap_or(0).min(MOST), SeqCst);
}

/// When to begin waking a thread that is to run at `deadline`.
#[inline(always)]
pub fn ahead_of(deadline: Instant) -> Instant {
    Instant::from_nanos(deadline.as_nanos().saturating_sub(NANOS.load(SeqCst)))
}

/// The last deadline for which it is time to wake a thread at `now`.
#[inline(always)]
pub fn horizon(now: Instant) -> Instant {
    Instant::from_nanos(now.as_nanos() + NANOS.load(SeqCst))
}

/// Returns once `deadline` has passed, which is at most the lead away. Others get in meanwhile.
#[inline(always)]
pub fn wait_out(deadline: Instant, irq: &mut IrqGuard) {
    while now_inline() < deadline {
        irq.pause();
    }
}
