//! The `hvm_start_info` of Xen's PVH boot protocol.

use super::super::firmware;
use super::{add_memory_map, loader_bytes, number};
use crate::base::{BootInfo, cmdline};
use crate::boot;

const MAGIC: u64 = 0x336e_c578;
const MAP_ENTRY: usize = 24;

pub fn read(address: u64, info: &mut BootInfo) {
    let start = loader_bytes(address, 56);
    // Version 1 added the memory map.
    if number::<4>(start, 0) != MAGIC || number::<4>(start, 4) == 0 {
        boot::refuse(format_args!("the loader speaks neither PVH version 1 nor Multiboot2"));
    }
    if number::<4>(start, 12) > 0 {
        let module = loader_bytes(number::<8>(start, 16), 16);
        let first = number::<8>(module, 0);
        info.image = first..first.saturating_add(number::<8>(module, 8));
    }
    if let address @ 1.. = number::<8>(start, 24) {
        cmdline::set(loader_bytes(address, cmdline::MAX_LENGTH + 1));
    }
    firmware::offer_rsdp(loader_bytes(number::<8>(start, 32), pawl_firmware::RSDP_SIZE));
    let entries = loader_bytes(number::<8>(start, 40), number::<4>(start, 48) as usize * MAP_ENTRY);
    add_memory_map(info, entries, MAP_ENTRY);
}
