//! A stack of free memory blocks, linked through the first word of each. The pools and the heap use it.

use core::mem::{MaybeUninit, take};
use core::ptr::NonNull;

use crate::base::PhysAddr;

#[derive(Default)]
pub struct FreeList(Option<&'static mut FreeList>);

impl FreeList {
    pub const EMPTY: Self = Self(None);

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Adds the block that begins with `first_word`. The block must lie in the direct map.
    pub fn push(&mut self, first_word: &'static mut MaybeUninit<Self>) {
        self.0 = Some(first_word.write(take(self)));
    }

    /// Removes the block that was added last.
    pub fn pop(&mut self) -> Option<NonNull<u8>> {
        let first_word = self.0.take()?;
        *self = take(first_word);
        // A pointer that comes from the direct map may reach the whole block, not only this word.
        NonNull::new(PhysAddr::of::<Self>(first_word).as_ptr())
    }
}
