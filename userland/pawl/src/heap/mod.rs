//! The heap. Small blocks come in constant time from pools, which are mapped on demand and unmapped
//! once they are empty. A large block is a mapping of its own.
//!
//! The lock is held for one step of the [`Pools`] at a time, and never across a system call.

#![cfg_attr(not(pawl_guest), allow(dead_code, reason = "a host has a heap of its own"))]

mod pools;
mod recent;

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

use pawl_abi::syscall::PAGE_SIZE;
use pools::Pools;
use recent::Recent;

use crate::memory::{allocate, allocate_aligned, unmap};
use crate::sync::Monitor;
use crate::{Error, Result, process};

/// The size or alignment from which a block is large.
const LARGE: usize = 128 << 10;

struct Heap(Monitor<Pools>);

#[cfg_attr(pawl_guest, global_allocator)]
static HEAP: Heap = Heap(Monitor::new(Pools::new()));

static RECENT: Recent = Recent::new();

fn is_large(layout: Layout) -> bool {
    layout.size() >= LARGE || layout.align() >= LARGE
}

/// Asks the kernel for `size` bytes with `request`. If it refuses, and the empty pools that the heap
/// keeps may be what is missing, it gives those back and asks again.
#[inline]
pub(crate) fn making_room<T>(size: usize, request: impl Fn() -> Result<T>) -> Result<T> {
    match request() {
        Err(Error::QuotaExceeded | Error::OutOfMemory) if release_spare_pools(size) => request(),
        outcome => outcome,
    }
}

#[cold]
fn release_spare_pools(wanted: usize) -> bool {
    // SAFETY: they are small blocks that have been freed.
    let has_unmapped =
        RECENT.drain().fold(false, |any, block| any | unsafe { HEAP.free_small(block) });
    let spare = HEAP.0.lock().spare_bytes();
    if spare == 0 {
        return has_unmapped;
    }
    // Each pool also has a page table, which is less than the pool itself.
    let me = process::info();
    if wanted as u64 > me.memory_quota.saturating_sub(me.memory_used) + 2 * spare as u64 {
        return has_unmapped;
    }
    for _ in 0..pools::MAX_SPARES {
        let Some(pool) = HEAP.0.lock().take_spare() else { break };
        // SAFETY: the pool has no blocks, and is no longer the heap's.
        unsafe { unmap(pool) };
    }
    true
}

impl Heap {
    fn allocate_small(&self, layout: Layout) -> Option<NonNull<u8>> {
        if let Some(block) = self.0.lock().allocate(layout) {
            return Some(block);
        }
        let size = pools::size_for(layout);
        let pool = allocate(size, false).ok()?;
        // SAFETY: the memory is new.
        Some(unsafe { self.0.lock().allocate_in_new_pool(pool, size, layout) })
    }

    #[inline(never)]
    fn allocate(&self, layout: Layout) -> Option<NonNull<u8>> {
        if !is_large(layout) {
            self.allocate_small(layout)
        } else if layout.align() <= PAGE_SIZE {
            allocate(layout.size(), false).ok()
        } else {
            allocate_aligned(layout).ok()
        }
    }

    /// Returns whether that has given a pool back to the kernel.
    ///
    /// # Safety
    /// The block must come from the pools, and not be used any more.
    #[inline(never)]
    unsafe fn free_small(&self, block: NonNull<u8>) -> bool {
        // SAFETY: the caller's promise, and a pool that comes back is empty.
        unsafe {
            let pool = self.0.lock().free(block);
            pool.map(|pool| unmap(pool)).is_some()
        }
    }
}

// SAFETY: a block is either a new mapping or one from the pools, and its layout tells which.
unsafe impl GlobalAlloc for Heap {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let block = RECENT.take(layout).or_else(|| self.allocate(layout));
        block.map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: `alloc` returned the block for this layout, and the caller is done with it.
        unsafe {
            let block = NonNull::new_unchecked(block);
            if is_large(layout) {
                unmap(block);
            } else if let Some(unused) = RECENT.put(block, layout) {
                self.free_small(unused);
            }
        }
    }
}
