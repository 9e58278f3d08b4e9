//! Where the port enters the kernel after boot.

use core::mem::ManuallyDrop;

use pawl_abi::info::Cause;
use pawl_abi::trace::{self as events, Kind};
use pawl_sync::softirq;

use crate::arch::context::Registers;
use crate::arch::interrupts::end_of_interrupt;
use crate::irq::{self, Vector};
use crate::mm::{VirtAddr, stack};
use crate::sched::{self, preempt};
use crate::smp::{self, Ipi};
use crate::sync::IrqGuard;
/// A system call enters at `SYSTEM_CALLS[min(number, LAST_SYSTEM_CALL)]`.
pub use crate::syscall::{HANDLERS as SYSTEM_CALLS, LAST_HANDLER as LAST_SYSTEM_CALL};
use crate::{object, shutdown, time, trace};

/// Why a CPU was interrupted.
#[derive(Clone, Copy)]
pub enum Interrupt {
    Device(Vector),
    Timer,
    Ipi(Ipi),
}

/// Handles an interrupt, then the softirqs and the reschedule that it may have made due.
///
/// # Safety
/// The CPU must have taken the interrupt on the thread's stack, and masked further ones.
#[inline(always)]
pub unsafe fn interrupt(interrupt: Interrupt, from_user: bool) {
    // SAFETY: the caller's promise.
    let mut irq = unsafe { preempt::enter_kernel() };
    preempt::as_hardirq(
        #[inline(always)]
        || {
            let subject = || match interrupt {
                Interrupt::Device(vector) => (irq::gsi_at(vector).0.into(), 0),
                Interrupt::Timer => (events::TIMER, 0),
                Interrupt::Ipi(_) => (events::IPI, 0),
            };
            trace::record(Kind::InterruptEnter, subject);
            match interrupt {
                Interrupt::Device(vector) => {
                    irq::handle(vector, &mut irq);
                    end_of_interrupt();
                }
                Interrupt::Timer => {
                    // First, so that devices get in between one expiry and the next.
                    end_of_interrupt();
                    time::expire_timers(&mut irq);
                }
                Interrupt::Ipi(ipi) => {
                    end_of_interrupt();
                    smp::receive(ipi, &irq);
                }
            }
            trace::record(Kind::InterruptExit, subject);
        },
    );
    softirq::run_pending(&mut irq);
    preempt::reschedule_once_if_due(&mut irq);
    if from_user {
        return_to_user(irq);
    } else {
        preempt::reschedule_if_due(&mut irq);
        preempt::leave_kernel(irq);
    }
}

/// Does what is due before the thread runs user code again. Interrupts stay masked.
#[inline(always)]
pub fn return_to_user(mut irq: ManuallyDrop<IrqGuard>) {
    preempt::reschedule_if_due(&mut irq);
    if sched::current().needs_attention() {
        attend(&mut irq);
    }
    preempt::leave_kernel(irq);
}

#[cold]
#[inline(never)]
fn attend(irq: &mut IrqGuard) {
    if wait_out_budget(irq) {
        irq.suspend(object::exit_thread);
    }
}

/// Does all that [`return_to_user`] would, short of ending the thread, and says whether it has been
/// killed. If not, it gets to user mode without being preempted first. A system call that has taken
/// a lock for the thread asks this, and gives back what the thread will never know that it has.
#[inline(always)]
pub fn is_killed_on_the_way_out(irq: &mut IrqGuard) -> bool {
    preempt::reschedule_if_due(irq);
    sched::current().needs_attention() && wait_out_budget(irq)
}

/// Returns whether the thread has been killed.
#[cold]
#[inline(never)]
fn wait_out_budget(irq: &mut IrqGuard) -> bool {
    let thread = sched::current();
    while thread.needs_attention() {
        if thread.is_killed() {
            return true;
        }
        irq.suspend(sched::throttle);
        preempt::reschedule_if_due(irq);
    }
    false
}

/// Ends the process whose thread faulted, on `address` if the fault has one.
///
/// # Safety
/// The CPU must have come from user mode to the thread's stack, and masked interrupts.
pub unsafe fn user_fault(cause: Cause, address: Option<VirtAddr>, registers: &Registers) -> ! {
    // SAFETY: the caller's promise.
    drop(ManuallyDrop::into_inner(unsafe { preempt::enter_kernel() }));
    object::fault(cause, address, registers)
}

/// Gives the running thread floating-point registers. Interrupts are masked.
pub fn first_use_of_float() {
    sched::start_using_float();
}

/// Handles an NMI, which can interrupt anything.
pub fn nmi() {
    shutdown::stop_if_asked();
    preempt::as_nmi(irq::handle_nmi);
}

/// Reports a fault in the kernel, on `address` if it has one, and stops the machine.
pub fn kernel_fault(name: &str, address: Option<VirtAddr>, registers: &Registers) -> ! {
    match address {
        Some(address) if stack::is_overflow(address, registers.stack_pointer()) => {
            shutdown::crash(format_args!("kernel stack overflow at {address}"), registers)
        }
        Some(address) => shutdown::crash(format_args!("{name} at {address}"), registers),
        None => shutdown::crash(format_args!("{name}"), registers),
    }
}
