//! What can be wrong with a table, and where.

use core::fmt;

use crate::MAX_LENGTH;

/// Why a table cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error {
    /// The position in the table.
    pub offset: usize,
    /// What is wrong there.
    pub defect: Defect,
}

/// A fault that leaves no safe way to read on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Defect {
    /// The table starts with these bytes instead of `APIC`.
    Signature([u8; 4]),
    /// The header gives this length, which is below its own or above [`MAX_LENGTH`].
    TableLength(u32),
    /// The bytes end here, though there should be this many.
    Truncated(usize),
    /// An entry is too short for its type.
    ShortEntry {
        /// Its type.
        kind: u8,
        /// Its length.
        length: usize,
        /// The least length for the type.
        needed: usize,
    },
    /// An entry of this type reaches beyond the end of the table.
    Overrun(u8),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "offset {0} ({0:#x}): ", self.offset)?;
        match self.defect {
            Defect::Signature(found) => {
                write!(
                    f,
                    "not a binary MADT: it starts with `{}`, not `APIC`",
                    found.escape_ascii()
                )
            }
            Defect::TableLength(length) => {
                write!(f, "the table's length, {length}, is not from 44 to {MAX_LENGTH}")
            }
            Defect::Truncated(needed) => write!(f, "truncated: the table needs {needed} bytes"),
            Defect::ShortEntry { kind, length, needed } => {
                write!(f, "an entry of type {kind} has length {length}, and needs {needed}")
            }
            Defect::Overrun(kind) => write!(f, "an entry of type {kind} runs past the table's end"),
        }
    }
}

impl core::error::Error for Error {}

/// Something odd in a table that can be read all the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Warning {
    /// The position in the table.
    pub offset: usize,
    /// What is odd there.
    pub oddity: Oddity,
}

/// A breach of the specification that real firmware commits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Oddity {
    /// The table's bytes do not add up to zero.
    Checksum,
    /// The first entry of this type, which says nothing about APICs. All such are skipped.
    ForeignEntry(u8),
    /// A second enabled CPU has this APIC id. It is left out.
    DuplicateCpu(u32),
    /// An enabled CPU has this APIC id, which means all CPUs. It is left out.
    BroadcastId(u32),
    /// A second I/O APIC has the id, address or first GSI of an earlier one.
    DuplicateIoApic(u8),
    /// This ISA line has a second override.
    DuplicateOverride(u8),
    /// An override names a line that ISA does not have, or another bus.
    NotIsa {
        /// The bus, which should be 0.
        bus: u8,
        /// The line, which should be below 16.
        irq: u8,
    },
    /// These flags have a reserved polarity or trigger, which is read as the bus's.
    ReservedFlags(u16),
    /// An NMI entry names this input, and a local APIC has only 0 and 1. It is left out.
    NoSuchLint(u8),
    /// The table lists no enabled CPU.
    NoCpu,
    /// The table lists no I/O APIC.
    NoIoApic,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "offset {0} ({0:#x}): ", self.offset)?;
        match self.oddity {
            Oddity::Checksum => f.write_str("the checksum is wrong"),
            Oddity::ForeignEntry(kind) => write!(f, "skipping entries of type {kind:#x}"),
            Oddity::DuplicateCpu(id) => write!(f, "leaving out a second CPU with APIC id {id}"),
            Oddity::BroadcastId(id) => write!(f, "leaving out a CPU with the broadcast id {id:#x}"),
            Oddity::DuplicateIoApic(id) => {
                write!(f, "I/O APIC {id} has the id, address or first GSI of an earlier one")
            }
            Oddity::DuplicateOverride(irq) => write!(f, "IRQ {irq} is overridden twice"),
            Oddity::NotIsa { bus, irq } => write!(f, "IRQ {irq} of bus {bus} is not an ISA line"),
            Oddity::ReservedFlags(flags) => {
                write!(f, "flags {flags:#x} have a reserved polarity or trigger; using the bus's")
            }
            Oddity::NoSuchLint(lint) => {
                write!(f, "leaving out an NMI on LINT{lint}: no such input")
            }
            Oddity::NoCpu => f.write_str("the table ends without an enabled CPU"),
            Oddity::NoIoApic => f.write_str("the table ends without an I/O APIC"),
        }
    }
}
