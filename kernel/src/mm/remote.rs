//! Copying between the calling process and another, whose address space is not loaded.
//!
//! The kernel finds the other process's pages by walking its page table in software, and accesses them
//! through the direct map. A TLB shootdown waits for every CPU that is in such a walk, so the pages
//! cannot be freed during the copy. [`reservation`](super::reservation) goes through that race.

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
    /// The calling process's buffer.
    Own,
    /// The other process's buffer.
    Remote,
}

/// Caches the writable page that the last walk found, like a TLB with one entry. Any shootdown in the
/// address space invalidates it. A thread usually receives every message into the same buffer, so
/// most copies need no walk.
#[derive(Clone, Copy)]
pub struct Translation {
    page: usize,
    frame: PhysAddr,
    /// The address space's count of shootdowns, from before the walk.
    shootdowns: u64,
}

impl Translation {
    /// An empty cache, which matches no page.
    pub const NONE: Self = Self { page: usize::MAX, frame: PhysAddr::new(0), shootdowns: 0 };
}

/// Splits the `length` bytes at `address` where they cross a page boundary, and calls `copy` with the
/// offset and length of each piece.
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
    /// Copies 1 to [`PAGE_SIZE`] bytes of the calling process to `address` in this address space.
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
                // If the sum wraps, `address` is outside user space and the first piece has failed.
                let to = self.find_writable(walk, address.wrapping_add(offset), last)?;
                let from = from.offset(offset).checked(count).map_err(|_| Unreachable::Own)?;
                // SAFETY: `from` is in user space. `to` lies within a page that the walk keeps alive.
                unsafe { user::copy(to, from, count) }.then_some(()).ok_or(Unreachable::Own)
            },
        )
    }

    /// Copies 1 to [`PAGE_SIZE`] bytes from `address` in this address space to the calling process.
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
            let to = to.offset(offset).checked(count).map_err(|_| Unreachable::Own)?;
            // SAFETY: `to` is in user space. `from` lies within a page that the walk keeps alive.
            unsafe { user::copy(to, from, count) }.then_some(()).ok_or(Unreachable::Own)
        })
    }

    /// Reads bytes that lie within one page, and returns whether they are mapped.
    pub fn peek(&self, address: usize, buffer: &mut [u8], irq: &IrqGuard) -> bool {
        let (walk, fits) = (self.walk(irq), address % PAGE_SIZE + buffer.len() <= PAGE_SIZE);
        let Some(from) = walk.translate(VirtAddr::new(address), false).filter(|_| fits) else {
            return false;
        };
        // SAFETY: the bytes lie within a page that the walk keeps alive.
        unsafe { user::copy(buffer.as_mut_ptr(), from.as_ptr(), buffer.len()) }
    }

    #[inline(always)]
    fn find_writable(
        &self,
        walk: &Walk,
        address: usize,
        last: &Cell<Translation>,
    ) -> Result<*mut u8, Unreachable> {
        // The walk has begun, so a concurrent shootdown either shows in this count or waits for this CPU.
        let (page, shootdowns) = (address / PAGE_SIZE, self.shootdowns());
        if (last.get().page, last.get().shootdowns) != (page, shootdowns) {
            core::hint::cold_path();
            let frame = walk.translate(VirtAddr::new(page * PAGE_SIZE), true);
            last.set(Translation { page, frame: frame.ok_or(Unreachable::Remote)?, shootdowns });
        }
        Ok(last.get().frame.as_ptr::<u8>().wrapping_add(address % PAGE_SIZE))
    }
}
