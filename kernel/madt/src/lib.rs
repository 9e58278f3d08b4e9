//! Reads the CPUs and interrupt controllers of a PC from its Multiple APIC Description Table
//! (ACPI 6.5, section 5.2.12).
//!
//! [`parse`] takes bytes and touches no hardware, so the kernel and `cargo xtask madt` share it.
//! Only a table whose lengths do not add up is an [`Error`]. Real firmware gets much else wrong,
//! and each such oddity becomes a [`Warning`].

#![no_std]

extern crate alloc;

mod diagnostic;
mod reader;
mod table;

use alloc::vec::Vec;
use core::fmt;

pub use diagnostic::{Defect, Error, Oddity, Warning};

/// The longest table that [`parse`] reads, in bytes. One for 8,192 CPUs takes a quarter of this.
pub const MAX_LENGTH: usize = 1 << 20;

/// Reads a table, header included. Bytes beyond the length in its header are ignored.
pub fn parse(bytes: &[u8]) -> Result<Topology, Error> {
    table::Table::validate(bytes).map(reader::read)
}

/// What a MADT says. Each list is in the table's order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Topology {
    /// The physical address at which each CPU finds its local APIC.
    pub local_apic_address: u64,
    /// Whether the machine also has a pair of 8259s, which must be masked.
    pub has_8259: bool,
    /// The enabled CPUs, each APIC id once. The first need not be the one that boots.
    pub cpus: Vec<Cpu>,
    /// The I/O APICs, which need not be sorted by GSI.
    pub io_apics: Vec<IoApic>,
    /// The ISA lines that differ from the bus's wiring.
    pub overrides: Vec<Override>,
    /// The local APIC inputs that carry an NMI.
    pub local_nmis: Vec<LocalNmi>,
    /// The I/O APIC inputs that carry an NMI.
    pub nmi_sources: Vec<NmiSource>,
    /// What is odd about the table.
    pub warnings: Vec<Warning>,
}

/// An enabled CPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cpu {
    /// The id of its local APIC. Only x2APIC can address one above 254.
    pub apic_id: u32,
    /// The id by which the rest of ACPI, and [`LocalNmi`], refers to it.
    pub uid: u32,
}

/// An I/O APIC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IoApic {
    /// Its id.
    pub id: u8,
    /// The physical address of its registers.
    pub address: u32,
    /// The global system interrupt (GSI) of its first input.
    pub gsi_base: u32,
}

/// An ISA line that is not an active-high, edge-triggered input with the GSI of its own number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Override {
    /// The ISA line. Faulty firmware may give one above 15, or one twice.
    pub irq: u8,
    /// The input that it is wired to.
    pub gsi: u32,
    /// Its polarity.
    pub polarity: Polarity,
    /// Its trigger.
    pub trigger: Trigger,
}

/// A local APIC input that carries an NMI.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LocalNmi {
    /// The [`Cpu::uid`] of the CPU, or `None` for all of them.
    pub uid: Option<u32>,
    /// The input: 0 for LINT0 or 1 for LINT1.
    pub lint: u8,
    /// Its polarity.
    pub polarity: Polarity,
    /// Its trigger.
    pub trigger: Trigger,
}

/// An I/O APIC input that carries an NMI.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NmiSource {
    /// The input.
    pub gsi: u32,
    /// Its polarity.
    pub polarity: Polarity,
    /// Its trigger.
    pub trigger: Trigger,
}

/// Which voltage makes a line active.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Polarity {
    /// The one usual on its bus.
    Bus,
    /// The high one.
    High,
    /// The low one.
    Low,
}

/// What on a line counts as an interrupt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trigger {
    /// Whatever is usual on its bus.
    Bus,
    /// Its becoming active.
    Edge,
    /// Its being active.
    Level,
}

impl fmt::Display for Polarity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Bus => "bus",
            Self::High => "high",
            Self::Low => "low",
        })
    }
}

impl fmt::Display for Trigger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Bus => "bus",
            Self::Edge => "edge",
            Self::Level => "level",
        })
    }
}
