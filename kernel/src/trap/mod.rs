//! The functions that the port calls for each interrupt, fault and system call.

mod system_call;

use core::fmt;
use core::mem::ManuallyDrop;

use pawl_abi::info::{Cause, ProcessState};
use pawl_abi::trace::{self as events, Kind};
use pawl_sync::{IS_SMP, softirq};

/// A system call enters at `SYSTEM_CALLS[min(number, LAST_SYSTEM_CALL)]`.
pub use self::system_call::{HANDLERS as SYSTEM_CALLS, LAST_HANDLER as LAST_SYSTEM_CALL};
use crate::arch::context::Registers;
use crate::base::{Ipi, Vector, VirtAddr};
use crate::diag::{self, nmi, probe, shutdown, trace};
use crate::mm::stack;
use crate::sync::IrqGuard;
use crate::{irq, object, preempt, sched, smp};

/// Why a CPU was interrupted.
#[derive(Clone, Copy)]
pub enum Interrupt {
    Device(Vector),
    Timer,
    Ipi(Ipi),
}

/// Handles an interrupt, then the softirqs and the reschedule that it may have made due.
/// `end_of_interrupt` tells the controller that it has been handled.
///
/// # Safety
/// The CPU must have taken the interrupt on the thread's stack, and masked further ones.
#[inline(always)]
pub unsafe fn interrupt(
    interrupt: Interrupt,
    from_user: bool,
    end_of_interrupt: impl FnOnce(&IrqGuard),
) {
    // SAFETY: the caller's promise.
    let mut irq = unsafe { preempt::enter_kernel() };
    preempt::as_hardirq(
        #[inline(always)]
        || {
            if trace::is_on() {
                handle_and_trace(interrupt, end_of_interrupt, &mut irq);
            } else {
                handle(interrupt, end_of_interrupt, &mut irq);
            }
        },
    );
    softirq::run_pending(&mut irq);
    preempt::reschedule_once_if_due(&mut irq);
    if from_user {
        sched::return_to_user(irq, object::exit_thread);
    } else {
        preempt::reschedule_if_due(&mut irq);
        preempt::leave_kernel(irq);
    }
}

#[inline(always)]
fn handle(interrupt: Interrupt, end_of_interrupt: impl FnOnce(&IrqGuard), irq: &mut IrqGuard) {
    match interrupt {
        Interrupt::Device(vector) => {
            irq::handle(vector, irq);
            end_of_interrupt(irq);
        }
        Interrupt::Timer => {
            // This comes first, so that devices can interrupt between one timer and the next.
            end_of_interrupt(irq);
            sched::expire_timers(irq);
        }
        Interrupt::Ipi(ipi) => {
            end_of_interrupt(irq);
            receive(ipi, irq);
        }
    }
}

#[cold]
#[inline(never)]
fn handle_and_trace(
    interrupt: Interrupt,
    end_of_interrupt: impl FnOnce(&IrqGuard),
    irq: &mut IrqGuard,
) {
    let subject = match interrupt {
        Interrupt::Device(vector) => irq::gsi_at(vector).0.into(),
        Interrupt::Timer => events::TIMER,
        Interrupt::Ipi(_) => events::IPI,
    };
    trace::record(Kind::InterruptEnter, || (subject, 0));
    handle(interrupt, end_of_interrupt, irq);
    trace::record(Kind::InterruptExit, || (subject, 0));
}

fn receive(ipi: Ipi, irq: &IrqGuard) {
    match ipi {
        Ipi::Reschedule => preempt::request_reschedule_here(),
        Ipi::Call => {
            if IS_SMP {
                smp::serve_call(irq);
            }
            nmi::report_nmis();
        }
        Ipi::Kick | Ipi::Timer => {}
    }
}

/// Ends the process whose thread has faulted. `address` is the faulting address, if the fault has one.
///
/// # Safety
/// The CPU must have come from user mode to the thread's stack, and masked interrupts.
pub unsafe fn user_fault(cause: Cause, address: Option<VirtAddr>, registers: &Registers) -> ! {
    // SAFETY: the caller's promise.
    drop(ManuallyDrop::into_inner(unsafe { preempt::enter_kernel() }));
    let process = object::current_process();
    let is_overflow = address.is_some_and(|address| process.space.is_below_stack(address));
    let cause = if is_overflow { Cause::StackOverflow } else { cause };
    // Report first, so that the fault is in the log before anything reacts to the end of the process.
    if process.state() == ProcessState::Running {
        diag::report_fault(cause, registers);
        diag::report_quota(process);
    }
    let pc = registers.program_counter();
    process.end(cause, address.map_or(0, VirtAddr::get) as u64, pc.get() as u64);
    object::exit_thread()
}

/// Gives the running thread floating-point registers. Interrupts are masked.
pub fn first_use_of_float() {
    sched::start_using_float();
}

/// Handles an NMI, which can interrupt anything.
pub fn nmi() {
    shutdown::stop_if_asked();
    preempt::as_nmi(nmi::handle_nmi);
}

/// Reports a fault in the kernel, and stops the machine. `address` is as for [`user_fault`].
pub fn kernel_fault(name: &str, address: Option<VirtAddr>, registers: &Registers) -> ! {
    match address {
        Some(address) if stack::is_overflow(address, registers.stack_pointer()) => {
            shutdown::crash(format_args!("kernel stack overflow at {address}"), registers)
        }
        Some(address) => shutdown::crash(format_args!("{name} at {address}"), registers),
        None => shutdown::crash(format_args!("{name}"), registers),
    }
}

/// Reports an error that the hardware has found in itself, and stops the machine.
#[allow(dead_code, reason = "not every port learns of such errors")]
pub fn hardware_error(cause: fmt::Arguments, registers: &Registers) -> ! {
    shutdown::crash(cause, registers)
}

/// Wraps each write of the port to its interrupt controller. An emulator may run the other CPUs during
/// such a write, and the latency probe must not count that time.
#[inline(always)]
pub fn writing_controller(write: impl FnOnce()) {
    probe::stop_clock();
    write();
    probe::tick();
}
