//! What a PC's firmware says about the board, and what follows from it. "ACPI" is version 6.5 of that
//! specification.
//!
//! Nothing here touches hardware, so the host can test it on boards that QEMU does not offer.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod aml;
mod apic;
mod dmar;
mod fadt;
mod pci;
mod tables;

use alloc::vec::Vec;
use core::fmt;

pub use apic::{Addressing, LogicalIds, is_x2apic_locked};
pub use dmar::RemappingUnit;
pub use fadt::{Fadt, PowerControl, Register};
use pawl_madt::Topology;
pub use pci::{PciLine, PciWiring};
pub use tables::{RSDP_SIZE, Root, Signature};
use tables::{Tables, field};

/// What the kernel learns from the ACPI tables.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Firmware {
    /// The CPUs and interrupt controllers.
    pub topology: Topology,
    /// The fixed hardware. Without a FADT there is none.
    pub fadt: Fadt,
    /// The address of the HPET's registers.
    pub hpet: Option<u64>,
    /// The IOMMUs.
    pub remapping_units: Vec<RemappingUnit>,
    /// The sleep types for PM1a and PM1b that switch the machine off.
    pub soft_off: Option<[u8; 2]>,
    /// The tables that were used in spite of a wrong checksum. The MADT has its own warnings.
    pub wrong_checksums: Vec<Signature>,
}

impl Firmware {
    /// Reads the tables below `root`. `memory` gives so many bytes at a physical address, if it can.
    pub fn read<'a>(
        root: Root,
        memory: impl Fn(u64, usize) -> Option<&'a [u8]>,
    ) -> Result<Self, Error> {
        let tables = Tables::open(root, memory).ok_or(Error::NoTables)?;
        let madt = tables.find(b"APIC").ok_or(Error::NoMadt)?;
        let topology = pawl_madt::parse(madt).map_err(Error::Madt)?;
        let (fadt_bytes, hpet_bytes) = (tables.find(b"FACP"), tables.find(b"HPET"));
        let fadt = fadt_bytes.and_then(Fadt::parse).unwrap_or_default();
        let dsdt = fadt.dsdt.and_then(|address| tables.at(address));
        let soft_off = dsdt.into_iter().chain(tables.all(b"SSDT")).find_map(aml::soft_off);
        let dmar = tables.find(b"DMAR");
        let remapping_units = dmar.map(dmar::units).unwrap_or_default();
        let used = [Some(tables.root()), fadt_bytes, hpet_bytes, dmar].into_iter().flatten();
        let wrong_checksums =
            used.filter(|table| !tables::adds_up(table)).map(Signature::of).collect();
        Ok(Self {
            topology,
            fadt,
            hpet: hpet_bytes.and_then(hpet),
            remapping_units,
            soft_off,
            wrong_checksums,
        })
    }
}

/// IA-PC HPET 1.0a, section 3.2.4.
fn hpet(table: &[u8]) -> Option<u64> {
    match Register::parse(field(table, 40)?)? {
        Register::Memory(address) => Some(address),
        Register::Port(_) => None,
    }
}

/// Why the tables do not tell the CPUs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// There is no RSDT or XSDT.
    NoTables,
    /// They list no MADT.
    NoMadt,
    /// The MADT cannot be read.
    Madt(pawl_madt::Error),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoTables => f.write_str("the firmware gives no valid ACPI tables"),
            Self::NoMadt => f.write_str("the firmware gives no valid MADT"),
            Self::Madt(error) => write!(f, "the firmware's MADT is malformed: {error}"),
        }
    }
}

impl core::error::Error for Error {}
