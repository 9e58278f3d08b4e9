//! The preemption counter, whose layout is that of [`Context`].
//!
//! Its top bit is set while *no* reschedule is due. The counter is therefore zero exactly when one is
//! due and allowed, and lowering it tests for both at no cost. Interrupts are masked exactly while
//! their depth is not zero.

use core::mem::ManuallyDrop;

use pawl_abi::CpuId;
use pawl_sync::{Context, IS_SMP, Level, NoPreemption, softirq};

use crate::arch::{self, cpu};
use crate::base::Ipi;
use crate::sync::{IrqGuard, Kernel};
use crate::upcall::{Probe, Upcalls};

const NO_RESCHEDULE: u32 = 1 << 31;
const PREEMPTION: u32 = Level::Preemption.unit();
const SOFTIRQS: u32 = Level::Softirqs.unit();
const INTERRUPTS: u32 = Level::Interrupts.unit();

/// A CPU starts with interrupts off.
pub(crate) const COUNTER_AT_START: u32 = NO_RESCHEDULE | INTERRUPTS;

#[inline(always)]
fn raise<const AMOUNT: u32>() {
    cpu::add_to_counter::<AMOUNT>();
    Kernel::probe(Probe::Raised(AMOUNT));
}

#[inline(always)]
fn lower<const AMOUNT: u32>() {
    Kernel::probe(Probe::Lowering(AMOUNT));
    cpu::take_from_counter::<AMOUNT>();
}

/// The context of the caller.
#[inline(always)]
pub fn context() -> Context {
    Context::from_counter(cpu::counter())
}

#[inline(always)]
pub(crate) fn disable(level: Level) {
    match level {
        Level::Preemption => raise::<PREEMPTION>(),
        Level::Softirqs => raise::<SOFTIRQS>(),
        Level::Interrupts => {
            cpu::interrupts_off();
            raise::<INTERRUPTS>();
        }
    }
}

/// # Safety
/// It must undo a `disable` on which nothing relies any more.
#[inline(always)]
pub(crate) unsafe fn enable(level: Level) {
    match level {
        Level::Preemption => {
            Kernel::probe(Probe::Lowering(PREEMPTION));
            if cpu::subtract_from_counter::<PREEMPTION>() {
                preempt();
            }
        }
        Level::Softirqs => enable_softirqs(),
        // SAFETY: the caller's promise.
        Level::Interrupts => unsafe { enable_interrupts() },
    }
}

/// # Safety
/// As for `enable`.
#[cfg_attr(feature = "latency-probe", inline(always))]
#[cfg_attr(not(feature = "latency-probe"), inline(never))]
unsafe fn enable_interrupts() {
    // SAFETY: this stands in for the guard that is ending.
    reschedule_if_due(&mut ManuallyDrop::new(unsafe { IrqGuard::adopt() }));
    lower::<INTERRUPTS>();
    if context().depth(Level::Interrupts) == 0 {
        // SAFETY: that was the last guard.
        unsafe { cpu::interrupts_on() };
    }
}

#[cold]
#[inline(never)]
fn preempt() {
    drop(IrqGuard::enter());
}

fn enable_softirqs() {
    let mut irq = IrqGuard::enter();
    lower::<SOFTIRQS>();
    softirq::run_pending(&mut irq);
}

/// Makes `cpu` reschedule as soon as it can.
#[inline(always)]
pub(crate) fn request_reschedule(target: CpuId, irq: &IrqGuard) {
    if !IS_SMP || target == irq.cpu() {
        request_reschedule_here();
    } else {
        arch::smp::send(target, Ipi::Reschedule);
    }
}

#[inline(always)]
pub(crate) fn request_reschedule_here() {
    cpu::clear_counter_bits::<NO_RESCHEDULE>();
}

#[inline]
pub(crate) fn reschedule_pending() -> bool {
    cpu::counter() & NO_RESCHEDULE == 0
}

