//! System calls on x86-64.

#[cfg(feature = "getrandom")]
mod entropy;
#[cfg(pawl_hardware_float)]
mod freestanding;
#[cfg(pawl_guest)]
mod memcpy;

use core::arch::asm;

#[cfg(feature = "getrandom")]
pub(crate) use entropy::entropy;

pub(super) const RECORD_BELOW_FRAME: usize = 0;

define_syscall!(
    "syscall",
    "rax",
    ["rdi", "rsi", "rdx", "r10", "r8", "r9", "r12", "r13", "r14", "r15"],
    ["rcx", "r11"]
);

#[inline(always)]
pub(crate) fn stack_pointer() -> usize {
    let pointer;
    // SAFETY: it only copies a register. Any address in the stack will do, so it may be reused.
    unsafe { asm!("mov {}, rsp", out(reg) pointer, options(pure, nomem, nostack, preserves_flags)) }
    pointer
}

#[inline(always)]
pub(super) fn frame_and_stack_pointer() -> (usize, usize) {
    let (frame, stack);
    // SAFETY: it only copies registers.
    unsafe {
        asm!("mov {}, rbp", "mov {}, rsp", out(reg) frame, out(reg) stack, options(nomem, nostack, preserves_flags));
    }
    (frame, stack)
}

/// Orders accesses to memory and to devices.
#[inline(always)]
pub(crate) fn device_barrier() {
    core::sync::atomic::fence(core::sync::atomic::Ordering::SeqCst);
}
