//! Lowest-priority delivery. Few controllers arbitrate by the task priorities that they are told, and
//! QEMU's does not, so a line's one destination follows whichever of its CPUs runs the lowest thread.

use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicU8, AtomicU64};

use pawl_abi::{CpuId, CpuSet};
use pawl_sync::NoPreemption;

use super::Vector;
use super::line::Line;
use crate::arch::interrupts::{VECTORS, set_task_priority};
use crate::sched::{self, Hooks};
use crate::sync::IrqGuard;

/// A bit for each vector that is steered. It changes under `SETUP`.
static STEERED: [AtomicU64; VECTORS.div_ceil(64)] =
    [const { AtomicU64::new(0) }; VECTORS.div_ceil(64)];

/// Written under the line's lock, and read without it to see whether that is worth taking.
pub(super) struct Steering {
    /// Empty unless the line is steered.
    cpus: AtomicU64,
    target: AtomicU8,
}

impl Steering {
    pub const fn new() -> Self {
        Self { cpus: AtomicU64::new(0), target: AtomicU8::new(0) }
    }

    /// Returns the first destination.
    pub fn start(&self, vector: Vector, cpus: CpuSet) -> CpuId {
        let target = sched::lowest(cpus, CpuId::BOOT).expect("a route has a CPU");
        self.target.store(target.index() as u8, SeqCst);
        self.cpus.store(cpus.bits(), SeqCst);
        STEERED[vector.index() / 64].fetch_or(1 << (vector.index() % 64), SeqCst);
        sched::set_hook(Hooks::STEERING, true);
        target
    }

    pub fn stop(&self, vector: Vector) {
        self.cpus.store(0, SeqCst);
        STEERED[vector.index() / 64].fetch_and(!(1 << (vector.index() % 64)), SeqCst);
        sched::set_hook(Hooks::STEERING, STEERED.iter().any(|vectors| vectors.load(SeqCst) != 0));
    }

    /// A CPU of the route that is lower than the destination.
    fn better_target(&self) -> Option<CpuId> {
        let target = CpuId::wrapping(self.target.load(SeqCst).into());
        sched::lowest(CpuSet::from_bits(self.cpus.load(SeqCst)), target)
            .filter(|&lowest| lowest != target)
    }
}

/// Follows a change in this CPU's level.
pub fn steer(irq: &IrqGuard) {
    set_task_priority(sched::level(irq.cpu()));
    for (word, vectors) in STEERED.iter().enumerate() {
        let mut vectors = vectors.load(SeqCst);
        while vectors != 0 {
            let line = Line::at(Vector::new(word * 64 + vectors.trailing_zeros() as usize));
            vectors &= vectors - 1;
            // Again after each move: a CPU that changed meanwhile may have judged by the old target.
            while line.steering.better_target().is_some() {
                if let Some(state) = &mut *line.state.lock_in(irq)
                    && let Some(target) = line.steering.better_target()
                {
                    line.steering.target.store(target.index() as u8, SeqCst);
                    state.pin.retarget(target);
                }
            }
        }
    }
}