/// Reschedules, if that is due and `irq` is all that holds it back.
#[inline(always)]
pub(crate) fn reschedule_if_due(irq: &mut IrqGuard) {
    if cpu::counter_is::<INTERRUPTS>() {
        reschedule(irq);
    }
}

/// [`reschedule_if_due`] without a call, for the paths that wake a thread and are likely to need it.
/// Another may be due afterwards.
#[inline(always)]
pub(crate) fn reschedule_once_if_due(irq: &mut IrqGuard) {
    if cpu::counter_is::<INTERRUPTS>() {
        cpu::set_counter_bits::<NO_RESCHEDULE>();
        Kernel::reschedule(irq);
    }
}

/// [`reschedule_once_if_due`], but it lets interrupts in before the switch.
#[inline(always)]
pub(crate) fn reschedule_after_long_step(irq: &mut IrqGuard) {
    if cpu::counter_is::<INTERRUPTS>() {
        admit_interrupts(irq);
        cpu::set_counter_bits::<NO_RESCHEDULE>();
        Kernel::reschedule(irq);
    }
}

#[inline(never)]
fn reschedule(irq: &mut IrqGuard) {
    admit_interrupts(irq);
    loop {
        cpu::set_counter_bits::<NO_RESCHEDULE>();
        Kernel::reschedule(irq);
        if !reschedule_pending() {
            return;
        }
    }
}

/// Lets interrupts in, but no other thread, just before a switch. A thread that one of them wakes can
/// then be the one switched to, and need not wait out that switch and the next thread's return.
/// `irq` must be all that is disabled.
#[inline(always)]
pub(crate) fn admit_interrupts(_irq: &mut IrqGuard) {
    // To the probe it is a point of preemption, and so it is to every thread that could wait.
    Kernel::probe(Probe::Lowering(INTERRUPTS));
    cpu::take_from_counter::<{ INTERRUPTS - PREEMPTION }>();
    // SAFETY: whatever relied on the guard borrowed it.
    unsafe { cpu::interrupts_on() };
    cpu::interrupts_off();
    cpu::add_to_counter::<{ INTERRUPTS - PREEMPTION }>();
    Kernel::probe(Probe::Raised(INTERRUPTS));
}

/// Accounts for a trap having masked interrupts.
///
/// # Safety
/// They must be masked, and have been unmasked before the trap.
#[inline(always)]
pub(crate) unsafe fn enter_kernel() -> ManuallyDrop<IrqGuard> {
    raise::<INTERRUPTS>();
    // SAFETY: the depth has just been raised.
    ManuallyDrop::new(unsafe { IrqGuard::adopt() })
}

/// Accounts for the return from a trap, which will unmask interrupts.
#[inline(always)]
pub(crate) fn leave_kernel(_irq: ManuallyDrop<IrqGuard>) {
    lower::<INTERRUPTS>();
}

#[inline(always)]
pub(crate) fn as_hardirq(handler: impl FnOnce()) {
    cpu::add_to_counter::<{ Context::HARDIRQ }>();
    handler();
    cpu::take_from_counter::<{ Context::HARDIRQ }>();
}

/// The handler counts as having interrupts off, so that none of its guards turns them on.
pub(crate) fn as_nmi(handler: impl FnOnce()) {
    cpu::add_to_counter::<{ Context::NMI + INTERRUPTS }>();
    handler();
    cpu::take_from_counter::<{ Context::NMI + INTERRUPTS }>();
}

/// Lets interrupts in, and sleeps until one has been handled. `irq` must be the only guard of its level.
pub(crate) fn halt_until_interrupt(_irq: &mut IrqGuard) {
    debug_assert!(context().depth(Level::Interrupts) == 1);
    lower::<INTERRUPTS>();
    // SAFETY: whatever relied on the guard borrowed it.
    unsafe { cpu::halt_until_interrupt() };
    raise::<INTERRUPTS>();
}
