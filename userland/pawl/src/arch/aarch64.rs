//! System calls on AArch64.

use core::arch::asm;

use pawl_abi::syscall::SLOTS;

pub(super) const RECORD_BELOW_FRAME: usize = 0;

/// Enters the kernel.
///
/// # Safety
/// The call must leave the program's memory valid, and have no results beyond slot `N - 1`.
#[inline(always)]
pub(crate) unsafe fn syscall<const N: usize>(number: u64, slots: &mut [u64; N]) -> u64 {
    let mut all = [0; SLOTS];
    all[..N].copy_from_slice(slots);
    let status;
    macro_rules! enter {
        ($($register:tt = $slot:literal),*) => {
            // SAFETY: the kernel changes only these registers; the caller answers for the rest.
            unsafe {
                asm!("svc 0", inlateout("x10") number => status, $(inlateout($register) all[$slot],)* options(nostack))
            }
        };
    }
    match N {
        0 | 1 => enter!("x0" = 0),
        2 => enter!("x0" = 0, "x1" = 1),
        3 => enter!("x0" = 0, "x1" = 1, "x2" = 2),
        4 | 5 => enter!("x0" = 0, "x1" = 1, "x2" = 2, "x3" = 3, "x4" = 4),
        _ => enter!(
            "x0" = 0,
            "x1" = 1,
            "x2" = 2,
            "x3" = 3,
            "x4" = 4,
            "x5" = 5,
            "x6" = 6,
            "x7" = 7,
            "x8" = 8,
            "x9" = 9
        ),
    }
    slots.copy_from_slice(&all[..N]);
    status
}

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
