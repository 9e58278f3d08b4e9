//! Threads' stacks. One of the default size is kept for the next thread, which spares a program
//! that spawns and joins in turn from zeroing its pages and shooting down TLBs each time.

use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicPtr, Ordering};

use crate::{Result, memory};

pub(super) const DEFAULT_SIZE: usize = 64 << 10;

static SPARE: AtomicPtr<u8> = AtomicPtr::new(ptr::null_mut());

#[derive(Clone, Copy)]
pub(super) struct Stack {
    pub(super) start: NonNull<u8>,
    size: usize,
}

impl Stack {
    /// A stack of `size` bytes, a multiple of the page size, that ends where its span does.
    #[inline]
    pub(super) fn new(size: usize) -> Result<Self> {
        let start = match swap_spare(size, ptr::null_mut()) {
            Some(spare) => spare,
            None => memory::allocate(size, true)?,
        };
        Ok(Self { start, size })
    }

    /// # Safety
    /// Nothing may use the stack afterwards.
    #[inline]
    pub(super) unsafe fn free(self) {
        if let Some(unwanted) = swap_spare(self.size, self.start.as_ptr()) {
            // SAFETY: it is this stack, or one that was freed before it.
            unsafe { memory::unmap(unwanted) }
        }
    }
}

/// Exchanges `stack` for the spare one if `size` is the default. Otherwise gives it back.
#[inline]
fn swap_spare(size: usize, stack: *mut u8) -> Option<NonNull<u8>> {
    NonNull::new(if size == DEFAULT_SIZE { SPARE.swap(stack, Ordering::SeqCst) } else { stack })
}
