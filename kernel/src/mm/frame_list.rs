//! A list of frames that leaves their contents alone. Two lists are joined in constant time, so the
//! frame allocator takes back any amount of shared memory in one step.

use core::ptr::NonNull;

use pawl_abi::syscall::PAGE_SIZE;

use crate::base::PhysAddr;

const PER_INDEX: usize = PAGE_SIZE / size_of::<usize>() - 2;

/// A frame that lists others. It belongs to the list too.
struct Index {
    next: Option<NonNull<Index>>,
    count: usize,
    frames: [PhysAddr; PER_INDEX],
}

const _: () = assert!(size_of::<Index>() == PAGE_SIZE);

/// Dropping it leaks the frames.
pub struct FrameList {
    first: Option<NonNull<Index>>,
    /// Meaningless while the list is empty.
    last: NonNull<Index>,
    /// The frames, indexes included.
    count: usize,
}

// SAFETY: the list owns its indexes.
unsafe impl Send for FrameList {}
// SAFETY: a shared reference only reads them.
unsafe impl Sync for FrameList {}

impl FrameList {
    pub const fn new() -> Self {
        Self { first: None, last: NonNull::dangling(), count: 0 }
    }

    /// The memory that it holds, indexes included.
    pub fn bytes(&self) -> usize {
        self.count * PAGE_SIZE
    }

    /// Adds a zeroed frame, and returns `false` if that was used up as an index.
    ///
    /// # Safety
    /// The frame must be the caller's to give.
    pub unsafe fn push(&mut self, frame: PhysAddr) -> bool {
        self.count += 1;
        // SAFETY: the list owns its indexes.
        let first = self.first.map(|mut first| unsafe { first.as_mut() });
        if let Some(index) = first.filter(|index| index.count < PER_INDEX) {
            index.frames[index.count] = frame;
            index.count += 1;
            return true;
        }
        let mut index = NonNull::new(frame.as_ptr::<Index>()).expect("the direct map is not at 0");
        // SAFETY: the caller's promise, and zeros are an empty index.
        unsafe { index.as_mut().next = self.first };
        if self.first.replace(index).is_none() {
            self.last = index;
        }
        false
    }

    /// Takes out a frame, which may be an index that lists no more.
    pub fn pop(&mut self) -> Option<PhysAddr> {
        // SAFETY: the list owns its indexes.
        let index = unsafe { self.first?.as_mut() };
        self.count -= 1;
        if index.count == 0 {
            self.first = index.next;
            return Some(PhysAddr::of(index));
        }
        index.count -= 1;
        Some(index.frames[index.count])
    }

    /// Takes over all the frames of `other`.
    pub fn join(&mut self, mut other: Self) {
        let Some(first) = other.first else { return };
        // SAFETY: `other` is not empty, and owns its indexes.
        unsafe { other.last.as_mut().next = self.first };
        if self.first.replace(first).is_none() {
            self.last = other.last;
        }
        self.count += other.count;
    }

    /// The frames that are no indexes, in an order that stays the same until the list changes.
    pub fn iter(&self) -> impl Iterator<Item = PhysAddr> {
        // SAFETY: the list owns its indexes.
        let follow = |link: Option<NonNull<Index>>| link.map(|index| unsafe { index.as_ref() });
        core::iter::successors(follow(self.first), move |index| follow(index.next))
            .flat_map(|index| index.frames[..index.count].iter().copied())
    }
}
