//! Numbers the buses and gives each memory BAR an address, which on a PC the firmware has done.
//!
//! Only the window for 32-bit memory is used. A BAR for I/O ports stays at 0, as do all of a function
//! whose memory does not fit.

use core::ops::Range;

use bit_field::BitField;
use pawl::Result;
use pawl::prelude::*;
use pawl::services::pci::Function;
use pawl::sys::abi::syscall::PAGE_SIZE;

use crate::config::{self, Space};
use crate::{bar, scan};

/// A bridge forwards memory in units of this (PCI-to-PCI Bridge Architecture 1.2, section 3.2.5.8).
const BRIDGE_UNIT: u64 = 1 << 20;
const BRIDGE_MEMORY: u8 = 0x20;
const BRIDGE_PREFETCHABLE: u8 = 0x24;
const BRIDGE_PREFETCHABLE_LIMIT_HIGH: u8 = 0x2c;
/// A base above its limit.
const FORWARDS_NOTHING: u32 = 0xfff0;
/// The host bridge has no interrupt, so its Interrupt Line register is free to say that the work is
/// done. A restarted service then leaves the devices alone.
const DONE: u8 = 0x5a;

/// `window` has addresses as BARs hold them, and `buses` is how many the configuration space reaches.
pub fn assign(space: &impl Space, window: Range<u64>, buses: usize) -> Result<()> {
    let host = Function { bus: 0, slot: 0, function: 0, vendor: 0, device: 0, class: 0 };
    let interrupt = space.read(&host, config::INTERRUPT)?;
    if interrupt as u8 == DONE {
        return Ok(());
    }
    // Address 0 would mean that a BAR has none.
    let free = window.start.max(1)..window.end.min(1 << 32);
    Plan { space, free, last_bus: 0, buses }.bus(0)?;
    space.write(&host, config::INTERRUPT, interrupt & !0xff | u32::from(DONE))
}

struct Plan<'a, S> {
    space: &'a S,
    free: Range<u64>,
    last_bus: u8,
    buses: usize,
}

impl<S: Space> Plan<'_, S> {
    fn bus(&mut self, bus: u8) -> Result<()> {
        let mut functions = Vec::new();
        for slot in 0..32 {
            functions.extend(scan::scan_slot(self.space, bus, slot)?);
        }
        // What a firmware has set up must not overlap with the new numbers and addresses.
        for (function, header) in &functions {
            let decoding = config::COMMAND_MEMORY | config::COMMAND_PORTS;
            self.space.command(function, |command| command & !decoding)?;
            if header.get_bits(16..23) == scan::HEADER_BRIDGE {
                self.space.write(function, config::BRIDGE_BUSES, 0)?;
            }
        }
        for (function, header) in &functions {
            match header.get_bits(16..23) {
                0 => self.bars(function, bar::COUNT)?,
                scan::HEADER_BRIDGE => self.bridge(function)?,
                _ => {}
            }
        }
        Ok(())
    }

    /// Memory is granted by the page, so each BAR gets whole ones.
    fn bars(&mut self, function: &Function, count: u8) -> Result<()> {
        let (mut index, mut do_all_fit) = (0, true);
        while index < count {
            let bar = bar::measure(self.space, function, index)?;
            let size = bar.size.max(PAGE_SIZE as u64);
            let start = self.free.start.checked_next_multiple_of(size).filter(|start| {
                !bar.is_ports && bar.size > 0 && size <= self.free.end.saturating_sub(*start)
            });
            do_all_fit &= start.is_some() || bar.is_ports || bar.size == 0;
            self.free.start = start.map_or(self.free.start, |start| start + size);
            for half in
                [start.unwrap_or(0) as u32, 0].into_iter().take(1 + usize::from(bar.is_wide))
            {
                self.space.write(function, bar::offset(index), half)?;
                index += 1;
            }
        }
        // A function decodes all its memory or none, and a BAR at 0 could cover other devices.
        for index in (0..count).filter(|_| !do_all_fit) {
            self.space.write(function, bar::offset(index), 0)?;
        }
        Ok(())
    }

    fn bridge(&mut self, bridge: &Function) -> Result<()> {
        self.bars(bridge, 2)?;
        let Some(behind) = self.last_bus.checked_add(1).filter(|&it| usize::from(it) < self.buses)
        else {
            return Ok(());
        };
        let space = self.space;
        let reach = |last| {
            space.write(
                bridge,
                config::BRIDGE_BUSES,
                u32::from_le_bytes([bridge.bus, behind, last, 0]),
            )
        };
        reach(u8::MAX)?;
        (self.last_bus, self.free.start) = (behind, self.free.start.next_multiple_of(BRIDGE_UNIT));
        let first = self.free.start;
        self.bus(behind)?;
        reach(self.last_bus)?;
        self.free.start = self.free.start.next_multiple_of(BRIDGE_UNIT);
        let forwarded = match self.free.start - first {
            0 => FORWARDS_NOTHING,
            size => (first >> 16 | (first + size - BRIDGE_UNIT)) as u32,
        };
        space.write(bridge, BRIDGE_MEMORY, forwarded)?;
        space.write(bridge, BRIDGE_PREFETCHABLE, FORWARDS_NOTHING)?;
        space.write(bridge, BRIDGE_PREFETCHABLE_LIMIT_HIGH, 0)?;
        space.command(bridge, |command| command | config::COMMAND_MEMORY).map(drop)
    }
}
