//! Decides whether the processes with a watchdog are alive, for the driver of a hardware watchdog.
//!
//! It takes none of the keepers' locks. That would lend the driver's priority to the restart of a low process.

use pawl::prelude::*;
use pawl::sys::abi::image::Process;
use pawl::system::{ProcessState, supervise};
use pawl::time::Instant;
use pawl::{Error, Result, log};

pub struct Health<'a> {
    declared: &'a [Process<'a>],
    /// The processes whose latest request was to stop.
    dismissed: Vec<&'a str>,
    /// The process that has failed the latest checks, and how many in a row.
    suspect: Option<(usize, u32)>,
}

impl<'a> Health<'a> {
    pub fn new(declared: &'a [Process<'a>]) -> Self {
        Self { declared, dismissed: Vec::new(), suspect: None }
    }

    /// Takes note that a process has been told to stop, or to start.
    pub fn set_dismissed(&mut self, name: &str, is_dismissed: bool) {
        self.dismissed.retain(|&other| other != name);
        let named = self.declared.iter().find(|process| process.name == name);
        self.dismissed.extend(named.filter(|_| is_dismissed).map(|process| process.name));
    }

    pub fn check(&mut self) -> Result<()> {
        for (index, process) in self.declared.iter().enumerate() {
            if process.watchdog().is_some() && !self.is_well(index, process)? {
                let failures =
                    self.suspect.filter(|&(same, _)| same == index).map_or(0, |(_, count)| count);
                self.suspect = Some((index, failures.saturating_add(1)));
                // A single failure is what any restart causes.
                if failures == 1 {
                    log::warn!(
                        "{} is not alive, so the hardware watchdog is not fed",
                        process.name
                    );
                }
                return Err(Error::TimedOut);
            }
        }
        self.suspect = None;
        Ok(())
    }

    fn is_well(&self, index: usize, process: &Process) -> Result<bool> {
        let now = (Instant::now() - Instant::BOOT).as_nanos();
        let (info, times) = (supervise::state(index)?, supervise::times(index)?);
        let has_failed = info.ending.is_some_and(|ending| ending.is_failure());
        Ok(match info.state {
            // After a failure, a run that has only been started proves nothing.
            ProcessState::Running => {
                now < times.watchdog_due.into() && (times.checked_in != 0 || !has_failed)
            }
            _ if self.dismissed.contains(&process.name) => true,
            _ if info.ending.is_none() => !process.autostart,
            _ => !has_failed,
        })
    }
}
