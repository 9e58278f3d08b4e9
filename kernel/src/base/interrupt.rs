//! How the kernel and a port name interrupts.

use pawl_abi::Gsi;
use pawl_abi::image::{Polarity, Trigger};

/// The place of a line in the kernel's table, from which the port derives its hardware vector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vector(u8);

impl Vector {
    /// `index` must be below the port's number of vectors.
    #[inline]
    pub(crate) const fn new(index: usize) -> Self {
        Self(index as u8)
    }

    /// Its number, from 0.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// A line, and what raises it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wiring {
    /// The line.
    pub gsi: Gsi,
    /// Its trigger.
    pub trigger: Trigger,
    /// Its polarity.
    pub polarity: Polarity,
}

/// Why one CPU interrupts another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ipi {
    /// It is to reschedule.
    Reschedule,
    /// It is to look for a function that another CPU wants run, or for an NMI to report.
    Call,
    /// It halts in a spinlock, and is to look again. The port handles this one itself.
    Kick,
    /// It is to look at its timers. The port reports this one as the timer's interrupt.
    Timer,
}
