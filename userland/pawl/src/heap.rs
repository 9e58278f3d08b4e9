//! The heap. Small blocks come in constant time from pools, which grow on demand and never shrink.
//! A large block is a mapping of its own, so freeing it gives the memory back to the quota.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

use pawl_abi::syscall::PAGE_SIZE;
use rlsf::Tlsf;

use crate::memory::{allocate, unmap};
use crate::sync::Mutex;

/// The size from which a block is large.
const LARGE: usize = 128 << 10;
/// The least by which the pools grow.
const GROWTH: usize = 32 << 10;

struct Heap(Mutex<Tlsf<'static, u16, u16, 16, 16>>);

#[global_allocator]
static HEAP: Heap = Heap(Mutex::new(Tlsf::new()));

fn is_large(layout: Layout) -> bool {
    layout.size() >= LARGE && layout.align() <= PAGE_SIZE
}

impl Heap {
    fn allocate_small(&self, layout: Layout) -> Option<NonNull<u8>> {
        if let Some(block) = self.0.lock().allocate(layout) {
            return Some(block);
        }
        // A search rounds the request up to its size class, which adds less than an eighth.
        let padded = layout.size().checked_add(layout.align())?;
        let size = padded.checked_add(padded / 8 + PAGE_SIZE)?.max(GROWTH);
        if size > 8 * LARGE {
            return None;
        }
        // Mapping takes long, so other threads may use the heap meanwhile.
        let pool = NonNull::slice_from_raw_parts(allocate(size, false).ok()?, size);
        let mut pools = self.0.lock();
        // SAFETY: the memory is new, and stays mapped for good.
        unsafe { pools.insert_free_block_ptr(pool) };
        pools.allocate(layout)
    }
}

// SAFETY: a block is either a new mapping or one from the pools, and its layout tells which.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let block = if is_large(layout) {
            allocate(layout.size(), false).ok()
        } else {
            self.allocate_small(layout)
        };
        block.map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: `alloc` returned the block for this layout, and the caller is done with it.
        unsafe {
            let block = NonNull::new_unchecked(block);
            if is_large(layout) {
                unmap(block);
            } else {
                self.0.lock().deallocate(block, layout.align());
            }
        }
    }
}
