//! Memory that several address spaces can map.

use core::ops::Range;

use pawl_abi::Error;
use pawl_abi::syscall::PAGE_SIZE;

use super::frame_list::FrameList;
use super::{Account, Ref, frame, space};
use crate::arch::board::is_kernel_device;
use crate::base::{PhysAddr, ram};

/// Zeroed RAM, or a device's registers. Dropping it takes constant time, because the process that
/// drops the last reference may not be the one that chose the size.
pub enum Memory {
    Ram { frames: FrameList, size: usize, account: &'static Account },
    Device(Range<u64>),
}

impl Memory {
    pub fn new(size: u64, account: &'static Account) -> Result<Ref<Self>, Error> {
        let size = space::round_size(size)?;
        account.check(size)?;
        let mut memory = Self::Ram { frames: FrameList::new(), size, account };
        let Self::Ram { frames, .. } = &mut memory else { unreachable!() };
        let mut missing = size / PAGE_SIZE;
        while missing > 0 {
            space::stop_if_killed()?;
            missing -= usize::from(frames.push(frame::allocate_zeroed(account)?));
        }
        Ref::new(memory, account)
    }

    /// A device's registers. Refuses addresses in RAM, and those of devices that the kernel drives.
    pub fn device(address: u64, size: u64, account: &'static Account) -> Result<Ref<Self>, Error> {
        let end = address.checked_add(space::round_size(size)? as u64);
        let range = address
            ..end
                .filter(|_| address.is_multiple_of(PAGE_SIZE as u64))
                .ok_or(Error::InvalidArgument)?;
        if ram::overlaps(&range) || is_kernel_device(&range) {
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

    /// The frame of each page, in order.
    pub(super) fn frames(&self) -> impl Iterator<Item = PhysAddr> {
        let (ram, device) = match self {
            Self::Ram { frames, .. } => (Some(frames), 0..0),
            Self::Device(range) => (None, range.clone()),
        };
        let device = device.step_by(PAGE_SIZE).map(PhysAddr::new);
        ram.into_iter().flat_map(FrameList::iter).chain(device)
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        if let Self::Ram { frames, account, .. } = self {
            // Every mapping holds a reference, so the frames are no longer mapped anywhere.
            frame::free_all(core::mem::replace(frames, FrameList::new()), account);
        }
    }
}
