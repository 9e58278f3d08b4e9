//! The preemption counter, whose layout is that of [`Context`].
//!
//! Each CPU has one counter, like Linux's `preempt_count`. It holds the depth to which preemption,
//! softirqs and interrupts are each disabled. Interrupts are masked exactly while their depth is not zero.
//!
//! The top bit is inverted: it is set while *no* reschedule is due. The whole counter is therefore zero
//! exactly when a reschedule is both due and allowed, and the subtraction that enables preemption tests
//! for both at no extra cost.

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

/// What the counter holds whenever user code runs, so a port need not save it there.
pub const COUNTER_IN_USER_MODE: u32 = NO_RESCHEDULE;

fn raise<const AMOUNT: u32>() {
    cpu::add_to_counter::<AMOUNT>();
    Kernel::probe(Probe::Raised(AMOUNT));
}

fn lower<const AMOUNT: u32>() {
    Kernel::probe(Probe::Lowering(AMOUNT));
    cpu::take_from_counter::<AMOUNT>();
}

/// The context of the caller.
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
/// The call must undo an earlier `disable`, and no code may still rely on that `disable`.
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

/// Makes `target` reschedule as soon as it can.
#[inline(always)]
pub(crate) fn request_reschedule(target: CpuId, irq: &IrqGuard) {
    if !IS_SMP || target == irq.cpu() {
        request_reschedule_here();
    } else {
        arch::smp::send(target, Ipi::Reschedule);
    }
}

pub(crate) fn request_reschedule_here() {
    cpu::clear_counter_bits::<NO_RESCHEDULE>();
}

#[inline]
pub(crate) fn reschedule_pending() -> bool {
    cpu::counter() & NO_RESCHEDULE == 0
}

/// Reschedules if a reschedule is due and `irq` is the only guard that prevents it.
#[inline(always)]
pub(crate) fn reschedule_if_due(irq: &mut IrqGuard) {
    if cpu::counter_is::<INTERRUPTS>() {
        reschedule(irq);
    }
}

/// An inlined [`reschedule_if_due`], for paths that wake a thread and so will probably switch. It
/// reschedules only once, so another reschedule may be due afterwards.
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

/// Enables interrupts for a moment just before a switch, while preemption stays off. If a pending
/// interrupt wakes a more urgent thread, the switch can go straight to that thread. Otherwise that
/// thread would wait for the switch, and for the next thread to enable interrupts. `irq` must be the
/// only guard.
#[inline(always)]
pub(crate) fn admit_interrupts(_irq: &mut IrqGuard) {
    // A switch follows, so a waiting thread gets its chance here. The probe counts a preemption point.
    Kernel::probe(Probe::Lowering(INTERRUPTS));
    cpu::take_from_counter::<{ INTERRUPTS - PREEMPTION }>();
    // SAFETY: the guard is borrowed exclusively, so no other code relies on interrupts being off.
    unsafe { cpu::interrupts_on() };
    cpu::interrupts_off();
    cpu::add_to_counter::<{ INTERRUPTS - PREEMPTION }>();
    Kernel::probe(Probe::Raised(INTERRUPTS));
}

/// Updates the counter on entry to the kernel, where the CPU has masked interrupts by itself.
///
/// # Safety
/// Interrupts must be masked, and must have been unmasked before the trap.
pub(crate) unsafe fn enter_kernel() -> ManuallyDrop<IrqGuard> {
    raise::<INTERRUPTS>();
    // SAFETY: the depth has just been raised.
    ManuallyDrop::new(unsafe { IrqGuard::adopt() })
}

/// Updates the counter for the return from a trap, which will unmask interrupts.
pub(crate) fn leave_kernel(_irq: ManuallyDrop<IrqGuard>) {
    lower::<INTERRUPTS>();
}

#[inline(always)]
pub(crate) fn as_hardirq(handler: impl FnOnce()) {
    cpu::add_to_counter::<{ Context::HARDIRQ }>();
    handler();
    cpu::take_from_counter::<{ Context::HARDIRQ }>();
}

/// Runs an NMI handler. The counter shows interrupts as off meanwhile, so that dropping a guard in the
/// handler does not turn them on.
pub(crate) fn as_nmi(handler: impl FnOnce()) {
    cpu::add_to_counter::<{ Context::NMI + INTERRUPTS }>();
    handler();
    cpu::take_from_counter::<{ Context::NMI + INTERRUPTS }>();
}

/// Enables interrupts, and halts until one has been handled. `irq` must be the only `IrqGuard`.
pub(crate) fn halt_until_interrupt(_irq: &mut IrqGuard) {
    debug_assert!(context().depth(Level::Interrupts) == 1);
    lower::<INTERRUPTS>();
    // SAFETY: the guard is borrowed exclusively, so no other code relies on interrupts being off.
    unsafe { cpu::halt_until_interrupt() };
    raise::<INTERRUPTS>();
}
