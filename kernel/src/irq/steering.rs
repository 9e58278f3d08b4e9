//! Lowest-priority delivery, which sends an interrupt to the CPU that runs the least urgent thread.
//!
//! An interrupt controller is meant to choose that CPU from the task priorities that the kernel gives
//! it. Few controllers do, and QEMU's does not. So the kernel *steers* the line: it programs a single
//! target CPU, and changes the target whenever another CPU of the route has a lower level. A CPU's
//! *level* is the priority of the thread that it should be running.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::{CpuId, CpuSet};
use pawl_sync::NoPreemption;
use pawl_sync::atomic::{AtomicU8, AtomicU64};

use super::line::Line;
use crate::arch::interrupts::{Pin, VECTORS, set_task_priority};
use crate::base::Vector;
use crate::sched::{self, Hooks};
use crate::sync::IrqGuard;

/// A bit for each steered vector whose route has several CPUs. It changes only under `SETUP`.
static STEERED: [AtomicU64; VECTORS.div_ceil(64)] =
    [const { AtomicU64::new(0) }; VECTORS.div_ceil(64)];

/// The number of lines with lowest-priority delivery. Task priorities are updated only if there are any.
static LOWEST_LINES: AtomicU8 = AtomicU8::new(0);

/// The value of `target` while a CPU is choosing a new target and programming the controller.
const MOVING: u8 = u8::MAX;

/// The steering state of one line. Writers hold the line's lock. Readers check it without the lock, to
/// find out whether they need to take the lock at all.
pub(super) struct Steering {
    /// The CPUs of the route, or none if the line is not steered.
    cpus: AtomicU64,
    /// The CPU that the controller has been given, or [`MOVING`].
    target: AtomicU8,
}

impl Steering {
    pub const fn new() -> Self {
        Self { cpus: AtomicU64::new(0), target: AtomicU8::new(0) }
    }

    /// Begins to steer the line among `cpus`, and returns its first target.
    pub fn start(&self, vector: Vector, cpus: CpuSet) -> CpuId {
        let target = sched::lowest(cpus, CpuId::BOOT).expect("a route has a CPU");
        self.target.store(target.index() as u8, SeqCst);
        self.set_cpus(vector, cpus);
        target
    }

    pub fn stop(&self, vector: Vector) {
        self.set_cpus(vector, CpuSet::EMPTY);
    }

    fn set_cpus(&self, vector: Vector, cpus: CpuSet) {
        let (word, bit) = (&STEERED[vector.index() / 64], 1 << (vector.index() % 64));
        let was_lowest = self.cpus.swap(cpus.bits(), SeqCst) != 0;
        if cpus.has_several() {
            word.fetch_or(bit, SeqCst)
        } else {
            word.fetch_and(!bit, SeqCst)
        };
        let lines = LOWEST_LINES.load(SeqCst) + u8::from(!cpus.is_empty()) - u8::from(was_lowest);
        LOWEST_LINES.store(lines, SeqCst);
        sched::set_hook(Hooks::STEERING, lines != 0);
    }

    /// Whether the line still targets the lowest CPU after a change in the level of `cpu`. It assumes
    /// that the target was right before that change.
    fn is_on_lowest_despite(&self, cpu: CpuId) -> bool {
        match self.target.load(SeqCst) {
            MOVING => false,
            target if usize::from(target) == cpu.index() => self.is_on_lowest(),
            target => {
                sched::level(CpuId::wrapping(target.into())) <= sched::level(cpu)
                    || !CpuSet::from_bits(self.cpus.load(SeqCst)).contains(cpu)
            }
        }
    }

    /// The lowest CPU of the route, if its level is below that of `target`.
    fn lower_than(&self, target: u8) -> Option<CpuId> {
        let target = CpuId::wrapping(target.into());
        sched::lowest(CpuSet::from_bits(self.cpus.load(SeqCst)), target)
            .filter(|&lowest| lowest != target)
    }

    /// Whether the controller targets the lowest CPU, and no CPU is about to change the target.
    fn is_on_lowest(&self) -> bool {
        let target = self.target.load(SeqCst);
        target != MOVING && self.lower_than(target).is_none()
    }

    /// Moves the line to the lowest CPU, under the line's lock.
    ///
    /// `target` holds `MOVING` from before the levels are read until after the controller is written.
    /// Suppose that another CPU changes a level and then reads `target`. If it sees `MOVING`, it takes
    /// the lock and checks again. If it sees a CPU, the controller really targets that CPU, and any later
    /// move will see the new level.
    fn retarget(&self, pin: &mut Pin) {
        let old = self.target.swap(MOVING, SeqCst);
        let new = self.lower_than(old).inspect(|&cpu| pin.retarget(cpu));
        self.target.store(new.map_or(old, |cpu| cpu.index() as u8), SeqCst);
    }
}

/// Reacts to a change in any CPU's level. On return, every steered line targets its lowest CPU.
pub fn steer(irq: &IrqGuard) {
    set_task_priority(sched::level(irq.cpu()));
    move_lines(Steering::is_on_lowest, irq);
}

/// [`steer`], for when only this CPU's own level has changed.
#[inline(always)]
pub fn steer_after_switch(irq: &IrqGuard) {
    set_task_priority(sched::level(irq.cpu()));
    if STEERED.iter().any(|vectors| vectors.load(SeqCst) != 0) {
        move_lines(|steering| steering.is_on_lowest_despite(irq.cpu()), irq);
    }
}

#[inline(never)]
fn move_lines(is_on_lowest: impl Fn(&Steering) -> bool, irq: &IrqGuard) {
    for (word, vectors) in STEERED.iter().enumerate() {
        let mut vectors = vectors.load(SeqCst);
        while pawl_sync::IS_SMP && vectors != 0 {
            let line = Line::at(Vector::new(word * 64 + vectors.trailing_zeros() as usize));
            vectors &= vectors - 1;
            if !is_on_lowest(&line.steering)
                && let Some(state) = &mut *line.state.lock_in(irq)
            {
                line.steering.retarget(&mut state.pin);
            }
        }
    }
}
