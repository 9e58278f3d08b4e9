//! Turns what the manifest grants a process into capabilities.

use core::ops::RangeInclusive;

use pawl_abi::board::Device;
use pawl_abi::image::{Grant, Line, Route};
use pawl_abi::{CpuSet, Delivery, Error, GrantKind, Rights};

use super::{Capability, Interrupt, Object, Process, Region, system};
use crate::arch::board::{self, Ports};
use crate::arch::interrupts::{Pin, isa_line};
use crate::base::{Location, Wiring, cpus};
use crate::irq;

fn ports(range: RangeInclusive<u16>) -> Result<Object, Error> {
    Ports::new((*range.start()).into(), (*range.end()).into()).map(Object::Ports)
}

impl Process {
    /// A new capability for the grant of this kind and name.
    pub fn open_grant(&'static self, kind: GrantKind, name: &[u8]) -> Result<Capability, Error> {
        let named = self.spec.grants.iter().filter(|grant| grant.name().as_bytes() == name);
        let mut opened = named.filter_map(|grant| self.open(kind, grant).transpose());
        opened.next().unwrap_or(Err(Error::NotFound))
    }

    /// `None` if the grant gives nothing of this kind.
    fn open(&'static self, kind: GrantKind, grant: &Grant) -> Result<Option<Capability>, Error> {
        let (object, rights) = match (kind, *grant) {
            (_, Grant::Device(device)) => match self.open_device(kind, device)? {
                Some(object) => (object, Rights::ALL),
                None => return Ok(None),
            },
            // A server may call itself, from another thread.
            (GrantKind::Serve, Grant::Serve(name)) => {
                (Object::Endpoint(system().service(name)?.clone()), Rights::ALL)
            }
            (GrantKind::Call, Grant::Call(name)) => {
                (Object::Endpoint(system().service(name)?.clone()), Rights::WRITE)
            }
            (GrantKind::Region, Grant::Region { name, writable }) => (
                Object::Memory(system().region(name)?.clone()),
                if writable { Rights::ALL } else { Rights::READ },
            ),
            (GrantKind::Mmio, Grant::Mmio { address, size, .. }) => {
                (Object::Memory(Region::device(address, size, self.account)?), Rights::ALL)
            }
            // Without `TRANSFER`, since no mapping of the memory may outlast the run.
            (GrantKind::Dma, Grant::BusMaster { name, .. }) => {
                let master = self.masters.iter().find(|master| master.name == name);
                let region = |memory| Object::Memory(Region { memory, doorbells: None });
                let object = master.and_then(|master| master.memory.clone()).map(region);
                return Ok(object.map(|it| Capability::new(it, Rights::READ | Rights::WRITE)));
            }
            (GrantKind::Ports, Grant::Ports { first, last, .. }) => {
                (ports(first..=last)?, Rights::ALL)
            }
            (
                GrantKind::Interrupt,
                Grant::Interrupt { line, trigger, polarity, shared, route, .. },
            ) => {
                let usual = match line {
                    Line::Isa(irq) => isa_line(irq).ok_or(Error::NotFound)?,
                    Line::Gsi(gsi) => Pin::usual_wiring(gsi),
                    _ => return Ok(None),
                };
                let (trigger, polarity) =
                    (trigger.unwrap_or(usual.trigger), polarity.unwrap_or(usual.polarity));
                (self.interrupt(Wiring { trigger, polarity, ..usual }, route, shared)?, Rights::ALL)
            }
            _ => return Ok(None),
        };
        Ok(Some(Capability::new(object, rights | Rights::TRANSFER)))
    }

    fn open_device(
        &'static self,
        kind: GrantKind,
        device: Device,
    ) -> Result<Option<Object>, Error> {
        let Some(Location { memory, wiring }) = board::find(device) else { return Ok(None) };
        Ok(Some(match (kind, memory, wiring) {
            (GrantKind::Mmio, Some((pages, _)), _) => {
                Object::Memory(Region::device(pages.start, pages.end - pages.start, self.account)?)
            }
            (GrantKind::Ports, None, _) => ports(device.ports())?,
            (GrantKind::Interrupt, _, Some(wiring)) => {
                self.interrupt(wiring, Route::DEFAULT, false)?
            }
            _ => return Ok(None),
        }))
    }

    /// Creates an interrupt object that is routed to the online CPUs of `route`. If `route` names no
    /// CPUs, the process's own are used.
    pub fn interrupt(
        &'static self,
        wiring: Wiring,
        route: Route,
        shared: bool,
    ) -> Result<Object, Error> {
        let cpus = match route.delivery {
            _ if !route.cpus.is_empty() => route.cpus & cpus::online(),
            Delivery::Fixed => self.cpus().iter().take(1).collect::<CpuSet>(),
            _ => self.cpus(),
        };
        Interrupt::new(wiring, irq::Route::new(route.delivery, cpus)?, shared, self.account)
            .map(Object::Interrupt)
    }

    /// Whether the process has been granted the device.
    pub fn drives(&self, device: Device) -> bool {
        self.spec.grants.contains(&Grant::Device(device))
    }

    /// Whether the process drives the console, and therefore shows the log.
    pub fn is_console(&self) -> bool {
        self.drives(Device::Console)
    }
}
