//! The physical memory that the boot loader has described.

use core::ops::Range;

use pawl_abi::Error;
use pawl_abi::syscall::PAGE_SIZE;
use spin::Once;

use super::{PhysAddr, Ranges};

/// What the boot loader has told the port. Addresses are physical.
pub(crate) struct BootInfo {
    pub ram: Ranges,
    /// RAM that must never be allocated: the kernel itself, and whatever else the port reserves.
    pub occupied: [Range<u64>; 2],
    /// `system.img`, or an empty range.
    pub image: Range<u64>,
}

impl BootInfo {
    pub fn new() -> Self {
        Self { ram: Ranges::new(), occupied: [0..0, 0..0], image: 0..0 }
    }

    pub fn image_pages(&self) -> Range<u64> {
        let page = PAGE_SIZE as u64;
        self.image.start / page * page..self.image.end.saturating_add(page - 1) / page * page
    }
}

static RAM: Once<Ranges> = Once::new();

pub(crate) fn init(info: &BootInfo) {
    RAM.call_once(|| info.ram.clone());
}

/// The bytes of RAM.
pub fn total() -> usize {
    RAM.get().map_or(0, Ranges::bytes)
}

/// Whether any of these physical addresses is RAM.
pub fn overlaps(range: &Range<u64>) -> bool {
    RAM.get()
        .is_some_and(|ram| ram.iter().any(|ram| ram.start < range.end && range.start < ram.end))
}

/// The allocator from which a port gets frames for page tables, and to which it returns unmapped frames.
pub trait FrameSource: Sync {
    /// A frame of zeros.
    fn allocate_zeroed(&self) -> Result<PhysAddr, Error>;

    /// Takes a frame back.
    ///
    /// # Safety
    /// The frame must have come from this source, and be neither used nor mapped any more.
    unsafe fn free(&self, frame: PhysAddr);
}
