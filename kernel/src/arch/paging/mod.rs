//! Page tables, and the kernel's half of every address space.
//!
//! All ports have trees of 4 KiB tables with 512 entries, so they share the code that walks them. A
//! port's `mmu` module gives the number of levels, the layout and the format of an entry.

mod removal;
mod table;

use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Error;
use pawl_abi::syscall::PAGE_SIZE;
use pawl_sync::atomic::AtomicU64;
use spin::Once;
pub(super) use table::PRESENT;
pub use table::{PageTable, TABLE_SPAN, Walk};

use super::port::mmu;
pub use super::port::mmu::{
    DIRECT_MAP, ELF_MACHINE, FLUSH_INSTRUCTIONS, KERNEL_STACKS, USER_END, flush_kernel_page,
};
use crate::base::{Access, BootInfo, FrameSource, PhysAddr, VirtAddr};
use crate::sync::Mutex;

pub(super) const DIRECT_MAP_SIZE: u64 = (KERNEL_STACKS - DIRECT_MAP) as u64;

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

/// Where the kernel's own tables come from.
pub(super) fn kernel_frames() -> &'static dyn FrameSource {
    *KERNEL_FRAMES.get().expect("paging is set up")
}

pub(super) fn kernel_image() -> Range<u64> {
    mmu::physical((&raw const image_start).addr())..mmu::physical((&raw const image_end).addr())
}

/// Builds the kernel's table. No page of it is both writable and executable.
pub(super) fn build(info: &BootInfo, frames: &'static dyn FrameSource) -> Result<PageTable, Error> {
    KERNEL_FRAMES.call_once(|| frames);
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
        for address in (start.addr()..end.addr()).step_by(PAGE_SIZE) {
            let frame = PhysAddr::new(mmu::physical(address));
            // SAFETY: the table is not in use yet.
            unsafe { table.map(VirtAddr::new(address), frame, access, frames)? };
        }
    }
    Ok(table)
}

/// Makes physical memory outside RAM appear in the direct map. Only the boot CPU calls it, before it
/// starts the others.
pub(super) fn map_physical(start: u64, length: usize, access: Access) -> Result<*mut u8, Error> {
    let end = start.checked_add(length as u64).filter(|&end| end <= mmu::physical_limit());
    let (end, image) = (end.ok_or(Error::BadAddress)?, kernel_image());
    if start < image.end && image.start < end {
        return Err(Error::BadAddress);
    }
    let page = PAGE_SIZE as u64;
    PageTable::kernel().map_direct(start / page * page..end.next_multiple_of(page), access)?;
    Ok(PhysAddr::new(start).as_ptr())
}

/// Maps a page of a device's registers for ever, unless it is mapped already. It may sleep.
pub(super) fn map_device_page(page: u64) -> Result<VirtAddr, Error> {
    /// The stacks fill only the lower half of their GiB.
    const WINDOW: usize = KERNEL_STACKS + (1 << 29);
    const CAPACITY: usize = 256;
    static MAPPED: Mutex<[u64; CAPACITY]> = Mutex::new([0; CAPACITY]).named("device pages");
    let mut mapped = MAPPED.lock();
    let slot = mapped.iter().position(|&known| known == page || known == 0);
    let slot = slot.filter(|_| page != 0).ok_or(Error::TableFull)?;
    let address = VirtAddr::new(WINDOW + slot * PAGE_SIZE);
    if mapped[slot] == 0 {
        let (frame, access) = (PhysAddr::new(page), Access::KERNEL_DEVICE);
        // SAFETY: the lock reserves the address, and the callers name no RAM.
        unsafe { PageTable::kernel().map(address, frame, access, kernel_frames())? };
        mapped[slot] = page;
    }
    Ok(address)
}
