//! A process's watchdog. The kernel stores the time of the last check-in, so that the time survives a
//! restart of the supervisor. The kernel runs no timer for it: the supervisor asks for each check.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::info::{Cause, ProcessState};
use pawl_abi::{Error, Instant};

use super::Process;
use crate::sync::PreemptGuard;
use crate::time;

impl Process {
    /// Restarts the watchdog's period.
    pub fn check_in(&self) {
        // If this thread were preempted here, it could overwrite a sibling's newer time with an old one.
        let _preemption = PreemptGuard::enter();
        self.checked_in.store(time::now().as_nanos(), SeqCst);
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
            match self.checked_in.load(SeqCst).saturating_add(period) {
                due if due > now => return Ok(Instant::from_nanos(due)),
                _ => self.end(Cause::Watchdog, period, 0),
            }
        }
        Ok(Instant::from_nanos(now.saturating_add(period)))
    }
}
