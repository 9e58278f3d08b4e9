//! The chain of frame pointers. Each frame has a record of its caller's frame pointer, and then of its
//! return address.

use pawl_abi::syscall::STACK_SPAN;

use super::port::{RECORD_BELOW_FRAME, frame_and_stack_pointer};

/// The return address of the calling function, and those of its callers.
#[inline(always)]
pub(crate) fn return_addresses() -> impl Iterator<Item = usize> {
    let (mut frame, mut floor) = frame_and_stack_pointer();
    let last = (floor | (STACK_SPAN - 1)) - size_of::<[usize; 2]>();
    core::iter::from_fn(move || {
        let record = frame.wrapping_sub(RECORD_BELOW_FRAME);
        // Code without frame pointers, such as C, may have left anything in the register.
        if !(floor..=last).contains(&record) || !record.is_multiple_of(align_of::<usize>()) {
            return None;
        }
        // SAFETY: a stack is mapped from its pointer to the end of its span.
        let [outer, address] =
            unsafe { core::ptr::with_exposed_provenance::<[usize; 2]>(record).read_volatile() };
        (floor, frame) = (record + 1, outer);
        Some(address).filter(|&address| address != 0)
    })
}
