//! The system in the boot image, and the first thread's care of it.

use alloc::vec::Vec;
use core::time::Duration;

use pawl_abi::image::{Grant, Image};
use pawl_abi::info::{Cause, ProcessState};
use pawl_abi::{Error, Priority};
use spin::Once;

use super::Process;
use crate::boot::{self, refuse};
use crate::ipc::{Endpoint, Subscription};
use crate::mm::{Account, Memory, OrRefuse, Ref};
use crate::sync::Completion;
use crate::{cmdline, latency, sched, time, trace};

/// The least time from one start of the supervisor to the next.
const RESTART_INTERVAL: Duration = Duration::from_millis(100);

pub struct System {
    pub processes: Vec<Process>,
    /// The manifest, as the image has it.
    pub manifest: &'static [u8],
    /// The supervisor's.
    pub process_ended: Subscription,
    services: Vec<(&'static str, Ref<Endpoint>)>,
    regions: Vec<(&'static str, Ref<Memory>)>,
    /// A process has ended that no supervisor looks after.
    orphan_ended: Completion,
}

static IMAGE: Once<Image> = Once::new();
static SYSTEM: Once<System> = Once::new();

pub fn system() -> &'static System {
    SYSTEM.get().expect("no process runs before the system is built")
}

fn find<'a, T>(named: &'a [(&str, T)], name: &str) -> Result<&'a T, Error> {
    named.iter().find(|(known, _)| *known == name).map(|(_, value)| value).ok_or(Error::NotFound)
}

impl System {
    fn build(image: &'static Image) -> Result<Self, Error> {
        let (manifest, kernel) = (&image.manifest, Account::kernel());
        let (mut processes, mut services, mut regions) =
            (Vec::with_capacity(manifest.processes.len()), Vec::new(), Vec::new());
        for (index, spec) in (0..).zip(&manifest.processes) {
            processes.push(Process::new(index, spec, image.programs[spec.program as usize])?);
            for grant in &spec.grants {
                if let Grant::Serve(name) = *grant {
                    let endpoint = Endpoint::new(kernel)?;
                    // The kernel's own, so that a service outlives its server.
                    endpoint.add_receive_right();
                    endpoint.set_stopped(!spec.autostart);
                    services.push((name, endpoint));
                }
            }
        }
        for region in &manifest.regions {
            let no_room = |error| refuse(format_args!("region `{}`: {error}", region.name));
            regions.push((region.name, Memory::new(region.size, kernel).unwrap_or_else(no_room)));
        }
        let (process_ended, orphan_ended) = (Subscription::new(), Completion::new());
        Ok(Self {
            processes,
            manifest: Image::encoded_manifest(boot::image()).unwrap_or_default(),
            process_ended,
            services,
            regions,
            orphan_ended,
        })
    }

    pub(super) fn service(&self, name: &str) -> Result<&Ref<Endpoint>, Error> {
        find(&self.services, name)
    }

    pub(super) fn region(&self, name: &str) -> Result<&Ref<Memory>, Error> {
        find(&self.regions, name)
    }

    /// The processes that the kernel looks after: the supervisor, or all if there is none.
    fn orphans(&self) -> impl Iterator<Item = &Process> {
        let is_supervised = self.processes.iter().any(Process::is_supervisor);
        self.processes.iter().filter(move |process| process.is_supervisor() || !is_supervised)
    }

    pub(super) fn report_end(&self, process: &Process) {
        if self.orphans().any(|orphan| core::ptr::eq(orphan, process)) {
            self.orphan_ended.complete();
        } else {
            self.process_ended.signal();
        }
    }
}

/// Starts the system in the boot image, and then clears up after the processes that nobody else does.
pub fn run_system() -> ! {
    let image = IMAGE.call_once(|| match boot::image() {
        [] => refuse(format_args!(
            "system.img is missing: give it to the loader, with QEMU's -initrd"
        )),
        bytes => {
            Image::decode(bytes).unwrap_or_else(|error| refuse(format_args!("system.img: {error}")))
        }
    });
    let system = SYSTEM.call_once(|| System::build(image).or_refuse());
    if let Some(milliseconds) = cmdline::number("trace") {
        trace::start(Duration::from_millis(milliseconds)).or_refuse();
    }
    latency::start();
    let mut next_start = time::now() + RESTART_INTERVAL;
    system
        .orphans()
        .filter(|process| process.spec.autostart || process.is_supervisor())
        .for_each(start_at_boot);
    loop {
        _ = sched::current().set_priority(Priority::MAX);
        system.orphan_ended.wait();
        for process in system.orphans() {
            let info = process.info();
            if info.state != ProcessState::Ended as u8 {
                continue;
            }
            // The work is the process's, and must not delay those that outrank it.
            _ = sched::current().set_priority(process.spec.priority);
            let (name, cause) =
                (process.spec.name, Cause::from_raw(info.cause.into()).unwrap_or(Cause::None));
            let has_failed = cause != Cause::Exited || info.detail != 0;
            if cause == Cause::Exited {
                log::info!("{name} exited with code {}", info.detail);
            } else {
                log::info!("{name} ended: {cause}, address {:#x}, pc {:#x}", info.detail, info.pc);
            }
            let is_restarting = has_failed && process.is_supervisor();
            process.stop(is_restarting);
            if is_restarting {
                // Others may have taken the memory that it needs, and may give it back.
                loop {
                    time::sleep_until(next_start);
                    next_start = time::now() + RESTART_INTERVAL;
                    let Err(error) = process.start() else { break };
                    log::error!("`{name}` cannot start: {error}");
                }
            }
        }
    }
}

fn start_at_boot(process: &'static Process) {
    match process.start() {
        Ok(_) => {}
        Err(error) if process.is_supervisor() => {
            refuse(format_args!("`{}` cannot start: {error}", process.spec.name))
        }
        Err(error) => {
            log::error!("`{}` cannot start: {error}", process.spec.name);
            process.stop(false);
        }
    }
}
