//! I/O ports, interrupts, and the capabilities that a bus driver makes for others.

use pawl_abi::image::Route;
use pawl_abi::{CpuSet, Delivery, Error, Gsi, PciAddress, Privileges, Rights};

use super::{Slots, Status, handle, install, narrow, signal_of};
use crate::arch::board::{Port, Ports};
use crate::arch::interrupts::pci_line;
use crate::mm::Ref;
use crate::object::{Interrupt, Object, Process, Region, current_process};
use crate::sched::Thread;
use crate::sync::{IrqGuard, Task};
use crate::{arch, irq, sched, smp};

#[inline(always)]
fn port(slots: &Slots, rights: Rights, irq: &IrqGuard) -> Result<Port, Error> {
    let ports = current_process()
        .handles
        .with(handle(slots[0].get())?, irq, |held| held.ports(rights).copied())?;
    ports.locate(slots[1].get(), slots[2].get())
}

pub fn port_read(slots: &Slots, irq: &mut IrqGuard) -> Status {
    slots[0].set(port(slots, Rights::READ, irq)?.read().into());
    Ok(())
}

pub fn port_write(slots: &Slots, irq: &mut IrqGuard) -> Status {
    let (port, value) = (port(slots, Rights::WRITE, irq)?, slots[3].get() as u32);
    port.write(value, |write| irq.suspend(|| smp::while_others_wait(write)));
    Ok(())
}

fn interrupt(handle: u64) -> Result<Ref<Interrupt>, Error> {
    current_process().handles.get(handle, |held| held.interrupt(Rights::READ).cloned())
}

pub fn bind(handle: u64, notification: u64, bits: u64) -> Status {
    interrupt(handle)?.bind(signal_of(notification, bits)?)
}

pub fn acknowledge(handle: u64) -> Status {
    interrupt(handle)?.acknowledge()
}

fn delivery(number: u64) -> Result<Delivery, Error> {
    Delivery::from_raw(number).ok_or(Error::InvalidArgument)
}

pub fn route(gsi: u64, mode: u64, cpus: u64) -> Status {
    current_process().require(Privileges::ROUTE)?;
    irq::reroute(Gsi(narrow(gsi)?), irq::Route::new(delivery(mode)?, CpuSet::from_bits(cpus))?)
}

/// The process for which a bus driver makes a capability: the client whose call the driver is serving,
/// or else the driver itself.
///
/// That process pays for the object, which exists for as long as the process keeps the capability. If
/// the bus driver paid, one client that leaks could use up the quota on which all the others depend.
fn bus_client() -> Result<&'static Process, Error> {
    bus_client_and_run().map(|(process, _)| process)
}

/// Also the id of that process's run.
fn bus_client_and_run() -> Result<(&'static Process, u32), Error> {
    current_process().require(Privileges::BUS)?;
    let identify = |thread: &Thread| (thread.user.process(), thread.process_id);
    let client = Task::with_client(&IrqGuard::enter(), |task| identify(Thread::of(task)));
    Ok(client.unwrap_or_else(|| identify(&sched::current())))
}

pub fn bus_memory(address: u64, size: u64) -> Result<u64, Error> {
    install(Object::Memory(Region::device(address, size, bus_client()?.account)?))
}

pub fn bus_ports(first: u64, count: u64) -> Result<u64, Error> {
    current_process().require(Privileges::BUS)?;
    let last = first.saturating_add(count.checked_sub(1).ok_or(Error::InvalidArgument)?);
    install(Object::Ports(Ports::new(first, last)?))
}

pub fn bus_interrupt([slot, pin, line]: [u64; 3], mode: u64, cpus: u64) -> Result<u64, Error> {
    let client = bus_client()?;
    if slot >= 32 || pin >= 4 {
        return Err(Error::InvalidArgument);
    }
    let route = Route { delivery: delivery(mode)?, cpus: CpuSet::from_bits(cpus) };
    let wiring = pci_line(slot as u8, pin as u8, narrow(line)?).ok_or(Error::NotFound)?;
    install(client.interrupt(wiring, route, true)?)
}

pub fn bus_message(
    [function, capability, entry]: [u64; 3],
    mode: u64,
    cpus: u64,
) -> Result<u64, Error> {
    let client = bus_client()?;
    let route = Route { delivery: delivery(mode)?, cpus: CpuSet::from_bits(cpus) };
    let wiring =
        arch::pci::message_line(PciAddress(narrow(function)?), narrow(capability)?, entry)?;
    install(client.interrupt(wiring, route, false)?)
}

pub fn bus_master(grant: u64, function: u64, requester: u64) -> Result<(u64, u64), Error> {
    let (client, run) = bus_client_and_run()?;
    let master = client.masters.iter().find(|master| master.grant as u64 == grant);
    let master = master.ok_or(Error::NotFound)?;
    master.start(run, PciAddress(narrow(function)?), PciAddress(narrow(requester)?))?;
    Ok((master.bus_address(), master.is_confined().into()))
}
