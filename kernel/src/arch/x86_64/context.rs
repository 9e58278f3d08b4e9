//! Switching between threads, and leaving for ring 3.

use core::arch::{asm, naked_asm};
use core::cell::Cell;

use x86::bits64::rflags::RFlags;

use super::cpu;
use crate::base::VirtAddr;

/// What is kept of a thread that is not running. The rest is on its stack.
pub struct Context {
    stack_pointer: Cell<usize>,
    /// Where entries from ring 3 start to push. The CPU aligns it for an interrupt, and thirteen
    /// pushes do for a system call.
    entry_stack: usize,
}

impl Context {
    /// The context of code that is running already, and that never enters user mode.
    pub const fn running() -> Self {
        Self { stack_pointer: Cell::new(0), entry_stack: 0 }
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
        // What `switch_stacks` pops: rbp, rbx and its return address. Then what `begin` pops.
        let words = [0, argument as usize, begin as *const () as usize, start as usize];
        let frame = argument.map_addr(|address| address & !15).cast::<[usize; 4]>().wrapping_sub(1);
        // SAFETY: the caller's promise.
        unsafe { frame.write(words) };
        Self { stack_pointer: Cell::new(frame as usize), entry_stack: top.get() - 8 }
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
                "mov gs:[{kernel_stack}], rax",
                "call {switch_stacks}",
                kernel_stack = const cpu::KERNEL_STACK,
                switch_stacks = sym switch_stacks,
                in("rdi") self.stack_pointer.as_ptr(),
                in("rsi") next.stack_pointer.get(),
                in("rax") next.entry_stack,
                lateout("r12") _, lateout("r13") _, lateout("r14") _, lateout("r15") _,
                clobber_abi("C"),
            );
        }
    }
}

#[unsafe(naked)]
unsafe extern "C" fn switch_stacks() {
    naked_asm!(
        "push rbx",
        "push rbp",
        "mov [rdi], rsp",
        "mov rsp, rsi",
        "pop rbp",
        "pop rbx",
        "ret"
    );
}

#[unsafe(naked)]
unsafe extern "C" fn begin() {
    naked_asm!("mov rdi, rbx", "pop rax", "call rax");
}

/// Calls `entry(arguments[0], arguments[1])` in user mode, with every other register cleared.
///
/// # Safety
/// Interrupts must be off, the thread's address space loaded, and `entry` a user address.
pub unsafe fn enter_user(entry: VirtAddr, stack_top: VirtAddr, arguments: [u64; 2]) -> ! {
    // SAFETY: the caller's promise.
    unsafe {
        asm!(
            "mov rsp, rax",
            ".irp register, eax, ebx, edx, ebp, r8d, r9d, r10d, r12d, r13d, r14d, r15d",
            "xor \\register, \\register",
            ".endr",
            "swapgs",
            "sysretq",
            // As after a call.
            in("rax") (stack_top.get() & !15).wrapping_sub(8),
            in("rcx") entry.get(),
            in("r11") (RFlags::FLAGS_IF | RFlags::FLAGS_A1).bits(),
            in("rdi") arguments[0],
            in("rsi") arguments[1],
            options(noreturn),
        );
    }
}
