//! Finds the functions on the root buses and behind their bridges.

use bit_field::BitField;
use pawl::Result;
use pawl::prelude::*;
use pawl::services::pci::Function;
use pawl::sys::abi::PciAddress;

use crate::bar::{self, Bar};
use crate::capability;
use crate::config::{self, Space};

const NO_VENDOR: [u16; 2] = [0, 0xffff];
pub const HEADER_BRIDGE: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Found {
    pub function: Function,
    pub is_bridge: bool,
    /// How its interrupt reaches bus 0, unless it is below another root bus.
    pub path: Option<InterruptPath>,
    /// What an IOMMU takes the function for, if not for itself.
    pub alias: Option<PciAddress>,
    pub bars: [Option<Bar>; bar::COUNT as usize],
}

impl Found {
    pub fn address(&self) -> PciAddress {
        PciAddress::new(self.function.bus, self.function.slot, self.function.function)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InterruptPath {
    /// The slot on bus 0.
    pub slot: u8,
    /// By how much the bridges on the way rotate the interrupt pin.
    pub rotation: u8,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Bus {
    Unknown,
    /// The bridge at this position among the functions leads to it.
    Behind(usize),
    Scanned,
}

/// The functions below bus 0 in bus order, and then those below the other root buses. Their BARs are yet
/// to be measured.
///
/// Only the firmware's AML lists the other roots, so finding them takes a look into every slot of
/// every bus.
pub fn scan(space: &impl Space) -> Result<Vec<Found>> {
    let (mut found, mut buses) = (Vec::<Found>::new(), [Bus::Unknown; 256]);
    let below_first_root = (0..=u8::MAX).map(|bus| (bus, bus == 0));
    for (bus, may_be_root) in below_first_root.chain((0..=u8::MAX).map(|bus| (bus, true))) {
        let bridge = match buses[usize::from(bus)] {
            Bus::Behind(position) => Some(found[position]),
            Bus::Unknown if may_be_root => None,
            _ => continue,
        };
        buses[usize::from(bus)] = Bus::Scanned;
        let alias = bridge.map(|bridge| alias_behind(space, &bridge, bus)).transpose()?.flatten();
        for slot in 0..32 {
            let path = match bridge {
                Some(bridge) => bridge
                    .path
                    .map(|path| InterruptPath { rotation: (path.rotation + slot) % 4, ..path }),
                None => (bus == 0).then_some(InterruptPath { slot, rotation: 0 }),
            };
            for (function, header) in scan_slot(space, bus, slot)? {
                let is_bridge = header.get_bits(16..23) == HEADER_BRIDGE;
                if is_bridge {
                    let behind = space.read(&function, config::BRIDGE_BUSES)?.get_bits(8..16);
                    if let behind @ Bus::Unknown = &mut buses[behind as usize] {
                        *behind = Bus::Behind(found.len());
                    }
                }
                found.push(Found { function, is_bridge, path, alias, bars: [None; _] });
            }
        }
    }
    Ok(found)
}

/// Conventional PCI does not say who makes a request. The first bridge that leads to it answers for all
/// the functions behind it (VT-d 4.1, section 3.12).
fn alias_behind(space: &impl Space, bridge: &Found, bus: u8) -> Result<Option<PciAddress>> {
    const EXPRESS_TO_CONVENTIONAL: u16 = 7;
    let own = match capability::find(space, &bridge.function, capability::EXPRESS)? {
        None => Some(bridge.address()),
        Some(express) => (express.control.get_bits(4..8) == EXPRESS_TO_CONVENTIONAL)
            .then(|| PciAddress::new(bus, 0, 0)),
    };
    Ok(bridge.alias.or(own))
}

/// The functions in one slot, each with its header word.
pub fn scan_slot(space: &impl Space, bus: u8, slot: u8) -> Result<Vec<(Function, u32)>> {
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

#[cfg(test)]
mod tests {
    use super::*;

    /// Each device's bus and slot, and for a bridge the bus behind it.
    const DEVICES: [(u8, u8, Option<u8>); 7] = [
        (0, 2, Some(0)),
        (0, 6, Some(1)),
        (1, 3, None),
        (128, 0, Some(129)),
        (128, 1, Some(1)),
        (129, 0, None),
        (255, 31, None),
    ];

    struct Board;

    impl Space for Board {
        fn read(&self, at: &Function, offset: u8) -> Result<u32> {
            let device = DEVICES.iter().find(|device| (device.0, device.1) == (at.bus, at.slot));
            Ok(device.map_or(u32::MAX, |&(.., behind)| match (offset, behind) {
                (config::ID, _) => 0x11e8_1234,
                (config::HEADER, Some(_)) => HEADER_BRIDGE << 16,
                (config::BRIDGE_BUSES, Some(behind)) => u32::from(behind) << 8,
                _ => 0,
            }))
        }

        fn write(&self, _: &Function, _: u8, _: u32) -> Result<()> {
            panic!("a scan writes nothing")
        }
    }

    #[test]
    fn every_root_is_found_and_only_bus_0_has_an_interrupt_path() {
        let all = scan(&Board).unwrap();
        let places: Vec<_> = all.iter().map(|one| (one.function.bus, one.function.slot)).collect();
        assert_eq!(places, DEVICES.map(|(bus, slot, _)| (bus, slot)));
        assert_eq!(all[2].path, Some(InterruptPath { slot: 6, rotation: 3 }));
        assert_eq!([all[1].alias, all[2].alias], [None, Some(PciAddress::new(0, 6, 0))]);
        assert!(all[3..].iter().all(|one| one.path.is_none()));
    }
}
