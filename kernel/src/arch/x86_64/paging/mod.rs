//! The kernel's half of every address space.
//!
//! | from | holds |
//! | --- | --- |
//! | `0xffff_8000_0000_0000` | the direct map: RAM, firmware tables and the kernel's devices |
//! | `0xffff_c000_0000_0000` | kernel stacks |
//! | `0xffff_ffff_8000_0000` | the kernel image, which the direct map leaves out |
//! | `0xffff_ffff_ff00_0000` | the local APIC |

mod removal;
mod table;

use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Error;
use pawl_abi::syscall::PAGE_SIZE;
use pawl_sync::atomic::AtomicU64;
use spin::Once;
pub use table::{PageTable, TABLE_SPAN, Walk};

use crate::base::{Access, BootInfo, FrameSource, PhysAddr, VirtAddr};

/// The `e_machine` of the programs that this port runs.
pub const ELF_MACHINE: u16 = 62;
/// The end of the addresses that programs may use.
pub const USER_END: usize = 0x7f00_0000_0000;
/// Where physical address 0 appears.
pub const DIRECT_MAP: usize = 0xffff_8000_0000_0000;
/// The start of a GiB for kernel stacks.
pub const KERNEL_STACKS: usize = 0xffff_c000_0000_0000;

pub(super) const DIRECT_MAP_SIZE: u64 = (KERNEL_STACKS - DIRECT_MAP) as u64;
const KERNEL_BASE: usize = 0xffff_ffff_8000_0000;

pub(super) static KERNEL_ROOT: AtomicU64 = AtomicU64::new(0);
static KERNEL_FRAMES: Once<&dyn FrameSource> = Once::new();

unsafe extern "C" {
    safe static image_start: u8;
    safe static text_start: u8;
    safe static rodata_start: u8;
    safe static data_start: u8;
    safe static data_end: u8;
    safe static boot_stack_bottom: u8;
    safe static image_end: u8;
}

fn physical(symbol: *const u8) -> u64 {
    (symbol as usize - KERNEL_BASE) as u64
}

/// Where the kernel's own tables come from.
pub(super) fn kernel_frames() -> &'static dyn FrameSource {
    *KERNEL_FRAMES.get().expect("paging is set up")
}

pub(super) fn kernel_image() -> Range<u64> {
    physical(&raw const image_start)..physical(&raw const image_end)
}

/// Builds the kernel's table and loads it. No page of it is both writable and executable.
pub fn init(info: &BootInfo, frames: &'static dyn FrameSource) -> Result<(), Error> {
    KERNEL_FRAMES.call_once(|| frames);
    // Frames come from the bottom up, so these tables lie within the boot mapping.
    let root = frames.allocate_zeroed()?;
    KERNEL_ROOT.store(root.get(), SeqCst);
    let table = PageTable::kernel();

    let mut mapped = info.ram.clone();
    mapped.add(info.image_pages());
    mapped.remove(kernel_image());
    for range in mapped.iter() {
        table.map_direct(range, Access::KERNEL_DATA)?;
    }
    let read_only = Access { writable: false, ..Access::KERNEL_DATA };
    let sections = [
        (&raw const text_start, &raw const rodata_start, Access { executable: true, ..read_only }),
        (&raw const rodata_start, &raw const data_start, read_only),
        (&raw const data_start, &raw const data_end, Access::KERNEL_DATA),
        (&raw const boot_stack_bottom, &raw const image_end, Access::KERNEL_DATA),
    ];
    for (start, end, access) in sections {
        for address in (physical(start)..physical(end)).step_by(PAGE_SIZE) {
            let page = VirtAddr::new(KERNEL_BASE + address as usize);
            // SAFETY: the table is not in use yet.
            unsafe { table.map(page, PhysAddr::new(address), access, frames)? };
        }
    }
    // SAFETY: the new table has the running code and its stack where they are now.
    unsafe { table.load() };
    Ok(())
}

/// Makes physical memory outside RAM appear in the direct map. Only the boot CPU calls it, before it
/// starts the others.
pub(super) fn map_physical(start: u64, length: usize, access: Access) -> Result<*mut u8, Error> {
    let end = start.checked_add(length as u64).filter(|&end| end <= physical_limit());
    let (end, image) = (end.ok_or(Error::BadAddress)?, kernel_image());
    if start < image.end && image.start < end {
        return Err(Error::BadAddress);
    }
    let page = PAGE_SIZE as u64;
    PageTable::kernel().map_direct(start / page * page..end.next_multiple_of(page), access)?;
    Ok(PhysAddr::new(start).as_ptr())
}

/// The end of the physical addresses that a page table may name.
pub(super) fn physical_limit() -> u64 {
    let info = x86::cpuid::CpuId::new().get_processor_capacity_feature_info();
    DIRECT_MAP_SIZE.min(1 << info.map_or(36, |info| info.physical_address_bits().min(52)))
}

/// Makes this CPU forget a page of the kernel's half.
pub fn flush_kernel_page(page: VirtAddr) {
    // SAFETY: it only drops a cached translation.
    unsafe { x86::tlb::flush(page.get()) };
}
