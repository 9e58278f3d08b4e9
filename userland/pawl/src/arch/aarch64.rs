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

// `memcpy`, in place of the compiler's own, which moves one word in each round of its loop.
core::arch::global_asm!(
    ".pushsection .text.pawl_memcpy, \"ax\"",
    ".balign 4",
    ".globl memcpy",
    "memcpy:",
    "    mov x5, x0",
    "    subs x2, x2, 64; b.lo 3f",
    "2:  .rept 4; ldp x3, x4, [x1], 16; stp x3, x4, [x5], 16; .endr",
    "    subs x2, x2, 64; b.hs 2b",
    "3:  adds x2, x2, 64 - 8; b.lo 5f",
    "4:  ldr x3, [x1], 8; str x3, [x5], 8; subs x2, x2, 8; b.hs 4b",
    "5:  adds x2, x2, 8; b.eq 7f",
    "6:  ldrb w3, [x1], 1; strb w3, [x5], 1; subs x2, x2, 1; b.ne 6b",
    "7:  ret",
    ".popsection",
);
