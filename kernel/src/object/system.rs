//! The system in the boot image.

use alloc::vec::Vec;
use core::time::Duration;

use pawl_abi::image::{Grant, Image};
use pawl_abi::{Error, Instant, Priority};
use spin::Once;

use super::Process;
use crate::boot::{self, refuse};
use crate::ipc::{self, Endpoint, Subscription};
use crate::mm::{Account, Memory, OrRefuse, Ref};
use crate::sched::{self, Spec};
use crate::{cmdline, latency, time, trace};

pub struct System {
    pub processes: Vec<Process>,
    /// The manifest, as the image has it.
    pub manifest: &'static [u8],
    /// The supervisor's.
    pub process_ended: Subscription,
    services: Vec<(&'static str, Ref<Endpoint>)>,
    regions: Vec<(&'static str, Ref<Memory>)>,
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
            let process = Process::new(index, spec, image.programs[spec.program as usize])?;
            for grant in &spec.grants {
                if let Grant::Serve(name) = *grant {
                    let endpoint = Endpoint::new(process.threads, true, kernel)?;
                    // The kernel's own, so that a service outlives its server.
                    endpoint.add_receive_right();
                    endpoint.set_stopped(!spec.autostart);
                    services.push((name, endpoint));
                }
            }
            processes.push(process);
        }
        for region in &manifest.regions {
            let no_room = |error| refuse(format_args!("region `{}`: {error}", region.name));
            regions.push((region.name, Memory::new(region.size, kernel).unwrap_or_else(no_room)));
        }
        Ok(Self {
            processes,
            manifest: Image::encoded_manifest(boot::image()).unwrap_or_default(),
            process_ended: Subscription::new(),
            services,
            regions,
        })
    }

    pub(super) fn service(&self, name: &str) -> Result<&Ref<Endpoint>, Error> {
        find(&self.services, name)
    }

    /// The name of the service that an endpoint is, if it is one.
    pub fn service_name(&self, endpoint: &Ref<Endpoint>) -> Option<&'static str> {
        let is_it = |known| Ref::as_ptr(known) == Ref::as_ptr(endpoint);
        self.services.iter().find(|(_, known)| is_it(known)).map(|&(name, _)| name)
    }

    pub(super) fn region(&self, name: &str) -> Result<&Ref<Memory>, Error> {
        find(&self.regions, name)
    }

    /// The processes that the kernel looks after: the supervisor, or all if there is none.
    fn orphans(&self) -> impl Iterator<Item = &Process> {
        let is_supervised = self.processes.iter().any(Process::is_supervisor);
        self.processes.iter().filter(move |process| process.is_supervisor() || !is_supervised)
    }
}

/// Starts the system in the boot image, and keeps the processes that have no supervisor.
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
    if cmdline::option("fastpath") == Some("off") || cmdline::option("trace").is_some() {
        ipc::close_fast_paths();
    }
    if let Some(milliseconds) = cmdline::number("trace") {
        trace::start(Duration::from_millis(milliseconds)).or_refuse();
    }
    latency::start();
    for process in system.orphans().skip(1) {
        // It starts at the top, so that it inherits before any caller can need that.
        sched::spawn(Spec::new("init", Priority::MAX), || process.keep(|| ())).or_refuse();
    }
    let start_all = || {
        let is_wanted = |process: &&Process| process.spec.autostart || process.is_supervisor();
        system.orphans().filter(is_wanted).for_each(Process::start_at_boot)
    };
    match system.orphans().next() {
        Some(first) => first.keep(start_all),
        None => loop {
            time::sleep_until(Instant::NEVER);
        },
    }
}
