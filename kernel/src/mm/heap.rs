//! The heap, for what is made at boot and for interrupt handlers.
//!
//! First-fit takes time in proportion to the holes, with preemption off. So a small block that is
//! freed never becomes a hole: it waits in a list of its size for the next request. Only small blocks
//! come and go after boot.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{NonNull, null_mut};

use pawl_abi::Error;

use super::frame;
use crate::base::ram;
use crate::sync::SpinLock;

/// The size of the smallest block, and the alignment of every small one.
const SMALLEST: usize = 16;
/// The number of sizes of small blocks. Each is twice the one before.
const SIZES: usize = 6;

struct Heap {
    first_fit: linked_list_allocator::Heap,
    /// The free blocks of each size form a list through their first words.
    spare: [*mut u8; SIZES],
    spare_bytes: usize,
}

// SAFETY: the heap owns its free blocks.
unsafe impl Send for Heap {}

struct KernelHeap(SpinLock<Heap>);

#[global_allocator]
static HEAP: KernelHeap = {
    let first_fit = linked_list_allocator::Heap::empty();
    let heap = Heap { first_fit, spare: [null_mut(); SIZES], spare_bytes: 0 };
    KernelHeap(SpinLock::new(heap).named("heap"))
};

/// The list for a small block, and the layout of that list's blocks.
fn size_class(layout: Layout) -> Option<(usize, Layout)> {
    let size = layout.size().max(SMALLEST).next_power_of_two();
    let class = (size / SMALLEST).ilog2() as usize;
    let block = Layout::from_size_align(size, SMALLEST).ok()?;
    (class < SIZES && layout.align() <= SMALLEST).then_some((class, block))
}

// SAFETY: the first-fit heap keeps the contract, and a spare block is one of its blocks that is unused.
unsafe impl GlobalAlloc for KernelHeap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (class, mut heap) = (size_class(layout), self.0.lock());
        if let Some((class, layout)) = class
            && let Some(block) = NonNull::new(heap.spare[class])
        {
            // SAFETY: `dealloc` left the link there.
            heap.spare[class] = unsafe { block.cast::<*mut u8>().read() };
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
            block.cast::<*mut u8>().write(heap.spare[class]);
            heap.spare[class] = block;
            heap.spare_bytes += layout.size();
        }
    }
}

pub(super) fn init() -> Result<(), Error> {
    // The smallest size holds the largest manifest and MADT.
    let size = (ram::total() / 64).clamp(2 << 20, 16 << 20);
    let start = frame::allocate_forever(size)?;
    // SAFETY: the memory is the heap's for ever.
    unsafe { HEAP.0.lock().first_fit.init(start.as_ptr(), size) };
    Ok(())
}

/// The size of the heap, and what is free in it, in bytes.
pub fn heap_usage() -> (usize, usize) {
    let heap = HEAP.0.lock();
    (heap.first_fit.size(), heap.first_fit.free() + heap.spare_bytes)
}
