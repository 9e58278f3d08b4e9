//! A process's watchdog. The kernel stores the time of the last check-in, so that the time survives a
//! restart of the supervisor. The kernel runs no timer for it: the supervisor asks for each check.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::image::Grant;
use pawl_abi::info::{Cause, ProcessState, ProcessTimes};
use pawl_abi::{Error, Instant, Plain};

use super::Process;
use crate::sync::PreemptGuard;
use crate::time;

impl Process {
    pub(super) fn start_watchdog(&self) {
        self.started.store(time::now().as_nanos(), SeqCst);
        self.checked_in.store(0, SeqCst);
    }

    /// Restarts the watchdog's period.
    pub fn check_in(&self) {
        // If this thread were preempted here, it could overwrite a sibling's newer time with an old one.
        let preemption = PreemptGuard::enter();
        let is_first = self.checked_in.swap(time::now().as_nanos(), SeqCst) == 0;
        drop(preemption);
        if is_first {
            self.end_waits_for_readiness();
        }
    }

    pub(super) fn is_awaited(&self) -> bool {
        self.spec.grants.contains(&Grant::Awaited)
    }

    pub(super) fn end_waits_for_readiness(&self) {
        if self.is_awaited() {
            self.is_ready.complete_all();
        }
    }

    fn watchdog_due(&self, period: u64) -> u64 {
        self.checked_in.load(SeqCst).max(self.started.load(SeqCst)).saturating_add(period)
    }

    pub fn times(&self) -> ProcessTimes {
        let mut times = ProcessTimes::zeroed();
        times.checked_in = self.checked_in.load(SeqCst);
        times.watchdog_due = self.watchdog_due(self.spec.watchdog().unwrap_or(u64::MAX));
        self.jobs.describe(&mut times);
        times
    }

    /// Ends the process if a whole period has passed without a check-in. Returns the earliest time at
    /// which the watchdog can next expire.
    pub fn check_watchdog(&self) -> Result<Instant, Error> {
        let (period, now) = (self.spec.watchdog().ok_or(Error::NotFound)?, time::now().as_nanos());
        // The lock keeps the next run from starting while this run's threads are killed. If the lock is
        // taken, a keeper is starting or stopping the process. Waiting would lend that keeper the
        // caller's priority, so the check is skipped.
        if let Some(_control) = self.control.try_lock()
            && self.state() == ProcessState::Running
        {
            match self.watchdog_due(period) {
                due if due > now => return Ok(Instant::from_nanos(due)),
                _ => self.end(Cause::Watchdog, period, 0),
            }
        }
        Ok(Instant::from_nanos(now.saturating_add(period)))
    }
}
