//! One supervised process, and its restart policy.

use core::convert::Infallible;

use pawl::ipc::Notification;
use pawl::log::{error, info, warn};
use pawl::sync::Mutex;
use pawl::sys::abi::image::{Process, Restart};
use pawl::system::{Cause, Ending, ProcessState, supervise};
use pawl::time::{Duration, Instant};
use pawl::{Error, Result, process, thread};

use crate::backoff::Backoff;

/// Looks after one process for ever, in a thread of its own at that process's priority. So its
/// restarts delay nothing that outranks it, and wait for no other process's.
pub fn keep(child: &Mutex<Child>, endings: &Notification) -> Result<Infallible> {
    let index = child.lock().index;
    supervise::keep(index, endings, 1)?;
    // It stays free to use any CPU. Pinned behind the process, it could hold the lock for ever.
    child.lock().take_on_priority()?;
    loop {
        let mut state = child.lock();
        state.reap()?;
        state.start_if_due(Instant::now());
        let due = state.due;
        drop(state);
        let woken = match due {
            Some(due) => endings.wait_timeout(due - Instant::now()),
            None => endings.wait(),
        };
        woken.or_else(|error| if error == Error::TimedOut { Ok(0) } else { Err(error) })?;
    }
}

pub struct Child<'a> {
    index: usize,
    declared: &'a Process<'a>,
    started: Instant,
    /// When to start it. Until then, calls to its services wait.
    due: Option<Instant>,
    backoff: Backoff,
}

impl<'a> Child<'a> {
    pub fn new(index: usize, declared: &'a Process<'a>) -> Self {
        Self { index, declared, started: Instant::now(), due: None, backoff: Backoff::default() }
    }

    /// Gives the calling thread the process's priority.
    pub fn take_on_priority(&self) -> Result<()> {
        thread::current().set_priority(self.declared.priority.min(process::info().ceiling))
    }

    /// Takes the process over, at boot or from an earlier run of the supervisor. Returns whether it
    /// has yet to run for the first time.
    pub fn adopt(&mut self) -> Result<bool> {
        let info = supervise::state(self.index)?;
        let wanted = match info.ending {
            Some(ending) => self.restarts_after(ending),
            None => self.declared.autostart,
        };
        if info.state == ProcessState::Stopped && wanted {
            self.schedule(Instant::BOOT);
        }
        Ok(info.ending.is_none())
    }

    /// If the process has ended, reports how, frees what it held, and applies its policy.
    pub fn reap(&mut self) -> Result<()> {
        let info = supervise::state(self.index)?;
        let (ProcessState::Ended, Some(ending)) = (info.state, info.ending) else { return Ok(()) };
        let name = self.declared.name;
        if self.restarts_after(ending) {
            let delay = self.backoff.after(self.started.elapsed());
            warn!("{name}: {ending}; restarting in {} ms", delay.as_millis());
            self.schedule(Instant::now() + delay);
        } else if ending.is_failure() {
            // First: at a power-off, the kernel reports only the failures that are not cleared up.
            warn!("{name}: {ending}");
            self.log_failure("stop", supervise::stop(self.index));
        } else {
            self.log_failure("stop", supervise::stop(self.index));
            info!("{name}: {ending}");
        }
        Ok(())
    }

    pub fn start_if_due(&mut self, now: Instant) {
        if self.due.is_none_or(|due| due > now) {
            return;
        }
        let outcome = self.start();
        self.log_failure("start", outcome);
        // Memory may come free; a bad program or an absent CPU will not mend.
        if outcome == Err(Error::OutOfMemory) && self.declared.restart != Restart::Never {
            let delay = self.backoff.after(Duration::ZERO);
            self.schedule(now + delay);
        }
    }

    pub fn start(&mut self) -> Result<()> {
        match supervise::start(self.index) {
            Ok(_) => {
                (self.started, self.due) = (Instant::now(), None);
                Ok(())
            }
            Err(Error::Busy) => Err(Error::Busy),
            // Callers must not wait for a run that is not coming.
            Err(error) => self.stop().and(Err(error)),
        }
    }

    pub fn stop(&mut self) -> Result<()> {
        self.due = None;
        supervise::stop(self.index)
    }

    pub fn restart(&mut self) -> Result<()> {
        // The caller may be this very process, and its boost then ends half-way.
        self.take_on_priority()?;
        self.backoff = Backoff::default();
        supervise::stop_for_restart(self.index)?;
        self.start()
    }

    fn restarts_after(&self, ending: Ending) -> bool {
        match self.declared.restart {
            Restart::Always => ending.cause != Cause::Stopped,
            Restart::OnFailure => ending.is_failure(),
            _ => false,
        }
    }

    fn schedule(&mut self, due: Instant) {
        self.log_failure("stop", supervise::stop_for_restart(self.index));
        self.due = Some(due);
    }

    fn log_failure(&self, action: &str, outcome: Result<()>) {
        if let Err(cause) = outcome {
            error!("cannot {action} {}: {cause}", self.declared.name);
        }
    }
}
