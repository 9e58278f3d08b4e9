//! System calls on AArch64.

use core::arch::asm;

pub(super) const RECORD_BELOW_FRAME: usize = 0;

define_syscall!("svc 0", "x10", ["x0", "x1", "x2", "x3", "x4", "x5", "x6", "x7", "x8", "x9"], []);

#[inline(always)]
pub(crate) fn stack_pointer() -> usize {
    let pointer;
    // SAFETY: it only copies a register. Any address in the stack will do, so it may be reused.
    unsafe { asm!("mov {}, sp", out(reg) pointer, options(pure, nomem, nostack, preserves_flags)) }
    pointer
}

#[inline(always)]
pub(super) fn frame_and_stack_pointer() -> (usize, usize) {
    let (frame, stack);
    // SAFETY: it only copies registers.
    unsafe {
        asm!("mov {}, x29", "mov {}, sp", out(reg) frame, out(reg) stack, options(nomem, nostack, preserves_flags));
    }
    (frame, stack)
}

/// Only the kernel can tell whether the CPU has the `rndr` register, and reading one that it lacks ends
/// the process.
#[cfg(feature = "getrandom")]
pub(crate) fn entropy() -> Result<u64, &'static str> {
    Err("a program on AArch64 cannot reach the CPU's generator of random numbers")
}

core::arch::global_asm!(include_str!("aarch64_memory.s"));

/// Orders accesses to memory and to devices.
#[inline(always)]
pub(crate) fn device_barrier() {
    // SAFETY: it only waits.
    unsafe { core::arch::asm!("dmb osh", options(nostack, preserves_flags)) }
}
