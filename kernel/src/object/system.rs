//! The processes, services and shared regions that the boot image declares.

use alloc::vec::Vec;

use pawl_abi::Error;
use pawl_abi::image::{Grant, Image};
use spin::Once;

use super::loader::foreign_architecture;
use super::{Process, Region};
use crate::ipc::{Endpoint, Subscription};
use crate::mm::{Account, Ref};
use crate::sync::Kernel;
use crate::upcall::Upcalls;

pub struct System {
    pub processes: Vec<Process>,
    /// The encoded manifest, as it is stored in the image.
    pub manifest: &'static [u8],
    /// Signals the supervisor when a process ends that no keeper is watching.
    pub process_ended: Subscription,
    services: Vec<(&'static str, Ref<Endpoint>)>,
    regions: Vec<(&'static str, Region)>,
}

static SYSTEM: Once<System> = Once::new();

pub fn system() -> &'static System {
    SYSTEM.get().expect("no process runs before the system is built")
}

fn find<'a, T>(named: &'a [(&str, T)], name: &str) -> Result<&'a T, Error> {
    named.iter().find(|(known, _)| *known == name).map(|(_, value)| value).ok_or(Error::NotFound)
}

impl System {
    /// Makes the processes, services and regions of an image, for [`system`] to return.
    pub fn install(image: &'static Image, bytes: &'static [u8]) -> Result<&'static Self, Error> {
        if let Some([theirs, ours]) = image.programs.iter().copied().find_map(foreign_architecture)
        {
            Kernel::refuse(format_args!(
                "system.img is for {theirs}, and this kernel for {ours}: build it with `--arch {ours}`"
            ));
        }
        let (manifest, kernel) = (&image.manifest, Account::kernel());
        let (mut processes, mut services, mut regions) =
            (Vec::with_capacity(manifest.processes.len()), Vec::new(), Vec::new());
        for (index, spec) in (0..).zip(&manifest.processes) {
            let process = Process::new(index, spec, image.programs[spec.program as usize])
                .unwrap_or_else(|error| {
                    Kernel::refuse(format_args!("process `{}`: {error}", spec.name))
                });
            for grant in &spec.grants {
                if let Grant::Serve(name) = *grant {
                    let endpoint = Endpoint::new(process.threads, Some(name), kernel)?;
                    // The kernel holds a receive right of its own, so that a service outlives its server.
                    endpoint.add_receive_right();
                    endpoint.set_stopped(!spec.autostart);
                    services.push((name, endpoint));
                }
            }
            processes.push(process);
        }
        for region in &manifest.regions {
            let no_room = |error| Kernel::refuse(format_args!("region `{}`: {error}", region.name));
            regions.push((region.name, Region::new(region.size, kernel).unwrap_or_else(no_room)));
        }
        Ok(SYSTEM.call_once(|| Self {
            processes,
            manifest: Image::encoded_manifest(bytes).unwrap_or_default(),
            process_ended: Subscription::new(),
            services,
            regions,
        }))
    }

    pub(super) fn service(&self, name: &str) -> Result<&Ref<Endpoint>, Error> {
        find(&self.services, name)
    }

    pub(super) fn region(&self, name: &str) -> Result<&Region, Error> {
        find(&self.regions, name)
    }
}
