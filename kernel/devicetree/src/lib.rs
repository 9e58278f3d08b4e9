//! What a flattened device tree says about the board. "DT" is release 0.4 of the Devicetree
//! Specification.
//!
//! The kernel learns where its memory is from the tree, so nothing here needs a heap. Nothing touches
//! hardware either, so the host can test it on damaged trees.

#![no_std]
#![forbid(unsafe_code)]

mod blob;
mod cpus;
mod devices;
mod interrupts;
mod memory;
mod node;

use core::fmt;
use core::ops::Range;

pub use blob::{HEADER_SIZE, Tree};
pub use cpus::{Conduit, Cpu, Cpus, MAX_LISTED_CPUS};
pub use devices::{Device, Pci, console};
pub use interrupts::{Controller, Line};
pub use memory::{command_line, initrd, ram, reserved};

/// The most address ranges that are kept from drivers.
const MAX_PROTECTED: usize = 64;

/// All that the kernel keeps of the tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Board {
    /// The CPUs that can run the kernel.
    pub cpus: Cpus,
    /// The interrupt controller.
    pub controller: Controller,
    /// The serial port for the console.
    pub console: Option<Device>,
    /// The real-time clock.
    pub rtc: Option<Device>,
    /// The PCI host bridge.
    pub pci: Option<Pci>,
    /// What no driver may map: RAM, including the firmware's, and whatever can raise an interrupt.
    pub protected: heapless::Vec<Range<u64>, MAX_PROTECTED>,
}

impl Board {
    /// Reads the board from its tree.
    pub fn read(tree: Tree) -> Result<Self, Error> {
        if ram(tree).all(|range| range.is_empty()) {
            return Err(Error::Lacks("memory"));
        }
        let (controller, node) = interrupts::controller(tree)?;
        let mut protected = heapless::Vec::new();
        for range in ram(tree).chain(interrupts::sources(tree)) {
            protected.push(range).map_err(|_| Error::TooMany("banks of memory and controllers"))?;
        }
        Ok(Self {
            cpus: Cpus::read(tree, node)?,
            controller,
            console: devices::with_line(devices::console_node(tree), node),
            rtc: devices::with_line(devices::rtc_node(tree), node),
            pci: Pci::read(tree, node),
            protected,
        })
    }
}

/// Why a tree cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The bytes do not begin as a tree does.
    Missing,
    /// Its format has this version, which is neither 17 nor compatible with it.
    Version(u32),
    /// It is damaged in this way.
    Damaged(&'static str),
    /// It does not describe this part, which Pawl needs.
    Lacks(&'static str),
    /// It has more of these than Pawl has room for.
    TooMany(&'static str),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing => f.write_str("the loader gives no device tree"),
            Self::Version(version) => write!(f, "the device tree has version {version}, not 17"),
            Self::Damaged(how) => write!(f, "the device tree is damaged: {how}"),
            Self::Lacks(part) => write!(f, "the device tree describes no {part}"),
            Self::TooMany(parts) => write!(f, "the device tree has too many {parts}"),
        }
    }
}

impl core::error::Error for Error {}
