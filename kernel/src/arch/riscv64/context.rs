//! Switching between threads, and leaving for user mode.

use core::arch::{asm, naked_asm};
use core::cell::Cell;

use super::trap::Registers;
use super::{cpu, csr};
use crate::base::VirtAddr;

/// What is kept of a thread that is not running. The rest is on its stack.
#[repr(C)]
pub struct Context {
    /// `ra`, `sp`, `s0` and `s1`, which inline assembly cannot declare as lost.
    registers: Cell<[usize; 4]>,
    /// Where a trap from user mode puts its frame.
    entry_stack: usize,
}

impl Context {
    /// The context of code that is running already, and that never enters user mode.
    pub const fn running() -> Self {
        Self { registers: Cell::new([0; 4]), entry_stack: 0 }
    }

    /// A context that will call `start(argument)`, where `argument` is the lowest used address of the
    /// stack that ends at `top`. Entering user mode gives up all that is on the stack.
    ///
    /// # Safety
    /// The stack must be mapped, and unused below `argument`.
    pub unsafe fn new(
        top: VirtAddr,
        argument: *mut u8,
        start: unsafe extern "C" fn(*mut u8) -> !,
    ) -> Self {
        let argument = argument.expose_provenance();
        let registers = [begin as *const () as usize, argument & !15, start as usize, argument];
        Self { registers: Cell::new(registers), entry_stack: top.get() - size_of::<Registers>() }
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
                "sd a2, {kernel_stack}(tp)",
                "call {switch_stacks}",
                kernel_stack = const cpu::KERNEL_STACK,
                switch_stacks = sym switch_stacks,
                in("a0") self.registers.as_ptr(),
                in("a1") next.registers.as_ptr(),
                in("a2") next.entry_stack,
                lateout("s2") _, lateout("s3") _, lateout("s4") _, lateout("s5") _, lateout("s6") _,
                lateout("s7") _, lateout("s8") _, lateout("s9") _, lateout("s10") _, lateout("s11") _,
                clobber_abi("C"),
            );
        }
    }
}

#[unsafe(naked)]
unsafe extern "C" fn switch_stacks() {
    naked_asm!(
        "sd ra, 0(a0); sd sp, 8(a0); sd s0, 16(a0); sd s1, 24(a0)",
        "ld ra, 0(a1); ld sp, 8(a1); ld s0, 16(a1); ld s1, 24(a1)",
        "ret",
    );
}

#[unsafe(naked)]
unsafe extern "C" fn begin() {
    naked_asm!("mv a0, s1", "mv a1, s0", "li s0, 0", "jalr a1");
}

/// Calls `entry(arguments[0], arguments[1])` in user mode, with every other register cleared.
///
/// # Safety
/// Interrupts must be off, the thread's address space loaded, and `entry` a user address.
pub unsafe fn enter_user(entry: VirtAddr, stack_top: VirtAddr, arguments: [u64; 2]) -> ! {
    // SAFETY: the caller's promise.
    unsafe {
        asm!(
            "csrw sepc, a2",
            "csrc sstatus, a4",
            "csrw sscratch, tp",
            "mv sp, a3",
            ".irp n, 1,3,4,5,6,7,8,9,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
            "li x\\n, 0",
            ".endr",
            "sret",
            in("a0") arguments[0],
            in("a1") arguments[1],
            in("a2") entry.get(),
            in("a3") stack_top.get() & !15,
            in("a4") csr::SPP,
            options(noreturn),
        );
    }
}
