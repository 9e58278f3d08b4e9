//! The boot information of Multiboot2 (section 3.6 of its specification).

use super::super::firmware;
use super::{add_memory_map, loader_bytes, number};
use crate::base::{BootInfo, cmdline};

pub const MAGIC: u32 = 0x36d7_6289;

const COMMAND_LINE: u64 = 1;
const MODULE: u64 = 3;
const MEMORY_MAP: u64 = 6;
const OLD_RSDP: u64 = 14;
const NEW_RSDP: u64 = 15;

pub fn read(address: u64, info: &mut BootInfo) {
    let whole = loader_bytes(address, number::<4>(loader_bytes(address, 4), 0) as usize);
    let mut offset = 8;
    while let Some(body) = whole.get(offset + 8..offset + number::<4>(whole, offset + 4) as usize) {
        match number::<4>(whole, offset) {
            COMMAND_LINE => cmdline::set(body),
            MODULE if info.image.is_empty() => {
                info.image = number::<4>(body, 0)..number::<4>(body, 4)
            }
            MEMORY_MAP => {
                add_memory_map(
                    info,
                    body.get(8..).unwrap_or_default(),
                    number::<4>(body, 0) as usize,
                );
            }
            OLD_RSDP | NEW_RSDP => firmware::offer_rsdp(body),
            _ => {}
        }
        offset += 8 + body.len().next_multiple_of(8);
    }
}
