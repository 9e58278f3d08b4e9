//! Memory that several address spaces can map.

use core::ops::Range;

use pawl_abi::Error;
use pawl_abi::syscall::PAGE_SIZE;

use super::{Account, PhysAddr, Ref, frame, overlaps_ram, space};
use crate::arch::board::is_kernel_device;

const PER_INDEX: usize = PAGE_SIZE / size_of::<u64>() - 1;

/// A page that lists frames. Unused places, and the link of the last index, are zero.
#[repr(C)]
struct Index {
    frames: [u64; PER_INDEX],
    next: u64,
}

/// Zeroed RAM, or a device's registers. Dropping it takes time in proportion to its size.
pub enum Memory {
    Ram { first_index: u64, size: usize, account: &'static Account },
    Device(Range<u64>),
}

impl Memory {
    pub fn new(size: u64, account: &'static Account) -> Result<Ref<Self>, Error> {
        let size = space::round_size(size)?;
        account.check(size)?;
        let mut memory = Self::Ram { first_index: 0, size, account };
        let Self::Ram { first_index: link, .. } = &mut memory else { unreachable!() };
        let (mut link, mut pages) = (link, size / PAGE_SIZE);
        while pages > 0 {
            *link = frame::allocate_zeroed(account)?.get();
            // SAFETY: the frame is new, and zeros are a valid index.
            let index = unsafe { &mut *PhysAddr::new(*link).as_ptr::<Index>() };
            for place in index.frames.iter_mut().take(pages) {
                *place = frame::allocate_zeroed(account)?.get();
            }
            (link, pages) = (&mut index.next, pages.saturating_sub(PER_INDEX));
        }
        Ref::new(memory, account)
    }

    /// Refuses addresses that are RAM, or that the kernel drives itself.
    pub fn device(address: u64, size: u64, account: &'static Account) -> Result<Ref<Self>, Error> {
        let end = address.checked_add(space::round_size(size)? as u64);
        let range = address
            ..end
                .filter(|_| address.is_multiple_of(PAGE_SIZE as u64))
                .ok_or(Error::InvalidArgument)?;
        if overlaps_ram(&range) || is_kernel_device(&range) {
            return Err(Error::Denied);
        }
        Ref::new(Self::Device(range), account)
    }

    pub fn size(&self) -> usize {
        match self {
            Self::Ram { size, .. } => *size,
            Self::Device(range) => (range.end - range.start) as usize,
        }
    }

    fn indexes(&self) -> impl Iterator<Item = &Index> {
        // SAFETY: a link that is not zero names an index, which lasts as long as the memory.
        let follow =
            |link: u64| (link != 0).then(|| unsafe { &*PhysAddr::new(link).as_ptr::<Index>() });
        let first = if let Self::Ram { first_index, .. } = self { *first_index } else { 0 };
        // It reads each link before it yields the index, which may then be freed.
        core::iter::successors(follow(first), move |index| follow(index.next))
    }

    /// Its pages, in order.
    pub(super) fn frames(&self) -> impl Iterator<Item = PhysAddr> {
        let device = if let Self::Device(range) = self { range.clone() } else { 0..0 };
        self.indexes().flat_map(Index::frames).chain(device.step_by(PAGE_SIZE).map(PhysAddr::new))
    }
}

impl Index {
    fn frames(&self) -> impl Iterator<Item = PhysAddr> {
        self.frames.iter().take_while(|&&frame| frame != 0).map(|&frame| PhysAddr::new(frame))
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        let Self::Ram { account, .. } = *self else { return };
        for index in self.indexes() {
            // SAFETY: a mapping would hold a reference.
            index
                .frames()
                .chain([PhysAddr::of(index)])
                .for_each(|frame| unsafe { frame::free(frame, account) });
        }
    }
}
