//! Periodic releases.

use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use pawl_abi::syscall::MIN_INTERVAL;
use pawl_abi::trace::Kind;
use pawl_abi::{Error, Instant};

use super::current;
use crate::sync::{IrqGuard, Kernel};
use crate::time;
use crate::upcall::Upcalls;

/// Ends the job that was released at `release`, and sleeps until the first later release that has
/// not passed. Returns that, and the number of releases that were missed. Releases never drift.
pub fn next_period(release: Instant, period: u64) -> Result<(Instant, u64), Error> {
    next_period_in(release, period, &mut IrqGuard::enter())
}

#[inline(always)]
pub(crate) fn next_period_in(
    release: Instant,
    period: u64,
    irq: &mut IrqGuard,
) -> Result<(Instant, u64), Error> {
    if period < MIN_INTERVAL {
        return Err(Error::InvalidArgument);
    }
    let periods = time::now().as_nanos().saturating_sub(release.as_nanos()).div_ceil(period).max(1);
    let (next, missed) =
        (release + Duration::from_nanos(periods.saturating_mul(period)), periods - 1);
    if missed > 0 {
        current().missed_deadlines.fetch_add(missed, Relaxed);
        Kernel::trace(Kind::MissedDeadline, || {
            (current().id(), missed.try_into().unwrap_or(u32::MAX))
        });
    }
    time::sleep_interruptibly(next, irq)?;
    Ok((next, missed))
}
