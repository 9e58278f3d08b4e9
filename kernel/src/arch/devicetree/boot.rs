//! From a port's entry code to the portable kernel: reading the tree, and mapping what it names.
//!
//! The entry code has made two boot tables, which map nothing but the kernel's image. They serve until
//! the kernel has built its own.

use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Error;
use pawl_abi::syscall::PAGE_SIZE;
use pawl_devicetree::{self as devicetree, Board, HEADER_SIZE, Tree};
use pawl_sync::atomic::AtomicU64;

use super::layout::{CONSOLE_WINDOW, DIRECT_MAP, GIB, LOAD_ADDRESS, TOP_LEVEL};
use super::{board, console};
use crate::arch::paging::{self, DIRECT_MAP_SIZE, PageTable, TABLE_SPAN};
use crate::arch::port::mmu;
use crate::base::{Access, BootInfo, FrameSource, PhysAddr, VirtAddr, cmdline};
use crate::boot::{self, refuse};

unsafe extern "C" {
    safe static boot_root: [AtomicU64; 512];
    /// The table below the root for the GiB of the kernel's image.
    safe static boot_directory: [AtomicU64; 512];
}

/// Adds each GiB that `range` touches to the direct map of the boot tables.
fn map_early(range: Range<u64>) {
    let first = DIRECT_MAP / GIB % boot_root.len();
    for gib in range.start as usize / GIB..(range.end.min(DIRECT_MAP_SIZE) as usize).div_ceil(GIB) {
        let frame = PhysAddr::new((gib * GIB) as u64);
        boot_root[first + gib]
            .store(mmu::page_entry(frame, Access::KERNEL_DATA, TOP_LEVEL), SeqCst);
    }
    mmu::flush_all();
}

/// Where the console's registers appear, in the boot tables and in the kernel's own.
fn console_address(physical: u64) -> usize {
    CONSOLE_WINDOW + physical as usize % TABLE_SPAN
}

fn map_console_early(physical: u64) -> usize {
    let frame = PhysAddr::new(physical - physical % TABLE_SPAN as u64);
    let index = CONSOLE_WINDOW / TABLE_SPAN % boot_directory.len();
    boot_directory[index].store(mmu::page_entry(frame, Access::KERNEL_DEVICE, 1), SeqCst);
    mmu::flush_all();
    console_address(physical)
}

/// The tree is good until the first frame is allocated.
fn open(address: u64) -> Result<Tree<'static>, devicetree::Error> {
    let bytes = |length: usize| {
        let end = address.checked_add(length as u64).filter(|&end| end <= DIRECT_MAP_SIZE);
        map_early(address..end.filter(|_| address != 0).ok_or(devicetree::Error::Missing)?);
        // SAFETY: it is mapped, and the loader has said that it is the tree.
        Ok(unsafe { core::slice::from_raw_parts(PhysAddr::new(address).as_ptr(), length) })
    };
    Tree::new(bytes(Tree::size(bytes(HEADER_SIZE)?)?)?)
}

fn or_refuse<T>(result: Result<T, devicetree::Error>) -> T {
    result.unwrap_or_else(|error| refuse(format_args!("{error}")))
}

/// Boots the kernel. Both addresses are physical, and the CPU's own data is ready.
pub fn start(tree_address: u64, load_address: u64) -> ! {
    LOAD_ADDRESS.store(load_address, SeqCst);
    let tree = or_refuse(open(tree_address));
    if let Some(device) = devicetree::console(tree) {
        console::init(&device, map_console_early(device.registers.start));
    }
    board::init(or_refuse(Board::read(tree)));
    cmdline::set(devicetree::command_line(tree));
    boot::start_boot_cpu(&memory(tree))
}

fn memory(tree: Tree) -> BootInfo {
    let mut info = BootInfo::new();
    devicetree::ram(tree).for_each(|range| info.ram.add(range));
    devicetree::reserved(tree).for_each(|range| info.ram.remove(range));
    info.ram.remove(DIRECT_MAP_SIZE..u64::MAX);
    info.ram.iter().for_each(map_early);
    info.image = devicetree::initrd(tree).unwrap_or_default();
    let (Range { start, end }, kernel) = (info.image.clone(), paging::kernel_image());
    let is_in_ram = devicetree::ram(tree).any(|bank| bank.start <= start && end <= bank.end);
    let is_reachable = end <= DIRECT_MAP_SIZE && (end <= kernel.start || kernel.end <= start);
    if start < end && !(is_in_ram && is_reachable) {
        refuse(format_args!("the device tree puts system.img at {start:#x}, outside free memory"));
    }
    // Some boards have RAM at address 0, which the kernel takes to mean no frame.
    info.occupied = [0..PAGE_SIZE as u64, kernel];
    info
}

/// Builds the kernel's own table, with the console where it is now.
pub fn build_table(info: &BootInfo, frames: &'static dyn FrameSource) -> Result<PageTable, Error> {
    let table = paging::build(info, frames)?;
    if let Some(device) = &board::get().console {
        let frame = device.registers.start & !(PAGE_SIZE as u64 - 1);
        let page = VirtAddr::new(console_address(frame));
        // SAFETY: the table is not in use yet.
        unsafe { table.map(page, PhysAddr::new(frame), Access::KERNEL_DEVICE, frames)? };
    }
    Ok(table)
}

/// Maps the registers of the interrupt controller, of which the driver uses at least `size` bytes.
pub fn map_controller(registers: &Range<u64>, size: usize) -> usize {
    let length = (registers.end - registers.start) as usize;
    let is_sane = (size..=GIB).contains(&length)
        && registers.start.is_multiple_of(PAGE_SIZE as u64)
        && !crate::base::ram::overlaps(registers);
    match is_sane.then(|| paging::map_physical(registers.start, length, Access::KERNEL_DEVICE)) {
        Some(Ok(pointer)) => pointer.expose_provenance(),
        _ => refuse(format_args!("the interrupt controller cannot be at {registers:#x?}")),
    }
}
