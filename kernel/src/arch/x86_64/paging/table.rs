//! Four-level page tables (SDM 5.5).

use core::arch::asm;
use core::marker::PhantomData;
use core::ops::Range;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use pawl_abi::syscall::PAGE_SIZE;
use pawl_abi::{CpuId, Error};
use pawl_sync::atomic::AtomicU64;

use super::super::cpu;
use super::{DIRECT_MAP, KERNEL_ROOT};
use crate::base::{Access, FrameSource, PhysAddr, VirtAddr};
use crate::sync::IrqGuard;

pub(super) const PRESENT: u64 = 1;
const WRITABLE: u64 = 1 << 1;
const USER: u64 = 1 << 2;
const UNCACHED: u64 = 3 << 3;
const LARGE: u64 = 1 << 7;
const GLOBAL: u64 = 1 << 8;
/// Ours: the frame is freed with the mapping.
pub(super) const OWNED: u64 = 1 << 9;
const NO_EXECUTE: u64 = 1 << 63;
pub(super) const ADDRESS: u64 = 0x000f_ffff_ffff_f000;

pub(super) const ENTRIES: usize = 512;
pub(super) const TOP_LEVEL: u32 = 3;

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
    unsafe { &*PhysAddr::new(entry & ADDRESS).as_ptr() }
}

pub(super) fn entry_for(table: &Table, address: usize, level: u32) -> &AtomicU64 {
    &table[address / span(level) % ENTRIES]
}

fn flags(access: Access) -> u64 {
    let flag = |condition, flag| if condition { flag } else { 0 };
    PRESENT
        | flag(access.writable, WRITABLE)
        | flag(!access.executable, NO_EXECUTE)
        | if access.user { USER } else { GLOBAL }
        | flag(access.device, UNCACHED)
        | flag(access.owned, OWNED)
}

/// Gives an empty entry a table, unless a thread that maps a neighbour is faster. Returns the entry.
fn install_table(entry: &AtomicU64, frames: &dyn FrameSource) -> Result<u64, Error> {
    let table = frames.allocate_zeroed()?;
    let value = table.get() | PRESENT | WRITABLE | USER;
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
        let halves = table_at(root).iter().zip(Self::kernel().root()).skip(ENTRIES / 2);
        halves.for_each(|(new, kernel)| new.store(kernel.load(Relaxed), Relaxed));
        Ok(Self(root.try_into().expect("frame 0 is never allocated")))
    }

    pub(super) fn root(self) -> &'static Table {
        table_at(self.0.get())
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
            } else if value & LARGE != 0 {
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
        entry.store(frame.get() | flags(access), Release);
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
                entry.store(physical as u64 | flags(access) | (u64::from(level) * LARGE), Release);
            }
            physical += span(level);
        }
        Ok(())
    }

    fn find(self, address: VirtAddr) -> Option<&'static AtomicU64> {
        let is_present = |entry: &&AtomicU64| entry.load(Relaxed) & PRESENT != 0;
        let mut entry =
            Some(entry_for(self.root(), address.get(), TOP_LEVEL)).filter(is_present)?;
        for level in (0..TOP_LEVEL).rev() {
            if entry.load(Relaxed) & LARGE == 0 {
                entry = Some(entry_for(table_at(entry.load(Relaxed)), address.get(), level))
                    .filter(is_present)?;
            }
        }
        Some(entry)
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
        self.find(page).map(|entry| PhysAddr::new(entry.swap(0, SeqCst) & ADDRESS))
    }

    /// Makes this CPU use the table, and forget the user pages that it has cached.
    ///
    /// # Safety
    /// Interrupts must be off, and the table the kernel's or the running thread's.
    #[inline(always)]
    pub unsafe fn load(self) {
        // SAFETY: every table maps the kernel.
        unsafe {
            asm!("mov gs:[{}], {root}", "mov cr3, {root}", const cpu::ROOT, root = in(reg) self.0.get(), options(nostack))
        };
    }

    /// [`load`](Self::load)s the table unless this CPU uses it already.
    ///
    /// # Safety
    /// As for `load`.
    #[inline(always)]
    pub unsafe fn ensure_loaded(self) {
        // SAFETY: GS points to the CPU's data; and the caller's promise.
        unsafe {
            asm!("cmp gs:[{}], {}", "je {}", const cpu::ROOT, in(reg) self.0.get(), label { return }, options(nostack));
            self.load();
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
        let (address, mut entry) =
            (Some(address.get()).filter(|&at| at < super::USER_END)?, self.0.0.get());
        // User space has no large pages.
        for level in [3, 2, 1, 0] {
            let index = address >> (PAGE_SIZE.ilog2() + ENTRIES.ilog2() * level);
            entry = table_at(entry)[index % ENTRIES].load(Acquire);
            if entry & PRESENT == 0 {
                return None;
            }
        }
        let needed = USER | if writes { WRITABLE } else { 0 };
        // A device's registers are not in the direct map.
        (entry & (needed | UNCACHED) == needed)
            .then(|| PhysAddr::new(entry & ADDRESS | (address % PAGE_SIZE) as u64))
    }
}

impl Drop for Walk<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        // Release: pairs with `is_loaded_on`, so that the copying is over before a page is freed.
        cpu::local(cpu::id()).walked.store(0, Release);
    }
}
