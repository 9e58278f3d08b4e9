//! Sv39 page tables (Priv 4.4). Whether an address is cached is a fact of the board, so an entry does
//! not say.

use core::arch::asm;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use pawl_abi::Error;
use pawl_abi::syscall::PAGE_SIZE;

use super::cpu;
use crate::arch::devicetree::boot;
pub use crate::arch::devicetree::layout::{
    DIRECT_MAP, KERNEL_STACKS, TOP_LEVEL, USER_END, physical, physical_limit,
};
use crate::arch::paging::{PRESENT, PageTable};
use crate::base::{Access, BootInfo, FrameSource, PhysAddr, VirtAddr};

/// The `e_machine` of the programs that this port runs.
pub const ELF_MACHINE: u16 = elf::abi::EM_RISCV;
/// A hart's fetches see earlier stores only after its own `fence.i`.
// SAFETY: it only drops cached instructions.
pub const FLUSH_INSTRUCTIONS: Option<fn()> = Some(|| unsafe { asm!("fence.i", options(nostack)) });
/// The mode in `satp`.
pub(super) const SV39: u64 = 8 << 60;

pub(super) const READABLE: u64 = 1 << 1;
pub(super) const WRITABLE: u64 = 1 << 2;
pub(super) const EXECUTABLE: u64 = 1 << 3;
const USER: u64 = 1 << 4;
const GLOBAL: u64 = 1 << 5;
/// Set from the start, because a hart may fault instead of setting them.
const ACCESSED_AND_DIRTY: u64 = 3 << 6;
// The hardware ignores these two.
pub const OWNED: u64 = 1 << 8;
const DEVICE: u64 = 1 << 9;

pub fn table_entry(table: PhysAddr) -> u64 {
    table.get() >> 2 | PRESENT
}

#[inline]
pub fn page_entry(frame: PhysAddr, access: Access, _level: u32) -> u64 {
    let flag = |condition, flag| if condition { flag } else { 0 };
    table_entry(frame)
        | READABLE
        | ACCESSED_AND_DIRTY
        | flag(access.writable, WRITABLE)
        | flag(access.executable, EXECUTABLE)
        | if access.user { USER } else { GLOBAL }
        | flag(access.device, DEVICE)
        | flag(access.owned, OWNED)
}

#[inline(always)]
pub fn target(entry: u64) -> PhysAddr {
    PhysAddr::new(entry >> 10 << 12)
}

#[inline]
pub fn is_large(entry: u64) -> bool {
    entry & READABLE != 0
}

#[inline(always)]
pub fn is_user_ram(entry: u64, writes: bool) -> bool {
    let needed = USER | if writes { WRITABLE } else { 0 };
    entry & (needed | DEVICE) == needed
}

/// A hart may have cached that the page was absent. [`is_stale`] deals with that if it happens.
#[inline]
pub fn publish(_frame: PhysAddr, _access: Access) {}

/// Whether a page fault came from a cached entry that is out of date (Priv 4.2.1). If so the entry is
/// dropped, and the instruction can run again. `needed` is the right that it lacked, and `as_user` says
/// whether it was allowed user pages or kernel pages. Interrupts must be off.
///
/// No table on the way can be freed meanwhile, since that takes a shootdown of this CPU.
pub(super) fn is_stale(address: VirtAddr, needed: u64, as_user: bool) -> bool {
    let is_canonical = if as_user { address.get() < USER_END } else { address.get() >= DIRECT_MAP };
    let has_table = cpu::here().root.load(SeqCst) != 0;
    let entry = (is_canonical && has_table).then(|| PageTable::loaded().entry(address)).flatten();
    let is_allowed = entry.is_some_and(|entry| entry & needed != 0);
    if is_allowed {
        flush_all();
    }
    is_allowed
}

/// # Safety
/// Interrupts must be off, and the table must map the kernel.
#[inline(always)]
pub unsafe fn load(root: u64) {
    // Relaxed: the fence below pairs with the one in `PageTable::remove`.
    cpu::here().root.store(root, Relaxed);
    // SAFETY: the caller's promise. Every address space has id 0, and naming it spares global pages.
    unsafe {
        asm!(
            "fence rw, rw", "csrw satp, {}", "sfence.vma zero, {}",
            in(reg) SV39 | (root / PAGE_SIZE as u64), in(reg) 0, options(nostack),
        );
    }
}

#[inline(always)]
pub fn is_loaded(root: u64) -> bool {
    // Relaxed: only this CPU writes it, so this pairs with nothing.
    cpu::here().root.load(Relaxed) == root
}

/// Makes this CPU forget a page of the kernel's half.
pub fn flush_kernel_page(page: VirtAddr) {
    // SAFETY: it only drops a cached translation.
    unsafe { asm!("sfence.vma {}", in(reg) page.get(), options(nostack)) };
}

pub fn flush_all() {
    // SAFETY: it only drops cached translations.
    unsafe { asm!("sfence.vma", options(nostack)) };
}

pub fn end_of_physical_addresses() -> u64 {
    1 << 56
}

/// Builds the kernel's table and loads it.
pub fn init(info: &BootInfo, frames: &'static dyn FrameSource) -> Result<(), Error> {
    let table = boot::build_table(info, frames)?;
    flush_all();
    // SAFETY: the new table has the running code and its stack where they are now.
    unsafe { table.load() };
    flush_all();
    Ok(())
}
