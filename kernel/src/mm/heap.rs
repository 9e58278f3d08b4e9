//! The heap. First-fit takes time in proportion to the holes, so no real-time path uses it.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{NonNull, null_mut};

use linked_list_allocator::Heap;
use pawl_abi::Error;

use super::frame;
use crate::sync::SpinLock;

struct KernelHeap(SpinLock<Heap>);

#[global_allocator]
static HEAP: KernelHeap = KernelHeap(SpinLock::new(Heap::empty()).named("heap"));

// SAFETY: `Heap` keeps the contract, and the lock gives it to one caller at a time.
unsafe impl GlobalAlloc for KernelHeap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.0.lock().allocate_first_fit(layout).map_or(null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller got the pointer from `alloc`, with this layout.
        unsafe { self.0.lock().deallocate(NonNull::new_unchecked(pointer), layout) };
    }
}

pub(super) fn init() -> Result<(), Error> {
    // The smallest size holds the largest manifest and MADT.
    let size = (frame::total() / 64).clamp(2 << 20, 16 << 20);
    let start = frame::allocate_forever(size)?;
    // SAFETY: the memory is the heap's for ever.
    unsafe { HEAP.0.lock().init(start.as_ptr(), size) };
    Ok(())
}

/// The size of the heap, and what is free in it, in bytes.
pub fn heap_usage() -> (usize, usize) {
    let heap = HEAP.0.lock();
    (heap.size(), heap.free())
}
