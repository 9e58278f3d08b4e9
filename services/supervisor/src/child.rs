//! One supervised process, and its restart policy.

use pawl::log::{error, info, warn};
use pawl::sys::abi::image::{Process, Restart};
use pawl::system::{Cause, Ending, ProcessInfo, ProcessState, supervise};
use pawl::time::{Duration, Instant};
use pawl::{Error, Result};

use crate::backoff::Backoff;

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

    pub fn name(&self) -> &str {
        self.declared.name
    }

    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    /// Takes the process over, at boot or from an earlier run of the supervisor.
    pub fn adopt(&mut self, states: &[ProcessInfo]) {
        let info = &states[self.index];
        let wanted = match info.ending {
            Some(ending) => self.restarts_after(ending),
            None => self.declared.autostart,
        };
        if info.state == ProcessState::Stopped && wanted {
            self.schedule(Instant::BOOT);
        }
        self.reap(states);
    }

    /// If the process has ended, reports how, frees what it held, and applies its policy.
    pub fn reap(&mut self, states: &[ProcessInfo]) {
        let info = &states[self.index];
        let (ProcessState::Ended, Some(ending)) = (info.state, info.ending) else { return };
        let name = self.declared.name;
        if self.restarts_after(ending) {
            let delay = self.backoff.after(self.started.elapsed());
            self.schedule(Instant::now() + delay);
            warn!("{name}: {ending}; restarting in {} ms", delay.as_millis());
        } else {
            self.log_failure("stop", supervise::stop(self.index));
            if ending.is_failure() {
                warn!("{name}: {ending}");
            } else {
                info!("{name}: {ending}");
            }
        }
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
            error!("cannot {action} {}: {cause}", self.name());
        }
    }
}
