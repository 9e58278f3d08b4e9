//! Finds the functions on the root buses and behind their bridges.

use bit_field::BitField;
use pawl::prelude::*;
use pawl::services::pci::Function;
use pawl::{Error, Result};

use crate::config::{self, Space};

const NO_VENDOR: [u16; 2] = [0, 0xffff];
pub const HEADER_BRIDGE: u32 = 1;

#[derive(Clone, Copy)]
pub struct Found {
    pub function: Function,
    pub is_bridge: bool,
    /// How its interrupt reaches bus 0, unless it is below another root bus.
    pub path: Option<InterruptPath>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InterruptPath {
    /// The slot on bus 0.
    pub slot: u8,
    /// By how much the bridges on the way rotate the interrupt pin.
    pub rotation: u8,
}

/// The functions below bus 0 in bus order, and then those below the other root buses.
///
/// Only the firmware's AML lists the other roots, so finding them takes a look into every slot of
/// every bus. That lasts milliseconds, and is put off until a search needs it.
pub struct Functions {
    found: Vec<Found>,
    buses: [Bus; 256],
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Bus {
    Unknown,
    /// The bridge at this position in `found` leads to it.
    Behind(usize),
    Scanned,
}

impl Functions {
    pub fn scan(space: &impl Space) -> Result<Self> {
        let mut functions = Self { found: Vec::new(), buses: [Bus::Unknown; 256] };
        functions.scan_below(space, |bus| bus == 0).map(|()| functions)
    }

    /// The function at `position` among those that are `wanted`.
    pub fn nth(
        &mut self,
        space: &impl Space,
        position: usize,
        wanted: impl Fn(&Function) -> bool,
    ) -> Result<Found> {
        let search = |found: &[Found]| {
            found.iter().filter(|found| wanted(&found.function)).nth(position).copied()
        };
        if search(&self.found).is_none() {
            self.scan_below(space, |_| true)?;
        }
        search(&self.found).ok_or(Error::NotFound)
    }

    /// Scans each bus that may be a root and has not been scanned, and those behind its bridges.
    fn scan_below(&mut self, space: &impl Space, may_be_root: impl Fn(u8) -> bool) -> Result<()> {
        for bus in 0..=u8::MAX {
            let bridge = match self.buses[usize::from(bus)] {
                Bus::Behind(position) => Some(self.found[position]),
                Bus::Unknown if may_be_root(bus) => None,
                _ => continue,
            };
            self.buses[usize::from(bus)] = Bus::Scanned;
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
                        if let behind @ Bus::Unknown = &mut self.buses[behind as usize] {
                            *behind = Bus::Behind(self.found.len());
                        }
                    }
                    self.found.push(Found { function, is_bridge, path });
                }
            }
        }
        Ok(())
    }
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
    use core::cell::Cell;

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

    #[derive(Default)]
    struct Board {
        reads: Cell<u32>,
    }

    impl Space for Board {
        fn read(&self, at: &Function, offset: u8) -> Result<u32> {
            self.reads.update(|reads| reads + 1);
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
        let board = Board::default();
        let mut functions = Functions::scan(&board).unwrap();
        let all: Vec<_> = (0..).map_while(|n| functions.nth(&board, n, |_| true).ok()).collect();
        let places: Vec<_> = all.iter().map(|one| (one.function.bus, one.function.slot)).collect();
        assert_eq!(places, DEVICES.map(|(bus, slot, _)| (bus, slot)));
        assert_eq!(all[2].path, Some(InterruptPath { slot: 6, rotation: 3 }));
        assert!(all[3..].iter().all(|one| one.path.is_none()));
    }

    #[test]
    fn the_other_roots_are_searched_once_and_only_when_needed() {
        let board = Board::default();
        let mut functions = Functions::scan(&board).unwrap();
        let mut reads_to_find = |bus| {
            _ = functions.nth(&board, 0, |function| function.bus == bus);
            board.reads.take()
        };
        assert!(reads_to_find(1) < 3 * 32);
        assert!(reads_to_find(129) >= 254 * 32);
        assert_eq!(reads_to_find(77), 0);
    }
}
