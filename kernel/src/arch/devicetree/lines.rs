//! Which vector each input of the interrupt controller has, and how devices are wired to the inputs.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::image::{Polarity, Trigger};
use pawl_abi::{Gsi, Priority};
use pawl_devicetree::Line;
use pawl_sync::atomic::{AtomicU8, AtomicU64};

use super::board;
use crate::base::{Vector, Wiring};

/// The number of interrupt lines that can be routed.
pub const VECTORS: usize = 64;
/// Neither a PLIC nor a GIC has more inputs.
pub const INPUTS: usize = 1024;

/// For each input, its vector plus one, or 0.
static ASSIGNED: [AtomicU8; INPUTS] = [const { AtomicU8::new(0) }; INPUTS];
static SPURIOUS_COUNT: AtomicU64 = AtomicU64::new(0);

pub fn assign(input: usize, vector: Vector) {
    ASSIGNED[input].store(vector.index() as u8 + 1, SeqCst);
}

#[inline(always)]
pub fn vector_of(input: usize) -> Option<Vector> {
    let index = usize::from(ASSIGNED[input % INPUTS].load(SeqCst)).wrapping_sub(1);
    (index < VECTORS).then(|| Vector::new(index))
}

/// Handles an interrupt that had no source, or one that nobody has set up.
#[cold]
pub fn spurious() {
    SPURIOUS_COUNT.fetch_add(1, SeqCst);
    if board::is_table_requested() {
        crate::trap::nmi();
    }
}

/// The interrupts that had no source, or one that nobody has set up.
pub fn spurious_count() -> u64 {
    SPURIOUS_COUNT.load(SeqCst)
}

/// Both controllers take only active-high signals.
pub(super) fn wiring(Line { gsi, trigger }: Line) -> Wiring {
    Wiring { gsi, trigger, polarity: Polarity::High }
}

pub fn usual_wiring(gsi: Gsi) -> Wiring {
    wiring(Line { gsi, trigger: Trigger::Level })
}

/// Only a PC has ISA lines.
pub fn isa_line(_irq: u8) -> Option<Wiring> {
    None
}

/// How `pin` (0 for INTA) of a slot on bus 0 is wired, if the tree says.
pub fn pci_line(slot: u8, pin: u8, _line: u8) -> Option<Wiring> {
    board::get().pci.as_ref()?.lines.get(usize::from(slot))?.get(usize::from(pin))?.map(wiring)
}

/// Neither controller chooses a CPU by its priority. The kernel's steering does that alone.
#[inline(always)]
pub fn set_task_priority(_priority: Priority) {}
