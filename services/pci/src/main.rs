//! The PCI service. It lists the bus, and gives a driver the BARs and interrupt of the function that
//! `system.toml` grants it. It keeps nothing about its clients, so a restart between requests
//! disturbs none.

#![no_std]
#![cfg_attr(not(test), no_main)]
#![forbid(unsafe_code)]

mod bar;
mod config;
mod scan;

use core::convert::Infallible;

use bar::Bar;
use config::Space;
use pawl::device::{Ports, bus};
use pawl::ipc::Server;
use pawl::prelude::*;
use pawl::services::pci::{Reply, Request, SERVICE};
use pawl::sys::abi::image::{Grant, Manifest, Route};
use pawl::sys::abi::syscall::PAGE_SIZE;
use pawl::{Error, Result, log, system};
use scan::Found;

pawl::main!(main);

struct Bus {
    space: Option<Ports>,
    functions: Vec<Found>,
}

fn main() -> Result<Infallible> {
    let manifest = system::manifest()?;
    let manifest = Manifest::decode(&manifest).map_err(|_| Error::InvalidArgument)?;
    let space = Ports::open("pci").ok();
    let functions = space.as_ref().map_or(Ok(Vec::new()), scan::scan)?;
    if functions.is_empty() {
        log::warn!("this machine has no PCI bus");
    }
    let bus = Bus { space, functions };
    Server::open(SERVICE)?
        .serve(|request, caller| bus.answer(request, &manifest.processes[caller.index()].grants))
}

impl Bus {
    fn answer(&self, request: Request, grants: &[Grant]) -> Result<Reply> {
        let describe = |found: &Found| Reply::Function(found.function);
        match request {
            Request::List(position) => {
                self.functions.get(position as usize).map(describe).ok_or(Error::NotFound)
            }
            Request::Find(grant) => self.granted(grants, &grant).map(|(found, _)| describe(found)),
            Request::Bar { grant, index } => self.bar(self.granted(grants, &grant)?.0, index),
            Request::Interrupt(grant) => {
                let (found, route) = self.granted(grants, &grant)?;
                self.interrupt(found, route)
            }
            _ => Err(Error::InvalidArgument),
        }
    }

    fn granted(&self, grants: &[Grant], wanted: &str) -> Result<(&Found, Route)> {
        for grant in grants {
            if let Grant::Pci { name, vendor, device, instance, route } = *grant
                && name == wanted
            {
                let has_ids = |found: &&Found| {
                    (found.function.vendor, found.function.device) == (vendor, device)
                };
                let found = self.functions.iter().filter(has_ids).nth(instance.into());
                return found.map(|found| (found, route)).ok_or(Error::NotFound);
            }
        }
        Err(Error::Denied)
    }

    fn bar(&self, found: &Found, index: u8) -> Result<Reply> {
        // A bridge keeps its bus numbers and windows where a device has its later BARs.
        let space = self.space.as_ref().filter(|_| !found.is_bridge).ok_or(Error::NotFound)?;
        let (reply, decoding) = match bar::probe(space, &found.function, index)? {
            // Memory is granted by the page, and this one would start in another device's.
            Bar::Memory { address, .. } if !address.is_multiple_of(PAGE_SIZE as u64) => {
                return Err(Error::Denied);
            }
            Bar::Memory { address, size } => {
                (Reply::Memory(bus::memory(address, size)?), config::COMMAND_MEMORY)
            }
            Bar::Ports { first, count } => {
                (Reply::Ports(bus::ports(first, count)?), config::COMMAND_PORTS)
            }
        };
        space.command(&found.function, |command| command | decoding)?;
        Ok(reply)
    }

    fn interrupt(&self, found: &Found, route: Route) -> Result<Reply> {
        let space = self.space.as_ref().ok_or(Error::NotFound)?;
        let [line, pin @ 1..=4, ..] =
            Space::read(space, &found.function, config::INTERRUPT)?.to_le_bytes()
        else {
            return Err(Error::NotFound);
        };
        let pin = (pin - 1 + found.rotation) % 4;
        let interrupt = bus::interrupt(found.root_slot, pin, line, route.delivery, route.cpus)?;
        space.command(&found.function, |command| command & !config::COMMAND_NO_INTERRUPT)?;
        Ok(Reply::Interrupt(interrupt))
    }
}
