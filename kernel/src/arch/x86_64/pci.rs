//! PCI configuration space, through mechanism 1 (PCI Local Bus Specification 3.0, section 3.2.2.3.2).
//!
//! The space belongs to the `pci` service. The kernel writes only what must not depend on a process:
//! whether a function may master the bus, and where its interrupt messages go.
//!
//! An access takes two steps, one to select a register and one to use it, and the service makes a system
//! call for each. The kernel may come in between, so it restores the selection before it lets go of the
//! lock, which the service's steps take too.

use core::ops::Range;

use pawl_abi::board::Device;
use pawl_abi::{Error, PciAddress};
use x86::io::{inl, inw, outl, outw};

use super::board;
use crate::sync::SpinLock;

const ADDRESS: u16 = *Device::Pci.ports().start();
const DATA: u16 = ADDRESS + 4;
const ENABLE: u32 = 1 << 31;

pub(super) const COMMAND: u8 = 4;
const COMMAND_DECODES: u16 = 0b11;
const COMMAND_MASTERS: u16 = 1 << 2;
/// The BARs, a bridge's windows, and the address of the ROM.
const ADDRESSES: Range<u8> = 0x10..0x3c;

static PORTS: SpinLock<()> = SpinLock::new(()).named("PCI configuration");

/// Whether the port is one of the mechanism's.
#[inline(always)]
pub(super) fn has_port(port: u16) -> bool {
    port & !7 == ADDRESS
}

/// Runs a process's access to one of those ports.
#[cold]
#[inline(never)]
pub(super) fn exclusively(access: &dyn Fn() -> u32) -> u32 {
    let _ports = PORTS.lock_irq();
    access()
}

/// Selects a register, and gives `access` the port of its data.
fn with<R>(function: PciAddress, offset: u8, access: impl FnOnce(u16) -> R) -> R {
    let _ports = PORTS.lock_irq();
    // SAFETY: selecting a register has no effect on any device.
    unsafe {
        let selected = inl(ADDRESS);
        outl(ADDRESS, ENABLE | u32::from(function.0) << 8 | u32::from(offset & !3));
        let result = access(DATA + u16::from(offset & 3));
        outl(ADDRESS, selected);
        result
    }
}

/// Without a function at the address, it reads as all ones.
pub(super) fn read(function: PciAddress, offset: u8) -> u32 {
    // SAFETY: the kernel reads only registers that do not mind it.
    with(function, offset, |port| unsafe { inl(port) })
}

pub(super) fn write(function: PciAddress, offset: u8, value: u32) {
    // SAFETY: the kernel writes only the address of a message, and every vector has a handler.
    with(function, offset, |port| unsafe { outl(port, value) });
}

/// Clears and sets bits of a 16-bit register. A write to the space has arrived when the instruction ends.
#[inline(never)]
pub(super) fn change(function: PciAddress, offset: u8, clear: u16, set: u16) {
    // SAFETY: the bus's service has named the function, and is trusted with all devices.
    with(function, offset, |port| unsafe { outw(port, inw(port) & !clear | set) });
}

/// Lets a function master the bus, or stops it. Once it is stopped, its writes have reached memory,
/// since the answer to a configuration access cannot overtake them.
pub fn set_mastering(function: PciAddress, may_master: bool) -> Result<(), Error> {
    change(function, COMMAND, COMMAND_MASTERS, if may_master { COMMAND_MASTERS } else { 0 });
    Ok(())
}

/// Whether no other CPU may touch a device while a process writes `value` to one of the ports.
///
/// A write can add a BAR to the address map or take one out. TCG 7.2 then renumbers the map's regions
/// before the other CPUs have forgotten the old numbers, so that their accesses go to a neighbouring
/// device: one meant for the I/O APIC reaches the HPET.
#[cold]
pub(super) fn must_write_alone(port: u16, value: u32) -> bool {
    if port < DATA || !board::is_emulated() {
        return false;
    }
    // SAFETY: reading the selection has no effect.
    let selected = exclusively(&|| unsafe { inl(ADDRESS) });
    let decoding = read(PciAddress((selected >> 8) as u16), COMMAND) as u16 & COMMAND_DECODES;
    match (selected as u8 & !3) + (port - DATA) as u8 {
        COMMAND => value as u16 & COMMAND_DECODES != decoding,
        offset => ADDRESSES.contains(&offset) && decoding != 0,
    }
}
