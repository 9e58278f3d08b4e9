//! Interrupts between CPUs. Each reason has a software-generated interrupt (SGI) of its own.

use pawl_abi::CpuId;

use super::{cpu, gic};
use crate::base::{Ipi, cpus};

// These two are urgent: they wake a CPU that has shut out all others.
pub(super) const STOP: u32 = 0;
pub(super) const KICK: u32 = 1;
pub(super) const TIMER: u32 = 2;
pub(super) const RESCHEDULE: u32 = 3;
pub(super) const CALL: u32 = 4;

/// Interrupts `cpu`, which sees all that the caller wrote before. Interrupts must be off.
pub fn send(cpu: CpuId, ipi: Ipi) {
    let reason = match ipi {
        Ipi::Reschedule => RESCHEDULE,
        Ipi::Call => CALL,
        Ipi::Kick => KICK,
        Ipi::Timer => TIMER,
    };
    gic::send(cpu, reason);
}

/// The base architecture has no NMI. A CPU stops when it unmasks interrupts, or halts for a spinlock.
pub fn stop_others() {
    cpus::online().without(cpu::id()).iter().for_each(|cpu| gic::send(cpu, STOP));
}

/// Sleeps with interrupts masked until an [`Ipi::Kick`] arrives, or has.
pub fn halt_until_kicked() {
    let reason = gic::with_only_urgent(|| {
        loop {
            cpu::wait_for_interrupt();
            if let Some(claim) = gic::Claim::new() {
                let reason = claim.id();
                claim.complete();
                break reason;
            }
        }
    });
    if reason == STOP {
        crate::trap::nmi();
    }
}
