//! Copying between the calling process and another, whose address space is not loaded.
//!
//! The other's pages are found by walking its page table in software, and reached through the direct
//! map. A shootdown waits for a CPU that is doing so, which keeps those pages from being freed.

use core::cell::Cell;

use pawl_abi::syscall::PAGE_SIZE;

use super::{AddressSpace, UserAddr};
use crate::arch::paging::Walk;
use crate::arch::user;
use crate::base::{PhysAddr, VirtAddr};
use crate::sync::IrqGuard;

/// The buffer that a copy could not use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unreachable {
    Own,
    Remote,
}

/// A writable page that a walk has found. It is a TLB of one entry, and a shootdown ends it likewise.
/// A thread mostly receives into the same buffer, which so has to be looked up only once.
#[derive(Clone, Copy)]
pub struct Translation {
    page: usize,
    frame: PhysAddr,
    /// The address space's count of shootdowns, from before the walk.
    shootdowns: u64,
}

impl Translation {
    /// It matches no page.
    pub const NONE: Self = Self { page: usize::MAX, frame: PhysAddr::new(0), shootdowns: 0 };
}

/// Calls `copy` for the part of `length` bytes at `address` that lies in each page, with its offset.
#[inline(always)]
fn in_pieces(
    address: usize,
    length: usize,
    copy: impl Fn(usize, usize) -> Result<(), Unreachable>,
) -> Result<(), Unreachable> {
    #[cold]
    #[inline(never)]
    fn in_two(
        first: usize,
        length: usize,
        copy: impl Fn(usize, usize) -> Result<(), Unreachable>,
    ) -> Result<(), Unreachable> {
        copy(0, first).and_then(|()| copy(first, length - first))
    }
    debug_assert!(length <= PAGE_SIZE);
    let offset = address % PAGE_SIZE;
    if offset + length <= PAGE_SIZE {
        copy(0, length)
    } else {
        in_two(PAGE_SIZE - offset, length, copy)
    }
}

impl AddressSpace {
    /// Copies 1 to [`PAGE_SIZE`] bytes of the calling process to `address` in this one.
    #[inline(always)]
    pub fn copy_in(
        &self,
        from: UserAddr,
        address: u64,
        length: usize,
        last: &Cell<Translation>,
        irq: &IrqGuard,
    ) -> Result<(), Unreachable> {
        let (walk, address) = (&self.walk(irq), address as usize);
        in_pieces(
            address,
            length,
            #[inline(always)]
            move |offset, count| {
                // An address that wraps is no user's, and has failed in the first piece.
                let to = self.find_writable(walk, address.wrapping_add(offset), last)?;
                // SAFETY: the walk keeps the page, and the piece lies within that.
                unsafe { from.offset(offset).read_to(to, count) }.map_err(|_| Unreachable::Own)
            },
        )
    }

    /// Copies as many bytes from `address` in this process to the calling one.
    pub fn copy_out(
        &self,
        address: u64,
        to: UserAddr,
        length: usize,
        irq: &IrqGuard,
    ) -> Result<(), Unreachable> {
        let (walk, address) = (self.walk(irq), address as usize);
        in_pieces(address, length, |offset, count| {
            let from = walk.translate(VirtAddr::new(address.wrapping_add(offset)), false);
            let from = from.ok_or(Unreachable::Remote)?.as_ptr();
            // SAFETY: as in `copy_in`.
            unsafe { to.offset(offset).write_from(from, count) }.map_err(|_| Unreachable::Own)
        })
    }

    /// Reads bytes that lie within one page, and returns whether they are mapped.
    pub fn peek(&self, address: usize, buffer: &mut [u8], irq: &IrqGuard) -> bool {
        let (walk, fits) = (self.walk(irq), address % PAGE_SIZE + buffer.len() <= PAGE_SIZE);
        let Some(from) = walk.translate(VirtAddr::new(address), false).filter(|_| fits) else {
            return false;
        };
        // SAFETY: the walk keeps the page, and the bytes lie within that.
        unsafe { user::copy(buffer.as_mut_ptr(), from.as_ptr(), buffer.len()) }
    }

    #[inline(always)]
    fn find_writable(
        &self,
        walk: &Walk,
        address: usize,
        last: &Cell<Translation>,
    ) -> Result<*mut u8, Unreachable> {
        // After the walk has begun: a shootdown is either counted here, or waits for this CPU.
        let (page, shootdowns) = (address / PAGE_SIZE, self.shootdowns());
        if (last.get().page, last.get().shootdowns) != (page, shootdowns) {
            core::hint::cold_path();
            let frame = walk.translate(VirtAddr::new(page * PAGE_SIZE), true);
            last.set(Translation { page, frame: frame.ok_or(Unreachable::Remote)?, shootdowns });
        }
        Ok(last.get().frame.as_ptr::<u8>().wrapping_add(address % PAGE_SIZE))
    }
}
