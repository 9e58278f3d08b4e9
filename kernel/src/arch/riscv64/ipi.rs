//! Interrupts between CPUs. A hart has one software interrupt, so the reasons for it are bits in the
//! target's data. The sender sets a bit and then raises the interrupt, and the target lowers the
//! interrupt and then reads the bits, so no reason is lost.

use core::arch::asm;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::CpuId;
use pawl_sync::IS_SMP;

use super::csr::{SIE, SOFTWARE};
use super::{cpu, firmware};
use crate::base::{Ipi, cpus};

// The lowest bit is served first.
pub(super) const STOP: u32 = 1;
pub(super) const KICK: u32 = 2;
pub(super) const TIMER: u32 = 4;
pub(super) const RESCHEDULE: u32 = 8;
pub(super) const CALL: u32 = 16;

fn raise_here() {
    // SAFETY: the interrupt has a handler.
    unsafe { asm!("csrsi sip, {}", const SOFTWARE, options(nostack)) };
}

/// A write to a CSR counts as output, which the fence orders before the reads of the reasons.
fn lower_here() {
    // SAFETY: each caller raises it again if a reason is left.
    unsafe { asm!("csrci sip, {}", "fence o, rw", const SOFTWARE, options(nostack)) };
}

#[inline]
fn post(cpu: CpuId, reason: u32) {
    let target = cpu::local(cpu);
    target.ipis.fetch_or(reason, SeqCst);
    if !IS_SMP || cpu == cpu::id() {
        raise_here();
    } else {
        crate::trap::writing_controller(|| firmware::interrupt_hart(target.hart.load(SeqCst)));
    }
}

/// Interrupts `cpu`, which sees all that the caller wrote before. Interrupts must be off.
pub fn send(cpu: CpuId, ipi: Ipi) {
    let reason = match ipi {
        Ipi::Reschedule => RESCHEDULE,
        Ipi::Call => CALL,
        Ipi::Kick => KICK,
        Ipi::Timer => TIMER,
    };
    post(cpu, reason);
}

/// Supervisor mode has no NMI. A CPU stops when it unmasks interrupts, or halts for a spinlock.
pub fn stop_others() {
    cpus::online().without(cpu::id()).iter().for_each(|cpu| post(cpu, STOP));
}

/// Removes one reason, or gives 0. The handler may switch threads, so each has its own interrupt.
#[inline(always)]
pub(super) fn take() -> u32 {
    lower_here();
    let ipis = &cpu::here().ipis;
    let all = ipis.load(SeqCst);
    let reason = all & all.wrapping_neg();
    if ipis.fetch_and(!reason, SeqCst) != reason {
        raise_here();
    }
    reason
}

/// Sleeps with interrupts masked until an [`Ipi::Kick`] arrives, or has.
pub fn halt_until_kicked() {
    let (ipis, enabled) = (&cpu::here().ipis, read_csr!("sie"));
    // SAFETY: interrupts are masked, and stay so until the register has been restored.
    unsafe { write_csr!("csrw sie", SOFTWARE) };
    let reasons = loop {
        lower_here();
        match ipis.fetch_and(!(KICK | STOP), SeqCst) {
            reasons if reasons & (KICK | STOP) != 0 => break reasons,
            _ => cpu::wait_for_interrupt(),
        }
    };
    // SAFETY: as above.
    unsafe { write_csr!("csrw sie", enabled) };
    if reasons & !(KICK | STOP) != 0 {
        raise_here();
    }
    if reasons & STOP != 0 {
        crate::trap::nmi();
    }
}

/// One step of a loop that waits for another CPU.
///
/// QEMU does not pass the turn to another CPU at `pause`, but it does at `wfi`. With an interrupt
/// pending, that instruction does not wait.
#[inline(never)]
pub fn relax() {
    let status = read_csr!("sstatus") & SIE;
    cpu::interrupts_off();
    if read_csr!("sie") & SOFTWARE != 0 {
        raise_here();
        cpu::wait_for_interrupt();
        lower_here();
        if cpu::here().ipis.load(SeqCst) != 0 {
            raise_here();
        }
    }
    // SAFETY: it unmasks interrupts only if they were unmasked.
    unsafe { write_csr!("csrs sstatus", status) };
}
