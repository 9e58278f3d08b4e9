//! The chain of frame pointers. Each frame begins with its caller's, and then its return address.

use core::arch::asm;

use pawl_abi::syscall::STACK_SPAN;

/// The return address of the calling function, and those of its callers.
#[inline(always)]
pub(crate) fn return_addresses() -> impl Iterator<Item = usize> {
    let (mut frame, mut floor): (usize, usize);
    // SAFETY: it only copies registers.
    unsafe {
        asm!(
            "mov {}, rbp", "mov {}, rsp", out(reg) frame, out(reg) floor,
            options(nomem, nostack, preserves_flags),
        );
    }
    let last = (floor | (STACK_SPAN - 1)) - size_of::<[usize; 2]>();
    core::iter::from_fn(move || {
        // Code without frame pointers, such as C, may have left anything in the register.
        if !(floor..=last).contains(&frame) || !frame.is_multiple_of(align_of::<usize>()) {
            return None;
        }
        // SAFETY: a stack is mapped from its pointer to the end of its span.
        let [outer, address] =
            unsafe { core::ptr::with_exposed_provenance::<[usize; 2]>(frame).read_volatile() };
        (floor, frame) = (frame + 1, outer);
        Some(address).filter(|&address| address != 0)
    })
}
