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
                asm!(
                    "syscall",
                    inlateout("rax") number => status,
                    $(inlateout($register) all[$slot],)*
                    lateout("rcx") _,
                    lateout("r11") _,
                    options(nostack),
                )
            }
        };
    }
    // Each register that a call names costs an instruction or two, so short calls name few.
    match N {
        0 | 1 => enter!("rdi" = 0),
        2 => enter!("rdi" = 0, "rsi" = 1),
        3 => enter!("rdi" = 0, "rsi" = 1, "rdx" = 2),
        4 | 5 => enter!("rdi" = 0, "rsi" = 1, "rdx" = 2, "r10" = 3, "r8" = 4),
        _ => enter!(
            "rdi" = 0,
            "rsi" = 1,
            "rdx" = 2,
            "r10" = 3,
            "r8" = 4,
            "r9" = 5,
            "r12" = 6,
            "r13" = 7,
            "r14" = 8,
            "r15" = 9
        ),
    }
    slots.copy_from_slice(&all[..N]);
    status
}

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
