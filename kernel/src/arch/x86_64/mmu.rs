//! Four-level page tables (SDM 5.5), and the layout of the kernel's half of every address space.
//!
//! | from | holds |
//! | --- | --- |
//! | `0xffff_8000_0000_0000` | the direct map: RAM, firmware tables and the kernel's devices |
//! | `0xffff_c000_0000_0000` | kernel stacks |
//! | `0xffff_ffff_8000_0000` | the kernel image, which the direct map leaves out |
//! | `0xffff_ffff_ff00_0000` | the local APIC |

use core::arch::asm;

use pawl_abi::Error;

use super::cpu;
use crate::arch::paging;
use crate::base::{Access, BootInfo, FrameSource, PhysAddr, VirtAddr};

/// The `e_machine` of the programs that this port runs.
pub const ELF_MACHINE: u16 = elf::abi::EM_X86_64;
/// The end of the addresses that programs may use.
pub const USER_END: usize = 0x7f00_0000_0000;
/// Where physical address 0 appears.
pub const DIRECT_MAP: usize = 0xffff_8000_0000_0000;
/// The start of a GiB for kernel stacks.
pub const KERNEL_STACKS: usize = 0xffff_c000_0000_0000;
/// What every CPU must run before it executes newly loaded code, unless the hardware sees to that.
pub const FLUSH_INSTRUCTIONS: Option<fn()> = None;
/// The level of the root table. Pages are level 0.
pub const TOP_LEVEL: u32 = 3;
const KERNEL_BASE: usize = 0xffff_ffff_8000_0000;

const WRITABLE: u64 = 1 << 1;
const USER: u64 = 1 << 2;
const UNCACHED: u64 = 3 << 3;
const LARGE: u64 = 1 << 7;
const GLOBAL: u64 = 1 << 8;
/// A bit that the hardware ignores. It says that the frame is freed with the mapping.
pub const OWNED: u64 = 1 << 9;
const NO_EXECUTE: u64 = 1 << 63;
const ADDRESS: u64 = 0x000f_ffff_ffff_f000;

/// The entry that leads to a table.
pub fn table_entry(table: PhysAddr) -> u64 {
    table.get() | paging::PRESENT | WRITABLE | USER
}

/// The entry that maps a page, which is a large one above level 0.
#[inline]
pub fn page_entry(frame: PhysAddr, access: Access, level: u32) -> u64 {
    let flag = |condition, flag| if condition { flag } else { 0 };
    frame.get()
        | paging::PRESENT
        | flag(access.writable, WRITABLE)
        | flag(!access.executable, NO_EXECUTE)
        | if access.user { USER } else { GLOBAL }
        | flag(access.device, UNCACHED)
        | flag(access.owned, OWNED)
        | flag(level > 0, LARGE)
}

/// The table or the frame that an entry names.
#[inline(always)]
pub fn target(entry: u64) -> PhysAddr {
    PhysAddr::new(entry & ADDRESS)
}

/// Whether an entry above level 0 maps a page.
#[inline]
pub fn is_large(entry: u64) -> bool {
    entry & LARGE != 0
}

/// Whether a page is RAM that user mode can read, or with `writes` write.
#[inline(always)]
pub fn is_user_ram(entry: u64, writes: bool) -> bool {
    let needed = USER | if writes { WRITABLE } else { 0 };
    entry & (needed | UNCACHED) == needed
}

/// Called when a page has been mapped, to make it and its entry visible to the hardware.
#[inline]
pub fn publish(_frame: PhysAddr, _access: Access) {}

/// Records `root` in the CPU's data, then uses it, and forgets the user pages that are cached.
///
/// # Safety
/// Interrupts must be off, and the table must map the kernel.
#[inline(always)]
pub unsafe fn load(root: u64) {
    // SAFETY: the caller's promise.
    unsafe {
        asm!("mov gs:[{}], {root}", "mov cr3, {root}", const cpu::ROOT, root = in(reg) root, options(nostack))
    };
}

/// Whether `root` is what this CPU has last [`load`]ed. Interrupts must be off.
#[inline(always)]
pub fn is_loaded(root: u64) -> bool {
    // SAFETY: GS points to the CPU's data.
    unsafe {
        asm!("cmp gs:[{}], {}", "je {}", const cpu::ROOT, in(reg) root, label { return true }, options(nostack));
    }
    false
}

/// Makes this CPU forget a page of the kernel's half.
pub fn flush_kernel_page(page: VirtAddr) {
    // SAFETY: it only drops a cached translation.
    unsafe { x86::tlb::flush(page.get()) };
}

/// The physical address of a part of the kernel's image.
pub fn physical(address: usize) -> u64 {
    (address - KERNEL_BASE) as u64
}

/// The end of the physical addresses that the direct map can hold.
pub fn physical_limit() -> u64 {
    let info = x86::cpuid::CpuId::new().get_processor_capacity_feature_info();
    paging::DIRECT_MAP_SIZE.min(1 << info.map_or(36, |info| info.physical_address_bits().min(52)))
}

/// Builds the kernel's table and loads it.
pub fn init(info: &BootInfo, frames: &'static dyn FrameSource) -> Result<(), Error> {
    // Frames come from the bottom up, so the tables lie within the boot mapping.
    let table = paging::build(info, frames)?;
    // SAFETY: the new table has the running code and its stack where they are now.
    unsafe { table.load() };
    Ok(())
}
