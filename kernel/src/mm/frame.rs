//! Physical pages.
//!
//! Frames that were freed one by one form a list through their first words. Those of shared memory
//! come back together, in the list that held them. The others are taken from the memory map as they
//! are needed, so a large machine boots without touching its memory. Every step takes constant time.

use pawl_abi::Error;
use pawl_abi::syscall::PAGE_SIZE;

use super::Account;
use super::frame_list::FrameList;
use crate::base::{BootInfo, FrameSource, PhysAddr, Ranges};
use crate::sync::SpinLock;

/// Ends a list. It is no frame, since the port keeps the lowest memory.
const END: PhysAddr = PhysAddr::new(0);

struct Frames {
    freed: PhysAddr,
    freed_together: FrameList,
    untouched: Ranges,
    free_bytes: usize,
}

static FRAMES: SpinLock<Frames> = SpinLock::new(Frames {
    freed: END,
    freed_together: FrameList::new(),
    untouched: Ranges::new(),
    free_bytes: 0,
})
.named("frames");

pub(crate) fn init(info: &BootInfo) {
    let mut untouched = info.ram.clone();
    let kept = [0..PAGE_SIZE as u64, info.image.clone()];
    kept.iter().chain(&info.occupied).for_each(|range| untouched.remove(range.clone()));
    let mut frames = FRAMES.lock_irq();
    (frames.free_bytes, frames.untouched) = (untouched.bytes(), untouched);
}

/// The bytes that can still be allocated.
pub fn free_bytes() -> usize {
    FRAMES.lock_irq().free_bytes
}

/// Contiguous frames that are never freed, and hold anything.
pub(crate) fn allocate_forever(bytes: usize) -> Result<PhysAddr, Error> {
    FRAMES.lock_irq().take_untouched(bytes.next_multiple_of(PAGE_SIZE))
}

impl Frames {
    fn take_untouched(&mut self, bytes: usize) -> Result<PhysAddr, Error> {
        let start = self.untouched.take(bytes as u64).ok_or(Error::OutOfMemory)?;
        self.free_bytes -= bytes;
        Ok(PhysAddr::new(start))
    }
}

/// A frame that is charged to nobody, and holds anything.
pub(super) fn take() -> Result<PhysAddr, Error> {
    let mut frames = FRAMES.lock_irq();
    let mut frame = frames.freed;
    if frame != END {
        // SAFETY: `give_back` left the link there.
        frames.freed = unsafe { frame.as_ptr::<PhysAddr>().read() };
    } else if let Some(listed) = frames.freed_together.pop() {
        frame = listed;
    } else {
        return frames.take_untouched(PAGE_SIZE);
    }
    frames.free_bytes -= PAGE_SIZE;
    Ok(frame)
}

/// # Safety
/// The frame must come from `take`, and be neither used nor mapped any more.
pub(super) unsafe fn give_back(frame: PhysAddr) {
    let mut frames = FRAMES.lock_irq();
    // SAFETY: the caller's promise.
    unsafe { frame.as_ptr::<PhysAddr>().write(frames.freed) };
    frames.freed = frame;
    frames.free_bytes += PAGE_SIZE;
}

/// A frame that holds anything.
pub(crate) fn allocate(account: &Account) -> Result<PhysAddr, Error> {
    account.pay_for(PAGE_SIZE, take)
}

/// A frame of zeros.
#[inline(never)]
pub(crate) fn allocate_zeroed(account: &Account) -> Result<PhysAddr, Error> {
    let frame = allocate(account)?;
    // SAFETY: the frame is the caller's.
    unsafe { frame.as_ptr::<u8>().write_bytes(0, PAGE_SIZE) };
    Ok(frame)
}

/// # Safety
/// The frame must have been allocated to `account`, and be neither used nor mapped any more.
#[inline(never)]
pub(crate) unsafe fn free(frame: PhysAddr, account: &Account) {
    // SAFETY: the caller's promise.
    unsafe { give_back(frame) };
    account.refund(PAGE_SIZE);
}

impl FrameSource for Account {
    fn allocate_zeroed(&self) -> Result<PhysAddr, Error> {
        allocate_zeroed(self)
    }

    unsafe fn free(&self, frame: PhysAddr) {
        // SAFETY: the caller's promise.
        unsafe { free(frame, self) };
    }
}

/// Frees any number of frames in constant time.
///
/// # Safety
/// As for [`free`], for each of them.
pub(super) unsafe fn free_all(list: FrameList, account: &Account) {
    let bytes = list.bytes();
    let mut frames = FRAMES.lock_irq();
    frames.freed_together.join(list);
    frames.free_bytes += bytes;
    drop(frames);
    account.refund(bytes);
}
