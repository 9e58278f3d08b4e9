//! Mapping pages, loading a table, and reading one in software.

use core::marker::PhantomData;
use core::ops::Range;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use pawl_abi::syscall::PAGE_SIZE;
use pawl_abi::{CpuId, Error};
use pawl_sync::atomic::AtomicU64;

use super::{DIRECT_MAP, KERNEL_ROOT};
use crate::arch::port::cpu;
use crate::arch::port::mmu::{self, TOP_LEVEL};
use crate::base::{Access, FrameSource, PhysAddr, VirtAddr};
use crate::sync::IrqGuard;

/// Without this bit, every architecture ignores the rest of an entry.
pub const PRESENT: u64 = 1;
pub(super) const ENTRIES: usize = 512;

/// The addresses that one table of the last level maps.
pub const TABLE_SPAN: usize = span(1);

/// The addresses that one entry of `level` maps. Pages are level 0.
pub(super) const fn span(level: u32) -> usize {
    PAGE_SIZE << (9 * level)
}

/// Atomic because CPUs walk them and set their accessed bits, and because neighbouring mappings share
/// the upper levels. Storing an entry releases its frame to the walkers, and to the `Acquire` in
/// `reach`. All else is ordered by the reservation of the addresses, so `Relaxed` pairs with nothing.
pub(super) type Table = [AtomicU64; ENTRIES];

#[inline(always)]
pub(super) fn table_at(entry: u64) -> &'static Table {
    // SAFETY: a table stays until the entry that names it has been cleared.
    unsafe { &*mmu::target(entry).as_ptr() }
}

pub(super) fn entry_for(table: &Table, address: usize, level: u32) -> &AtomicU64 {
    &table[address / span(level) % ENTRIES]
}

/// Gives an empty entry a table, unless a thread that maps a neighbour is faster. Returns the entry.
fn install_table(entry: &AtomicU64, frames: &dyn FrameSource) -> Result<u64, Error> {
    let table = frames.allocate_zeroed()?;
    let value = mmu::table_entry(table);
    // Both orderings pair with this exchange in the other thread.
    Ok(entry.compare_exchange(0, value, AcqRel, Acquire).map_or_else(
        |winner| {
            // SAFETY: nobody has seen the table.
            unsafe { frames.free(table) };
            winner
        },
        |_| value,
    ))
}

/// The root of an address space. Roots are never freed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PageTable(core::num::NonZeroU64);

impl PageTable {
    /// The table that maps nothing but the kernel.
    pub fn kernel() -> Self {
        Self(KERNEL_ROOT.load(SeqCst).try_into().expect("paging is set up"))
    }

    /// The table that this CPU uses. Interrupts must be off.
    pub fn loaded() -> Self {
        cpu::local(cpu::id()).root.load(SeqCst).try_into().map_or_else(|_| Self::kernel(), Self)
    }

    /// A table with the kernel's half, and nothing in the user's.
    pub fn new(frames: &dyn FrameSource) -> Result<Self, Error> {
        let root = frames.allocate_zeroed()?.get();
        let table = Self(root.try_into().expect("frame 0 is never allocated"));
        let halves = table.root().iter().zip(Self::kernel().root()).skip(ENTRIES / 2);
        halves.for_each(|(new, kernel)| new.store(kernel.load(Relaxed), Relaxed));
        Ok(table)
    }

