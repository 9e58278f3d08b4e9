//! The first Rust that the boot CPU runs: it reads what the boot loader has left.

mod multiboot;
mod pvh;

use pawl_abi::CpuId;
use pawl_abi::board::Device;

use super::{board, cpu, smp};
use crate::arch::paging;
use crate::base::{BootInfo, PhysAddr};
use crate::boot;

core::arch::global_asm!(
    include_str!("entry.s"),
    console_port = const *Device::Console.ports().start(),
    start_boot_cpu = sym start_boot_cpu,
    start_secondary_cpu = sym smp::start_secondary_cpu,
    is_smp = const pawl_sync::IS_SMP as u8,
    invitation = sym smp::INVITATION,
    kernel_root = sym paging::KERNEL_ROOT,
);

/// What the page tables in `entry.s` reach.
const MAPPED: u64 = 4 << 30;

/// Bytes that the loader points to, as far as they lie in mapped memory.
fn loader_bytes(address: u64, length: usize) -> &'static [u8] {
    let start = address.min(MAPPED);
    let length = length.min((MAPPED - start) as usize);
    // SAFETY: it is mapped, and `BootInfo` copies all that it needs before any frame is handed out.
    unsafe { core::slice::from_raw_parts(PhysAddr::new(start).as_ptr(), length) }
}

/// The little-endian number of `N` bytes at `offset`, or 0 if that is past the end.
fn number<const N: usize>(bytes: &[u8], offset: usize) -> u64 {
    let field = bytes.get(offset..offset + N).unwrap_or_default();
    field.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// Both protocols describe memory in entries that begin as the BIOS's E820 ones do.
fn add_memory_map(info: &mut BootInfo, entries: &[u8], entry_size: usize) {
    const RAM: u64 = 1;
    let entries = entries.chunks_exact(entry_size.max(20)).map(|entry| {
        let start = number::<8>(entry, 0);
        (start..start.saturating_add(number::<8>(entry, 8)), number::<4>(entry, 16) == RAM)
    });
    entries.clone().filter(|&(_, is_ram)| is_ram).for_each(|(range, _)| info.ram.add(range));
    entries.filter(|&(_, is_ram)| !is_ram).for_each(|(range, _)| info.ram.remove(range));
}

extern "C" fn start_boot_cpu(magic: u32, address: u32) -> ! {
    // SAFETY: this is the boot CPU's first step.
    unsafe { cpu::init(CpuId::BOOT) };
    board::init_console();
    let mut info = BootInfo::new();
    if magic == multiboot::MAGIC {
        multiboot::read(address.into(), &mut info);
    } else {
        pvh::read(address.into(), &mut info);
    }
    info.ram.remove(paging::DIRECT_MAP_SIZE..u64::MAX);
    info.occupied = [0..smp::LOW_MEMORY, paging::kernel_image()];
    smp::choose_trampoline(&info);
    boot::start_boot_cpu(&info)
}
