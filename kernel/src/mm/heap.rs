//! The heap, which holds interrupt handlers and what is allocated at boot.
//!
//! A first-fit allocator searches its holes with preemption off, so the number of holes must stay
//! small. A small block that is freed therefore never becomes a hole. It goes to a free list for its
//! size, and serves the next request of that size. After boot, only small blocks are allocated or freed.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{NonNull, null_mut};

use pawl_abi::Error;

use super::frame;
use super::free_list::FreeList;
use crate::base::ram;
use crate::sync::SpinLock;

/// The size of the smallest block, and the alignment of every small one.
const SMALLEST: usize = 16;
/// The number of sizes of small blocks. Each is twice the one before.
const SIZES: usize = 6;

struct Heap {
    first_fit: linked_list_allocator::Heap,
    /// The small blocks that have been freed, by size.
    spare: [FreeList; SIZES],
    spare_bytes: usize,
}

struct KernelHeap(SpinLock<Heap>);

#[global_allocator]
static HEAP: KernelHeap = {
    let first_fit = linked_list_allocator::Heap::empty();
    let heap = Heap { first_fit, spare: [FreeList::EMPTY; SIZES], spare_bytes: 0 };
    KernelHeap(SpinLock::new(heap).named("heap"))
};

/// For a small block, returns the index of its free list and the layout of the blocks in that list.
fn size_class(layout: Layout) -> Option<(usize, Layout)> {
    let size = layout.size().max(SMALLEST).next_power_of_two();
    let class = (size / SMALLEST).ilog2() as usize;
    let block = Layout::from_size_align(size, SMALLEST).ok()?;
    (class < SIZES && layout.align() <= SMALLEST).then_some((class, block))
}

// SAFETY: the first-fit heap keeps the contract, and a spare block is an unused block of that heap.
unsafe impl GlobalAlloc for KernelHeap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (class, mut heap) = (size_class(layout), self.0.lock());
        if let Some((class, layout)) = class
            && let Some(block) = heap.spare[class].pop()
        {
            heap.spare_bytes -= layout.size();
            return block.as_ptr();
        }
        let layout = class.map_or(layout, |(_, layout)| layout);
        heap.first_fit.allocate_first_fit(layout).map_or(null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let (class, mut heap) = (size_class(layout), self.0.lock());
        // SAFETY: the caller got the block from `alloc`, with this layout, and is done with it.
        unsafe {
            let Some((class, layout)) = class else {
                return heap.first_fit.deallocate(NonNull::new_unchecked(block), layout);
            };
            heap.spare[class].push(&mut *block.cast());
            heap.spare_bytes += layout.size();
        }
    }
}

pub(super) fn init() -> Result<(), Error> {
    // Even the smallest heap has room for the largest manifest and MADT.
    let size = (ram::total() / 64).clamp(2 << 20, 16 << 20);
    let memory = frame::allocate_forever(size)?;
    HEAP.0.lock().first_fit.init_from_slice(memory);
    Ok(())
}

/// The size of the heap, and how much of it is free, in bytes.
pub fn heap_usage() -> (usize, usize) {
    let heap = HEAP.0.lock();
    (heap.first_fit.size(), heap.first_fit.free() + heap.spare_bytes)
}
