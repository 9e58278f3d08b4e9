//! The PCI service. It lists the bus, and gives a driver the BARs, interrupts and DMA of the function that
//! `system.toml` grants it. It keeps nothing about its clients, so a restart between requests
//! disturbs none.

#![no_std]
#![cfg_attr(not(test), no_main)]
#![forbid(unsafe_code)]

mod assign;
mod bar;
mod bus;
mod capability;
mod claim;
mod config;
mod inventory;
mod scan;

use core::convert::Infallible;

use bus::Bus;
use claim::Claim;
use pawl::ipc::{Received, Server};
use pawl::services::pci::{Reply, Request, SERVICE};
use pawl::sys::abi::image::{Grant, Manifest};
use pawl::{Error, Priority, Result, log, process, system, thread};

pawl::main!(main);

fn main() -> Result<Infallible> {
    let manifest =
        Manifest::decode(system::manifest()?.leak()).map_err(|_| Error::InvalidArgument)?;
    let bus = Bus::open(&manifest)?;
    // The processes after this one have waited, since a device is off the bus while it is measured.
    process::check_in();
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
    match &request {
        Request::List(position) => bus?.list(*position as usize),
        Request::Find(grant) => claim(grant)
            .and_then(|claim| bus?.find(&claim))
            .map(|found| Reply::Function(found.function)),
        Request::Bar { grant, index } => claim(grant).and_then(|claim| bus?.bar(&claim, *index)),
        Request::Interrupt(grant) => claim(grant).and_then(|claim| bus?.interrupt(&claim)),
        Request::Dma(grant) => claim(grant).and_then(|claim| bus?.dma(&claim)),
        Request::Message { grant, index } => {
            claim(grant).and_then(|claim| bus?.message(&claim, *index))
        }
        Request::ReadConfig { grant, offset } => {
            claim(grant).and_then(|claim| bus?.read_config(&claim, *offset))
        }
        &Request::WriteConfig { ref grant, offset, width, value } => {
            claim(grant).and_then(|claim| bus?.write_config(&claim, offset, width, value))
        }
        _ => Err(Error::InvalidArgument),
    }
}
