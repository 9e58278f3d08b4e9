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
    Ram {
        frames: FrameList,
        size: usize,
        account: &'static Account,
    },
    Device(Range<u64>),
    /// RAM in one piece, which is set aside at boot and never freed.
    Contiguous(Range<u64>),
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

    /// Sets aside the lowest free RAM that has `size` bytes in one piece. It is not zeroed.
    pub fn contiguous(size: u64) -> Result<Ref<Self>, Error> {
        let bytes = frame::allocate_forever(space::round_size(size)?)?;
        let start = PhysAddr::of(bytes.as_ptr()).get();
        Ref::new(Self::Contiguous(start..start + bytes.len() as u64), Account::kernel())
    }

    /// The physical addresses of memory that is in one piece.
    pub fn range(&self) -> Range<u64> {
        match self {
            Self::Ram { .. } => 0..0,
            Self::Device(range) | Self::Contiguous(range) => range.clone(),
        }
    }

    /// Charges contiguous memory to `account` until [`give_back`](Self::give_back), and zeroes it.
    pub fn lend(&self, account: &Account) -> Result<(), Error> {
        account.pay_for(self.size(), || Ok(()))?;
        if let Self::Contiguous(range) = self {
            // SAFETY: the range is RAM in which the kernel keeps nothing.
            unsafe { PhysAddr::new(range.start).as_ptr::<u8>().write_bytes(0, self.size()) };
        }
        Ok(())
    }

    pub fn give_back(&self, account: &Account) {
        account.refund(self.size());
    }

    pub fn size(&self) -> usize {
        match self {
            Self::Ram { size, .. } => *size,
            Self::Device(range) | Self::Contiguous(range) => (range.end - range.start) as usize,
        }
    }

    /// The frame of each page, in order.
    pub(super) fn frames(&self) -> impl Iterator<Item = PhysAddr> {
        let scattered = if let Self::Ram { frames, .. } = self { Some(frames) } else { None };
        let in_one_piece = self.range().step_by(PAGE_SIZE).map(PhysAddr::new);
        scattered.into_iter().flat_map(FrameList::iter).chain(in_one_piece)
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
