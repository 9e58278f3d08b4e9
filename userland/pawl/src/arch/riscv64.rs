//! System calls on RISC-V.

use core::arch::asm;

pub(super) const RECORD_BELOW_FRAME: usize = 16;

define_syscall!(
    "ecall",
    "t0",
    ["a0", "a1", "a2", "a3", "a4", "a5", "a6", "a7", "t1", "t2"],
    ["t3", "t4", "t5", "t6"]
);

#[inline(always)]
pub(crate) fn stack_pointer() -> usize {
    let pointer;
    // SAFETY: it only copies a register. Any address in the stack will do, so it may be reused.
    unsafe { asm!("mv {}, sp", out(reg) pointer, options(pure, nomem, nostack, preserves_flags)) }
    pointer
}

#[inline(always)]
pub(super) fn frame_and_stack_pointer() -> (usize, usize) {
    let (frame, stack);
    // SAFETY: it only copies registers.
    unsafe {
        asm!("mv {}, s0", "mv {}, sp", out(reg) frame, out(reg) stack, options(nomem, nostack, preserves_flags));
    }
    (frame, stack)
}

/// Only the firmware can let user mode read the `seed` register.
#[cfg(feature = "getrandom")]
pub(crate) fn entropy() -> Result<u64, &'static str> {
    Err("a program on RISC-V cannot reach the CPU's generator of random numbers")
}

core::arch::global_asm!(include_str!("riscv64_memory.s"));

/// Orders accesses to memory and to devices.
#[inline(always)]
pub(crate) fn device_barrier() {
    // SAFETY: it only waits.
    unsafe { core::arch::asm!("fence iorw, iorw", options(nostack, preserves_flags)) }
}
