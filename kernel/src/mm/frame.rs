//! Physical pages.
//!
//! Freed frames form a list through their first words. The others are taken from the memory map as
//! they are needed, so a large machine boots without touching its memory.

use core::ops::Range;

use pawl_abi::Error;
use pawl_abi::syscall::PAGE_SIZE;
use spin::Once;

use super::{Account, PhysAddr, Ranges};
use crate::boot::BootInfo;
use crate::sync::SpinLock;

/// Ends a list. It is no frame, since the port keeps the lowest memory.
const END: PhysAddr = PhysAddr::new(0);

struct Frames {
    freed: PhysAddr,
    untouched: Ranges,
    free_bytes: usize,
}

static FRAMES: SpinLock<Frames> =
    SpinLock::new(Frames { freed: END, untouched: Ranges::new(), free_bytes: 0 }).named("frames");
static RAM: Once<Ranges> = Once::new();

fn bytes_in(ranges: &Ranges) -> usize {
    ranges.iter().map(|range| (range.end - range.start) as usize).sum()
}

pub(crate) fn init(info: &BootInfo) {
    let mut untouched = RAM.call_once(|| info.ram.clone()).clone();
    let kept = [0..PAGE_SIZE as u64, info.image.clone()];
    kept.iter().chain(&info.occupied).for_each(|range| untouched.remove(range.clone()));
    *FRAMES.lock_irq() = Frames { freed: END, free_bytes: bytes_in(&untouched), untouched };
}

/// The bytes of RAM.
pub fn total() -> usize {
    RAM.get().map_or(0, bytes_in)
}

/// The bytes that can still be allocated.
pub fn free_bytes() -> usize {
    FRAMES.lock_irq().free_bytes
}

/// Whether any of these physical addresses is RAM.
pub fn overlaps_ram(range: &Range<u64>) -> bool {
    RAM.get()
        .is_some_and(|ram| ram.iter().any(|ram| ram.start < range.end && range.start < ram.end))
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
    let frame = frames.freed;
    if frame == END {
        return frames.take_untouched(PAGE_SIZE);
    }
    // SAFETY: `give_back` left the link there.
    frames.freed = unsafe { frame.as_ptr::<PhysAddr>().read() };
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
