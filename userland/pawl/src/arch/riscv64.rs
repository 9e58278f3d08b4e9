//! System calls on RISC-V.

use core::arch::asm;

use pawl_abi::syscall::SLOTS;

pub(super) const RECORD_BELOW_FRAME: usize = 16;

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
                asm!("ecall", inlateout("t0") number => status, $(inlateout($register) all[$slot],)* options(nostack))
            }
        };
    }
    match N {
        0 | 1 => enter!("a0" = 0),
        2 => enter!("a0" = 0, "a1" = 1),
        3 => enter!("a0" = 0, "a1" = 1, "a2" = 2),
        4 | 5 => enter!("a0" = 0, "a1" = 1, "a2" = 2, "a3" = 3, "a4" = 4),
        _ => enter!(
            "a0" = 0,
            "a1" = 1,
            "a2" = 2,
            "a3" = 3,
            "a4" = 4,
            "a5" = 5,
            "a6" = 6,
            "a7" = 7,
            "t1" = 8,
            "t2" = 9
        ),
    }
    slots.copy_from_slice(&all[..N]);
    status
}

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