    #[inline(always)]
    pub(super) fn root(self) -> &'static Table {
        // SAFETY: roots are never freed.
        unsafe { &*PhysAddr::new(self.0.get()).as_ptr() }
    }

    /// The entry for `address` at `level`, or that of a large page above it, with tables made on the way.
    #[inline(never)]
    fn reach(
        self,
        address: usize,
        level: u32,
        frames: &dyn FrameSource,
    ) -> Result<&'static AtomicU64, Error> {
        let mut entry = entry_for(self.root(), address, TOP_LEVEL);
        for level in (level..TOP_LEVEL).rev() {
            let mut value = entry.load(Acquire);
            if value == 0 {
                value = install_table(entry, frames)?;
            } else if mmu::is_large(value) {
                break;
            }
            entry = entry_for(table_at(value), address, level);
        }
        Ok(entry)
    }

    /// Makes the tables that the kernel needs in order to map `page`. They are never freed.
    pub fn prepare_kernel(page: VirtAddr, frames: &dyn FrameSource) -> Result<(), Error> {
        Self::kernel().reach(page.get(), 0, frames).map(drop)
    }

    /// Maps a page that is not mapped, or else fails with `Busy`.
    ///
    /// # Safety
    /// Nobody else may be mapping the page or freeing its tables, and the frame must be the caller's to
    /// expose.
    #[inline]
    pub unsafe fn map(
        self,
        page: VirtAddr,
        frame: PhysAddr,
        access: Access,
        frames: &dyn FrameSource,
    ) -> Result<(), Error> {
        let entry = self.reach(page.get(), 0, frames)?;
        if entry.load(Relaxed) != 0 {
            return Err(Error::Busy);
        }
        entry.store(mmu::page_entry(frame, access, 0), Release);
        mmu::publish(frame, access);
        Ok(())
    }

    /// Adds whole pages to the direct map, and leaves alone those that are in it.
    pub(super) fn map_direct(self, range: Range<u64>, access: Access) -> Result<(), Error> {
        let mut physical = range.start as usize;
        while physical < range.end as usize {
            let fills_table =
                physical.is_multiple_of(TABLE_SPAN) && physical + TABLE_SPAN <= range.end as usize;
            let above = self.reach(DIRECT_MAP + physical, 1, super::kernel_frames())?;
            let level = u32::from(fills_table && above.load(Relaxed) == 0);
            let entry = self.reach(DIRECT_MAP + physical, level, super::kernel_frames())?;
            if entry.load(Relaxed) == 0 {
                let frame = PhysAddr::new(physical as u64);
                entry.store(mmu::page_entry(frame, access, level), Release);
                mmu::publish(frame, access);
            }
            physical += span(level);
        }
        Ok(())
    }

    /// The entry that maps `address`, and its value. Another CPU may be clearing entries, so each is read
    /// only once.
    fn find(self, address: VirtAddr) -> Option<(&'static AtomicU64, u64)> {
        let (mut table, mut level) = (self.root(), TOP_LEVEL);
        loop {
            let entry = entry_for(table, address.get(), level);
            // Acquire: pairs with the store of the entry.
            let value = Some(entry.load(Acquire)).filter(|value| value & PRESENT != 0)?;
            if level == 0 || mmu::is_large(value) {
                return Some((entry, value));
            }
            (table, level) = (table_at(value), level - 1);
        }
    }

    /// The value of the entry that maps `address`, if any does.
    pub fn entry(self, address: VirtAddr) -> Option<u64> {
        self.find(address).map(|(_, value)| value)
    }

    /// Whether the kernel's table exists yet, and maps `address`.
    pub fn kernel_maps(address: VirtAddr) -> bool {
        let root = KERNEL_ROOT.load(SeqCst).try_into().map(Self);
        address.get() >= DIRECT_MAP && root.is_ok_and(|root| root.find(address).is_some())
    }

    /// Unmaps a page of a kernel stack, and returns its frame, which CPUs may still have cached.
    ///
    /// # Safety
    /// Nothing may use the page any more.
    pub unsafe fn unmap(self, page: VirtAddr) -> Option<PhysAddr> {
        self.find(page).map(|(entry, _)| mmu::target(entry.swap(0, SeqCst)))
    }

    /// Makes this CPU use the table, and forget the user pages that it has cached.
    ///
    /// # Safety
    /// Interrupts must be off, and the table the kernel's or the running thread's.
    #[inline(always)]
    pub unsafe fn load(self) {
        // SAFETY: every table maps the kernel.
        unsafe { mmu::load(self.0.get()) };
    }

    /// [`load`](Self::load)s the table unless this CPU uses it already.
    ///
    /// # Safety
    /// As for `load`.
    #[inline(always)]
    pub unsafe fn ensure_loaded(self) {
        if !mmu::is_loaded(self.0.get()) {
            // SAFETY: the caller's promise.
            unsafe { self.load() };
        }
    }

    /// Whether `cpu` may have the table's pages cached.
    pub fn is_loaded_on(self, cpu: CpuId) -> bool {
        // The caller has cleared entries. With the exchange in `walk`, one of the two sees the other.
        pawl_sync::atomic::fence(SeqCst);
        let local = cpu::local(cpu);
        [&local.root, &local.walked].iter().any(|root| root.load(SeqCst) == self.0.get())
    }

    /// Begins to read the table in software. A shootdown waits for this CPU meanwhile, so no page or
    /// table that it finds is freed.
    #[inline(always)]
    pub fn walk(self, _irq: &IrqGuard) -> Walk<'_> {
        cpu::local(cpu::id()).walked.swap(self.0.get(), SeqCst);
        Walk(self, PhantomData)
    }
}

/// A table that this CPU is reading in software. The addresses that it gives are good until it ends.
pub struct Walk<'a>(PageTable, PhantomData<&'a IrqGuard>);

impl Walk<'_> {
    /// Where a user address lies in RAM, if user mode could read it, or with `writes` write it.
    #[inline(always)]
    pub fn translate(&self, address: VirtAddr, writes: bool) -> Option<PhysAddr> {
        let address = Some(address.get()).filter(|&at| at < super::USER_END)?;
        let (mut entry, mut table) = (0, self.0.root());
        // User space has no large pages.
        for level in (0..TOP_LEVEL + 1).rev() {
            let index = address >> (PAGE_SIZE.ilog2() + ENTRIES.ilog2() * level);
            entry = table[index % ENTRIES].load(Acquire);
            if entry & PRESENT == 0 {
                return None;
            } else if level > 0 {
                table = table_at(entry);
            }
        }
        // A device's registers are not in the direct map.
        mmu::is_user_ram(entry, writes)
            .then(|| PhysAddr::new(mmu::target(entry).get() | (address % PAGE_SIZE) as u64))
    }
}

impl Drop for Walk<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        // Release: pairs with `is_loaded_on`, so that the copying is over before a page is freed.
        cpu::local(cpu::id()).walked.store(0, Release);
    }
}
