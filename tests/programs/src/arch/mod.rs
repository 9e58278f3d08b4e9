//! What the test programs need to know about the architecture and its board.

#[cfg_attr(target_arch = "aarch64", path = "aarch64.rs")]
#[cfg_attr(target_arch = "riscv64", path = "riscv64.rs")]
#[cfg_attr(target_arch = "x86_64", path = "pc/mod.rs")]
mod port;
#[cfg(not(target_arch = "x86_64"))]
mod virt;

pub use port::*;
#[cfg(not(target_arch = "x86_64"))]
pub use virt::*;

/// Runs 1,000 instructions that do nothing.
#[inline(always)]
pub fn thousand_nops() {
    // SAFETY: they do nothing.
    unsafe { core::arch::asm!(".rept 1000", "nop", ".endr") };
}
