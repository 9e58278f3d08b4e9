//! A list of frames that does not write to them, so that they can hold shared memory.
//!
//! The list keeps the frames' addresses in extra frames, called indexes. The frame allocator accepts
//! a whole list in one step, so freeing shared memory takes constant time whatever its size.

use pawl_abi::syscall::PAGE_SIZE;

use super::frame::{Frame, FrameBox};
use crate::base::PhysAddr;

const PER_INDEX: usize = PAGE_SIZE / size_of::<usize>() - 2;

struct Index {
    next: Option<FrameBox<Index>>,
    /// How many entries at the start of `frames` are filled.
    count: usize,
    frames: [Option<Frame>; PER_INDEX],
}

const _: () = assert!(size_of::<Index>() == PAGE_SIZE);

/// Owns its frames and its indexes. Dropping the list leaks them.
pub struct FrameList {
    first: Option<FrameBox<Index>>,
    /// The number of frames, indexes included.
    count: usize,
}

impl FrameList {
    pub const fn new() -> Self {
        Self { first: None, count: 0 }
    }

    /// The memory that the list owns, indexes included.
    pub fn bytes(&self) -> usize {
        self.count * PAGE_SIZE
    }

    /// Adds a frame. Returns `false` if the list needed the frame for a new index.
    pub(super) fn push(&mut self, frame: Frame) -> bool {
        self.count += 1;
        if let Some(index) = self.first.as_deref_mut().filter(|index| index.count < PER_INDEX) {
            index.frames[index.count] = Some(frame);
            index.count += 1;
            return true;
        }
        const EMPTY: Index = Index { next: None, count: 0, frames: [const { None }; PER_INDEX] };
        let mut index = FrameBox::new(frame, EMPTY);
        index.next = self.first.take();
        self.first = Some(index);
        false
    }

    /// Removes a frame. Once an index is empty, its own frame is the next to be returned.
    pub(super) fn pop(&mut self) -> Option<Frame> {
        let index = self.first.as_deref_mut()?;
        self.count -= 1;
        if index.count == 0 {
            let next = index.next.take();
            return core::mem::replace(&mut self.first, next).map(FrameBox::into_frame);
        }
        index.count -= 1;
        index.frames[index.count].take()
    }

    /// The frames other than the indexes. Their order stays the same until the list changes.
    pub fn iter(&self) -> impl Iterator<Item = PhysAddr> {
        core::iter::successors(self.first.as_deref(), |index| index.next.as_deref())
            .flat_map(|index| index.frames[..index.count].iter().flatten().map(Frame::address))
    }
}
