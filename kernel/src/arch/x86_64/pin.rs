//! The two ways in which a device interrupts a PC's CPU: through an I/O APIC, or with a message.

use pawl_abi::{CpuId, CpuSet, Delivery, Gsi};

use super::ioapic::Entry;
use super::lapic;
use super::msi::Message;
use crate::base::{Vector, Wiring, cpus};

/// One input of an interrupt controller.
pub struct Pin(Kind);

enum Kind {
    Wire(Entry),
    Message(Message),
}

macro_rules! either {
    ($pin:expr, $call:ident($($argument:expr),*)) => {
        match &mut $pin.0 {
            Kind::Wire(entry) => entry.$call($($argument),*),
            Kind::Message(message) => message.$call($($argument),*),
        }
    };
}

impl Pin {
    /// The masked input for `gsi`, unless there is none or it carries an NMI.
    pub fn new(gsi: Gsi) -> Option<Self> {
        Entry::new(gsi).map(Kind::Wire).or_else(|| Message::new(gsi).map(Kind::Message)).map(Self)
    }

    /// How a line that is known only by its number is wired.
    pub fn usual_wiring(gsi: Gsi) -> Wiring {
        Entry::usual_wiring(gsi)
    }

    /// Whether one interrupt can be delivered to each of `cpus`. Several need logical ids.
    pub fn can_reach_all(cpus: CpuSet) -> bool {
        !cpus.has_several() || lapic::logical_ids(cpus::online()).destination(cpus).is_some()
    }

    /// Sets what raises the masked input, and the vector at which it arrives.
    pub fn wire(&mut self, wiring: Wiring, vector: Vector) {
        match &mut self.0 {
            Kind::Wire(entry) => entry.wire(wiring, vector),
            Kind::Message(message) => message.wire(vector),
        }
    }

    /// Masks or unmasks the input. A mask is in effect on return.
    #[inline]
    pub fn set_masked(&mut self, masked: bool) {
        either!(self, set_masked(masked))
    }

    /// Delivers to each of `cpus`, which [can be reached](Self::can_reach_all), and are one for
    /// lowest-priority delivery. No interrupt is lost meanwhile.
    pub fn route(&mut self, delivery: Delivery, cpus: CpuSet) {
        either!(self, route(delivery, cpus))
    }

    /// Moves a route that has one CPU to another.
    #[inline]
    pub fn retarget(&mut self, cpu: CpuId) {
        either!(self, retarget(cpu))
    }
}
