//! The allocator of frames, which are pages of physical memory. Every operation takes constant time.
//!
//! Free frames come from two places. Frames that have been freed form a stack of batches, which is
//! stored in those frames themselves. A batch is a single frame, or all the frames of one piece of
//! shared memory. When the stack is empty, frames are cut from the boot loader's memory map, so a large
//! machine boots without touching its memory.

use core::mem::MaybeUninit;
use core::num::NonZeroU64;
use core::ops::{Deref, DerefMut};

use pawl_abi::Error;
use pawl_abi::syscall::PAGE_SIZE;

use super::Account;
use super::frame_list::FrameList;
use crate::base::{BootInfo, FrameSource, PhysAddr, Ranges};
use crate::sync::SpinLock;

/// The sole ownership of one frame: nothing else uses or maps it.
///
/// A frame does not record which account pays for it, so dropping it leaks it. Pass it to [`free`].
#[must_use = "dropping a frame leaks it"]
pub(super) struct Frame(NonZeroU64);

impl Frame {
    /// The allocator must own the frame at `address`.
    fn at(address: PhysAddr) -> Self {
        Self(NonZeroU64::new(address.get()).expect("frame 0 is never allocated"))
    }

    /// Takes back the ownership that [`into_raw`](Self::into_raw) or [`into_slots`](Self::into_slots)
    /// gave up.
    ///
    /// # Safety
    /// The frame must no longer be used, mapped, or cached in any TLB.
    pub unsafe fn from_raw(address: PhysAddr) -> Self {
        Self::at(address)
    }

    /// Gives up the ownership, as when a page table takes it over.
    pub fn into_raw(self) -> PhysAddr {
        self.address()
    }

    pub fn address(&self) -> PhysAddr {
        PhysAddr::new(self.0.get())
    }

    /// Fills the frame with zeros, and returns its bytes.
    #[inline(never)]
    pub fn zero(&mut self) -> &mut [u8; PAGE_SIZE] {
        let bytes = self.address().as_ptr::<[u8; PAGE_SIZE]>();
        // SAFETY: the frame is borrowed exclusively, and the write initializes all of it.
        unsafe {
            bytes.write_bytes(0, 1);
            &mut *bytes
        }
    }

    /// Turns the frame into room for as many values of `T` as fit.
    pub fn into_slots<T>(self) -> &'static mut [MaybeUninit<T>] {
        slots(self.into_raw(), PAGE_SIZE)
    }
}

/// The allocator must own the `bytes` from `start` on, and be giving them away.
fn slots<T>(start: PhysAddr, bytes: usize) -> &'static mut [MaybeUninit<T>] {
    const { assert!(size_of::<T>() <= PAGE_SIZE) };
    // SAFETY: the memory has no other owner, and a frame is aligned for any type that fits in it.
    unsafe { core::slice::from_raw_parts_mut(start.as_ptr(), bytes / size_of::<T>()) }
}

/// Like a `Box` whose value has a frame to itself. The value is never dropped.
pub(super) struct FrameBox<T: 'static>(&'static mut T);

impl<T> FrameBox<T> {
    #[inline]
    pub fn new(frame: Frame, value: T) -> Self {
        Self(frame.into_slots()[0].write(value))
    }

    /// Forgets the value, and returns its frame.
    pub fn into_frame(self) -> Frame {
        Frame::at(PhysAddr::of::<T>(self.0))
    }
}

impl<T> Deref for FrameBox<T> {
    type Target = T;
    fn deref(&self) -> &T {
        self.0
    }
}

impl<T> DerefMut for FrameBox<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0
    }
}

/// Frames that were freed together: the one that holds this header, and `others`.
struct Batch {
    others: FrameList,
    next: Option<FrameBox<Batch>>,
}

struct Allocator {
    freed: Option<FrameBox<Batch>>,
    never_used: Ranges,
    free_bytes: usize,
}

static ALLOCATOR: SpinLock<Allocator> =
    SpinLock::new(Allocator { freed: None, never_used: Ranges::new(), free_bytes: 0 })
        .named("frames");

impl Allocator {
    fn take_never_used(&mut self, bytes: usize) -> Result<PhysAddr, Error> {
        let start = self.never_used.take(bytes as u64).ok_or(Error::OutOfMemory)?;
        self.free_bytes -= bytes;
        Ok(PhysAddr::new(start))
    }

    fn take_freed(&mut self) -> Option<Frame> {
        let batch = self.freed.as_mut()?;
        self.free_bytes -= PAGE_SIZE;
        if let Some(frame) = batch.others.pop() {
            return Some(frame);
        }
        let next = batch.next.take();
        core::mem::replace(&mut self.freed, next).map(FrameBox::into_frame)
    }

    fn add_batch(&mut self, header: Frame, others: FrameList) {
        self.free_bytes += PAGE_SIZE + others.bytes();
        self.freed = Some(FrameBox::new(header, Batch { others, next: self.freed.take() }));
    }
}

pub(crate) fn init(info: &BootInfo) {
    let mut never_used = info.ram.clone();
    let kept = [0..PAGE_SIZE as u64, info.image.clone()];
    kept.iter().chain(&info.occupied).for_each(|range| never_used.remove(range.clone()));
    let mut allocator = ALLOCATOR.lock_irq();
    (allocator.free_bytes, allocator.never_used) = (never_used.bytes(), never_used);
}

/// The bytes that can still be allocated.
pub fn free_bytes() -> usize {
    ALLOCATOR.lock_irq().free_bytes
}

/// Allocates contiguous memory that is never freed.
pub(crate) fn allocate_forever(bytes: usize) -> Result<&'static mut [MaybeUninit<u8>], Error> {
    let start = ALLOCATOR.lock_irq().take_never_used(bytes.next_multiple_of(PAGE_SIZE))?;
    Ok(slots(start, bytes))
}

/// Allocates a frame that no account pays for. The pools use this, and charge for each block instead.
pub(super) fn allocate_uncharged() -> Result<Frame, Error> {
    let mut allocator = ALLOCATOR.lock_irq();
    allocator.take_freed().map_or_else(|| allocator.take_never_used(PAGE_SIZE).map(Frame::at), Ok)
}

pub(super) fn free_uncharged(frame: Frame) {
    ALLOCATOR.lock_irq().add_batch(frame, FrameList::new());
}

/// Allocates a frame and charges it to `account`. The frame still holds its previous contents.
pub(super) fn allocate(account: &Account) -> Result<Frame, Error> {
    account.pay_for(PAGE_SIZE, allocate_uncharged)
}

pub(super) fn allocate_zeroed(account: &Account) -> Result<Frame, Error> {
    let mut frame = allocate(account)?;
    frame.zero();
    Ok(frame)
}

/// Frees a frame, and refunds the `account` that paid for it.
#[inline(never)]
pub(super) fn free(frame: Frame, account: &Account) {
    free_uncharged(frame);
    account.refund(PAGE_SIZE);
}

/// Frees any number of frames in constant time, and refunds the `account` that paid for them.
pub(super) fn free_all(mut list: FrameList, account: &Account) {
    let bytes = list.bytes();
    if let Some(header) = list.pop() {
        ALLOCATOR.lock_irq().add_batch(header, list);
        account.refund(bytes);
    }
}

impl FrameSource for Account {
    fn allocate_zeroed(&self) -> Result<PhysAddr, Error> {
        allocate_zeroed(self).map(Frame::into_raw)
    }

    unsafe fn free(&self, frame: PhysAddr) {
        free(Frame::at(frame), self);
    }
}
