//! Finds the functions on the root bus and behind its bridges, as the firmware has numbered them.

use bit_field::BitField;
use pawl::Result;
use pawl::prelude::*;
use pawl::services::pci::Function;

use crate::config::{self, Space};

const NO_VENDOR: [u16; 2] = [0, 0xffff];
const HEADER_BRIDGE: u32 = 1;

pub struct Found {
    pub function: Function,
    pub is_bridge: bool,
    /// The slot on the root bus through which its interrupt arrives.
    pub root_slot: u8,
    /// By how much the bridges on the way rotate its interrupt pin.
    pub rotation: u8,
}

/// The functions in bus order.
pub fn scan(space: &impl Space) -> Result<Vec<Found>> {
    let mut found = Vec::new();
    // For each bus that is known to exist, the position in `found` of the bridge that leads to it.
    let mut bridges = [None::<usize>; 256];
    for bus in 0..=u8::MAX {
        let bridge = bridges[usize::from(bus)];
        if bus != 0 && bridge.is_none() {
            continue;
        }
        for slot in 0..32 {
            let (root_slot, rotation) = bridge.map_or((slot, 0), |bridge| {
                let Found { root_slot, rotation, .. } = found[bridge];
                (root_slot, (rotation + slot) % 4)
            });
            for (function, header) in scan_slot(space, bus, slot)? {
                let is_bridge = header.get_bits(16..23) == HEADER_BRIDGE;
                if is_bridge {
                    let behind = space.read(&function, config::BRIDGE_BUSES)?.get_bits(8..16);
                    bridges[behind as usize].get_or_insert(found.len());
                }
                found.push(Found { function, is_bridge, root_slot, rotation });
            }
        }
    }
    Ok(found)
}

/// The functions in one slot, each with its header word.
fn scan_slot(space: &impl Space, bus: u8, slot: u8) -> Result<Vec<(Function, u32)>> {
    let mut functions = Vec::new();
    for number in 0..8 {
        let place = Function { bus, slot, function: number, vendor: 0, device: 0, class: 0 };
        let id = space.read(&place, config::ID)?;
        let (vendor, device) = (id as u16, (id >> 16) as u16);
        if !NO_VENDOR.contains(&vendor) {
            let class = space.read(&place, config::CLASS)? >> 8;
            let header = space.read(&place, config::HEADER)?;
            functions.push((Function { vendor, device, class, ..place }, header));
        }
        // A device with one function may answer for all eight.
        if !functions.first().is_some_and(|(_, header)| header.get_bit(23)) {
            break;
        }
    }
    Ok(functions)
}
