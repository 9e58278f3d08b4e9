//! The PCI service. It lists the bus, and gives a driver the BARs and interrupt of the function that
//! `system.toml` grants it. It keeps nothing about its clients, so a restart between requests
//! disturbs none.

#![no_std]
#![cfg_attr(not(test), no_main)]
#![forbid(unsafe_code)]

mod assign;
mod bar;
mod config;
mod scan;

use core::convert::Infallible;

use bar::Bar;
use config::{Access, Space};
use pawl::device::{self, DeviceMemory, Ports, bus};
use pawl::ipc::{Received, Server};
use pawl::prelude::*;
use pawl::services::pci::{Function, Reply, Request, SERVICE};
use pawl::sys::abi::board::Device;
use pawl::sys::abi::image::{Grant, Line, Manifest, Route, Trigger};
use pawl::sys::abi::syscall::PAGE_SIZE;
use pawl::{Error, Priority, Result, log, process, system, thread};
use scan::{Found, Functions};

pawl::main!(main);

struct Bus {
    space: Access,
    /// What must be added to the address in a BAR to get the physical one.
    translation: u64,
    functions: Functions,
    /// The functions whose unknown wiring has been logged.
    unwired: Vec<Function>,
}

fn main() -> Result<Infallible> {
    let manifest =
        Manifest::decode(system::manifest()?.leak()).map_err(|_| Error::InvalidArgument)?;
    let bus = Bus::open()?;
    if bus.is_none() {
        log::warn!("this machine has no PCI bus");
    }
    // At the lowest priority it works at that of its callers.
    let server = thread::Builder::new().name("requests").priority(Priority::MIN);
    server.spawn(move || serve(bus, &manifest))?.join()
}

fn serve(mut bus: Option<Bus>, manifest: &Manifest) -> Result<Infallible> {
    let server = Server::<Request, Result<Reply>>::open(SERVICE)?;
    let priority = process::info().priority;
    loop {
        if let Received::Call(request, caller) = server.receive()? {
            let grants = &manifest.processes[caller.index()].grants;
            let reply = answer(bus.as_mut(), request, grants);
            // The reply's copy of an interrupt keeps the line bound. It must be dropped promptly, though
            // the boost ends as the reply is sent. The caller may have given up.
            thread::current().set_priority(priority)?;
            let _ = server.reply(&reply);
            drop(reply);
            thread::current().set_priority(Priority::MIN)?;
        }
    }
}

fn answer(bus: Option<&mut Bus>, request: Request, grants: &[Grant]) -> Result<Reply> {
    let claim = |name| Claim::find(grants, name);
    let bus = bus.ok_or(Error::NotFound);
    let describe = |found: Found| Reply::Function(found.function);
    match &request {
        Request::List(position) => bus?.nth(*position as usize, |_| true).map(describe),
        Request::Find(grant) => claim(grant).and_then(|claim| bus?.find(&claim)).map(describe),
        Request::Bar { grant, index } => claim(grant).and_then(|claim| bus?.bar(&claim, *index)),
        Request::Interrupt(grant) => claim(grant).and_then(|claim| bus?.interrupt(&claim)),
        _ => Err(Error::InvalidArgument),
    }
}

/// What a `pci` grant says.
struct Claim {
    ids: (u16, u16),
    instance: u8,
    route: Route,
    /// Whether it has a `gsi`, which the image holds as an interrupt grant of the same name.
    has_gsi: bool,
}

impl Claim {
    fn find(grants: &[Grant], wanted: &str) -> Result<Self> {
        let mut named = grants.iter().filter(|grant| grant.name() == wanted);
        let has_gsi = named.clone().any(|grant| {
            use {Line::Gsi, Trigger::Level};
            matches!(
                grant,
                Grant::Interrupt { line: Gsi(_), trigger: Some(Level), shared: true, .. }
            )
        });
        let claim = named.find_map(|grant| match *grant {
            Grant::Pci { vendor, device, instance, route, .. } => {
                Some(Self { ids: (vendor, device), instance, route, has_gsi })
            }
            _ => None,
        });
        claim.ok_or(Error::Denied)
    }
}

impl Bus {
    /// Scans the bus, if the board has one.
    fn open() -> Result<Option<Self>> {
        let name = Device::Pci.name();
        let (space, translation) = if let Ok(bridge) = device::describe(Device::Pci) {
            let memory = DeviceMemory::open(name)?.map()?;
            let (buses, space) = (memory.size() / config::BUS_SIZE, Access::Memory(memory));
            let start = bridge.window_on_bus;
            assign::assign(&space, start..start.saturating_add(bridge.window_size), buses)?;
            (space, bridge.window.wrapping_sub(start))
        } else if let Ok(ports) = process::quietly(|| Ports::open(name)) {
            (Access::Ports(ports), 0)
        } else {
            return Ok(None);
        };
        Ok(Some(Self {
            functions: Functions::scan(&space)?,
            space,
            translation,
            unwired: Vec::new(),
        }))
    }

    fn nth(&mut self, position: usize, wanted: impl Fn(&Function) -> bool) -> Result<Found> {
        self.functions.nth(&self.space, position, wanted)
    }

    fn find(&mut self, claim: &Claim) -> Result<Found> {
        self.nth(claim.instance.into(), |function| (function.vendor, function.device) == claim.ids)
    }

    fn bar(&mut self, claim: &Claim, index: u8) -> Result<Reply> {
        let (found, space) = (self.find(claim)?, &self.space);
        // A bridge keeps its bus numbers and windows where a device has its later BARs.
        if found.is_bridge {
            return Err(Error::NotFound);
        }
        let (reply, decoding) = match bar::probe(space, &found.function, index)? {
            // Memory is granted by the page, and this one would start in another device's.
            Bar::Memory { address, .. } if !address.is_multiple_of(PAGE_SIZE as u64) => {
                return Err(Error::Denied);
            }
            Bar::Memory { address, size } => {
                let address = address.wrapping_add(self.translation);
                (Reply::Memory(bus::memory(address, size)?), config::COMMAND_MEMORY)
            }
            Bar::Ports { first, count } => {
                (Reply::Ports(bus::ports(first, count)?), config::COMMAND_PORTS)
            }
        };
        space.command(&found.function, |command| command | decoding)?;
        Ok(reply)
    }

    fn interrupt(&mut self, claim: &Claim) -> Result<Reply> {
        let Found { function, path, .. } = self.find(claim)?;
        let [line, pin @ 1..=4, ..] = self.space.read(&function, config::INTERRUPT)?.to_le_bytes()
        else {
            return Err(Error::NotFound);
        };
        let reply = if claim.has_gsi {
            Reply::GrantedInterrupt
        } else {
            let Route { delivery, cpus } = claim.route;
            let interrupt = path.ok_or(Error::NotFound).and_then(|path| {
                bus::interrupt(path.slot, (pin - 1 + path.rotation) % 4, line, delivery, cpus)
            });
            if matches!(interrupt, Err(Error::NotFound)) && !self.unwired.contains(&function) {
                self.unwired.push(function);
                log::warn!(
                    "{function}: the wiring of its interrupt is unknown: \
                     give its grant a `gsi` in system.toml"
                );
            }
            Reply::Interrupt(interrupt?)
        };
        self.space.command(&function, |command| command & !config::COMMAND_NO_INTERRUPT)?;
        Ok(reply)
    }
}
