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

/// The release that follows a job.
#[derive(Clone, Copy)]
pub struct Release {
    /// When it is due.
    pub at: Instant,
    /// How many have passed during the job, and are skipped.
    pub missed: u64,
}

/// Ends the job that was released at `release`, and sleeps until the first later release that has
/// not passed. Returns that, and the number of releases that were missed. Releases never drift.
pub fn next_period(release: Instant, period: u64) -> Result<(Instant, u64), Error> {
    let irq = &mut IrqGuard::enter();
    let next = end_job(release, time::now(), period, irq)?;
    time::sleep_interruptibly(next.at, irq)?;
    Ok((next.at, next.missed))
}

/// The part of [`next_period`] before the sleep.
#[inline(always)]
pub(crate) fn end_job(
    release: Instant,
    now: Instant,
    period: u64,
    irq: &IrqGuard,
) -> Result<Release, Error> {
    if period < MIN_INTERVAL {
        return Err(Error::InvalidArgument);
    }
    let periods = now.as_nanos().saturating_sub(release.as_nanos()).div_ceil(period).max(1);
    let (at, missed) =
        (release + Duration::from_nanos(periods.saturating_mul(period)), periods - 1);
    if missed > 0 {
        current().missed_deadlines.fetch_add(missed, Relaxed);
        Kernel::trace(Kind::MissedDeadline, || {
            (current().id(), missed.try_into().unwrap_or(u32::MAX))
        });
    }
    // A first job must not have only what the start-up has left of the budget. But a loop that is late already
    // keeps its release, so that `missed` accounts for every period.
    let refilled = current().meter.budget.as_ref().map(|budget| budget.align(at, period, irq));
    Ok(Release { at: refilled.filter(|_| missed == 0).unwrap_or(at), missed })
}
