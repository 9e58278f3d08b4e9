//! How the kernel and a port name interrupts.

use pawl_abi::Gsi;
use pawl_abi::image::{Polarity, Trigger};

/// The index of an interrupt line in the kernel's table. The port derives the hardware vector from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vector(u8);

impl Vector {
    /// `index` must be below the port's number of vectors.
    #[inline]
    pub(crate) const fn new(index: usize) -> Self {
        Self(index as u8)
    }

    /// The index, counted from 0.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// An interrupt line, and the electrical signal that raises it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wiring {
    /// The line.
    pub gsi: Gsi,
    /// Whether the line is edge-triggered or level-triggered.
    pub trigger: Trigger,
    /// Whether the line is active high or active low.
    pub polarity: Polarity,
}

/// Why one CPU interrupts another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ipi {
    /// The target CPU should reschedule.
    Reschedule,
    /// The target CPU has a function to run for another CPU, or an NMI to report.
    Call,
    /// The target CPU has halted for a spinlock, and should check it again. The port handles this itself.
    Kick,
    /// The target CPU should check its timers. The port reports this as a timer interrupt.
    Timer,
}
