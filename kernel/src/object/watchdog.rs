//! A process's watchdog. The kernel keeps the time of the last check-in, so that it outlasts a restart
//! of the supervisor, and the supervisor says when to look at it.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::info::{Cause, ProcessState};
use pawl_abi::{Error, Instant};

use super::Process;
use crate::sync::PreemptGuard;
use crate::time;

impl Process {
    /// Begins a new period.
    pub fn check_in(&self) {
        // A thread that was preempted here would put an old time in place of a sibling's newer one.
        let _preemption = PreemptGuard::enter();
        self.checked_in.store(time::now().as_nanos(), SeqCst);
    }

    /// Ends it if a whole period has passed without a check-in. Returns when that can next be so.
    pub fn check_watchdog(&self) -> Result<Instant, Error> {
        let (period, now) = (self.spec.watchdog().ok_or(Error::NotFound)?, time::now().as_nanos());
        // The lock keeps the next run from starting while this one's threads are killed. Whoever has
        // it is starting or stopping the process, and is not to be hurried by the caller's priority.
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
