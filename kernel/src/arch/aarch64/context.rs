//! Switching between threads, and leaving for user mode.

use core::arch::{asm, naked_asm};
use core::cell::Cell;

use super::trap::{CURRENT_IN_FRAME, Registers};
use crate::base::VirtAddr;

/// What is kept of a thread that is not running: `x19`, `x29`, `x30` and `sp`, which inline assembly
/// cannot declare as lost. The rest is on its stack.
#[repr(C)]
pub struct Context(Cell<[usize; 4]>);

impl Context {
    /// The context of code that is running already, and that never enters user mode.
    pub const fn running() -> Self {
        Self(Cell::new([0; 4]))
    }

    /// A context that will call `start(argument)`, where `argument` is the lowest used address of the
    /// stack.
    ///
    /// # Safety
    /// The stack must be mapped, and unused below `argument`.
    pub unsafe fn new(
        _top: VirtAddr,
        argument: *mut u8,
        start: unsafe extern "C" fn(*mut u8) -> !,
    ) -> Self {
        let argument = argument.expose_provenance();
        Self(Cell::new([argument, start as usize, begin as *const () as usize, argument & !15]))
    }

    /// Saves the running thread here and resumes `next`. It returns when another resumes this one.
    ///
    /// # Safety
    /// This must be the running thread's context and `next` a suspended one, with interrupts off.
    #[inline(always)]
    pub unsafe fn switch_to(&self, next: &Self) {
        // SAFETY: the caller's promise. Every register is either saved or declared lost.
        unsafe {
            asm!(
                "bl {}", sym switch_stacks, in("x0") self.0.as_ptr(), in("x1") next.0.as_ptr(),
                lateout("x20") _, lateout("x21") _, lateout("x22") _, lateout("x23") _, lateout("x24") _,
                lateout("x25") _, lateout("x26") _, lateout("x27") _, lateout("x28") _,
                clobber_abi("C"),
            );
        }
    }
}

#[unsafe(naked)]
unsafe extern "C" fn switch_stacks() {
    naked_asm!(
        "mov x2, sp; stp x19, x29, [x0]; stp x30, x2, [x0, 16]",
        "ldp x19, x29, [x1]; ldp x30, x2, [x1, 16]; mov sp, x2",
        "ret",
    );
}

#[unsafe(naked)]
unsafe extern "C" fn begin() {
    naked_asm!("mov x0, x19", "mov x1, x29", "mov x29, 0", "blr x1");
}

/// Calls `entry(arguments[0], arguments[1])` in user mode, with every other register cleared. Each trap
/// from there finds `sp_el1` as this leaves it, at a frame that names the thread.
///
/// # Safety
/// Interrupts must be off, the thread's address space loaded, and `entry` a user address.
pub unsafe fn enter_user(entry: VirtAddr, stack_top: VirtAddr, arguments: [u64; 2]) -> ! {
    // SAFETY: the caller's promise.
    unsafe {
        asm!(
            "sub sp, sp, {frame}",
            "mrs x4, sp_el0",
            "str x4, [sp, {current}]",
            "msr elr_el1, x2",
            "msr sp_el0, x3",
            "msr spsr_el1, xzr",
            ".irp n, 2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30",
            "mov x\\n, 0",
            ".endr",
            "eret",
            frame = const size_of::<Registers>(),
            current = const CURRENT_IN_FRAME,
            in("x0") arguments[0],
            in("x1") arguments[1],
            in("x2") entry.get(),
            in("x3") stack_top.get() & !15,
            options(noreturn),
        );
    }
}
