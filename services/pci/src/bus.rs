//! The bus, and the answer to each request about a function.
//!
//! Only the first run of the service changes a function's standard header, and it does so before the
//! applications start. Afterwards no request takes a device off the bus, and only the kernel writes the
//! command register.

use core::sync::atomic::AtomicU64;

use pawl::device::{self, DeviceMemory, Ports, bus};
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::services::pci::{Function, Reply};
use pawl::sys::abi::board::Device;
use pawl::sys::abi::image::{Manifest, Route};
use pawl::sys::abi::syscall::PAGE_SIZE;
use pawl::{Error, Result, log, process};

use crate::bar::{self, Bar};
use crate::capability::{self, MessageTable};
use crate::claim::{Claim, Master};
use crate::config::{self, Access, Space};
use crate::scan::{self, Found};
use crate::{assign, inventory};

pub struct Bus {
    space: Access,
    /// What must be added to the address in a BAR to get the physical one.
    translation: u64,
    functions: Vec<Found>,
    /// The functions whose unknown wiring has been logged.
    unwired: Vec<Function>,
}

impl Bus {
    /// The board's bus, if it has one.
    pub fn open(manifest: &Manifest) -> Result<Option<Self>> {
        let name = Device::Pci.name();
        let (space, translation) = if let Ok(bridge) = device::describe(Device::Pci) {
            let memory = DeviceMemory::open(name)?.map()?;
            let (buses, space) = (memory.size() / config::BUS_SIZE, Access::Memory(memory));
            let start = bridge.window_on_bus;
            assign::assign(&space, start..start.saturating_add(bridge.window_size), buses)?;
            (space, bridge.window.wrapping_sub(start))
        } else if let Ok(ports) = process::quietly(|| Ports::open(name)) {
            (Access::Ports(ports), 0)
        } else {
            return Ok(None);
        };
        let mut bus = Self { space, translation, functions: Vec::new(), unwired: Vec::new() };
        let region =
            SharedMemory::open(inventory::REGION).and_then(|it| it.map::<AtomicU64>()).ok();
        if let Some(functions) = region.as_deref().and_then(inventory::load) {
            bus.functions = functions;
        } else {
            bus.set_up(manifest)?;
            if region.is_some_and(|region| !inventory::store(&region, &bus.functions)) {
                log::warn!(
                    "the region `{}` is too small, so a restart measures the bus again",
                    inventory::REGION
                );
            }
        }
        Ok(Some(bus))
    }

    /// Measures every function, and makes those that are granted ready for their drivers.
    fn set_up(&mut self, manifest: &Manifest) -> Result<()> {
        self.functions = scan::scan(&self.space)?;
        for found in &mut self.functions {
            if found.is_bridge {
                // Otherwise it passes on no request of the functions behind it.
                self.space.command(&found.function, |command| command | config::COMMAND_MASTER)?;
            } else {
                found.bars = bar::measure_all(&self.space, &found.function)?;
            }
        }
        let claims = manifest.processes.iter().flat_map(|process| {
            process
                .grants
                .iter()
                .filter_map(|grant| Claim::find(&process.grants, grant.name()).ok())
        });
        for found in claims.filter_map(|claim| self.find(&claim).ok()).filter(|it| !it.is_bridge) {
            let decoding = found.bars.iter().flatten().fold(0, |bits, bar| match bar {
                Bar::Memory { .. } => bits | config::COMMAND_MEMORY,
                Bar::Ports { .. } => bits | config::COMMAND_PORTS,
            });
            let cleared = config::COMMAND_NO_INTERRUPT | config::COMMAND_MASTER;
            self.space.command(&found.function, |command| command & !cleared | decoding)?;
        }
        Ok(())
    }

    pub fn list(&self, position: usize) -> Result<Reply> {
        self.functions
            .get(position)
            .map(|found| Reply::Function(found.function))
            .ok_or(Error::NotFound)
    }

    pub fn find(&self, claim: &Claim) -> Result<Found> {
        let mut alike = self
            .functions
            .iter()
            .filter(|it| (it.function.vendor, it.function.device) == claim.ids);
        alike.nth(claim.instance.into()).copied().ok_or(Error::NotFound)
    }

    pub fn bar(&self, claim: &Claim, index: u8) -> Result<Reply> {
        let found = self.find(claim)?;
        match found.bars.get(usize::from(index)).copied().flatten().ok_or(Error::NotFound)? {
            Bar::Memory { address, mut size } => {
                // A driver that could write the table could choose its vectors.
                if claim.master.is_some_and(|master| master.messages > 0)
                    && let Some(table) = MessageTable::of(&self.space, &found.function)?
                    && table.bar == index
                {
                    size = size.min(table.offset - table.offset % PAGE_SIZE as u64);
                }
                // Memory is granted by the page, and an unaligned one would start in another device's.
                if size == 0 || !address.is_multiple_of(PAGE_SIZE as u64) {
                    return Err(Error::Denied);
                }
                bus::memory(address.wrapping_add(self.translation), size).map(Reply::Memory)
            }
            Bar::Ports { first, count } => bus::ports(first, count).map(Reply::Ports),
        }
    }

    pub fn interrupt(&mut self, claim: &Claim) -> Result<Reply> {
        let Found { function, path, .. } = self.find(claim)?;
        let [line, pin @ 1..=4, ..] = self.space.read(&function, config::INTERRUPT)?.to_le_bytes()
        else {
            return Err(Error::NotFound);
        };
        if self.space.read(&function, config::COMMAND)? as u16 & config::COMMAND_NO_INTERRUPT != 0 {
            return Err(Error::Busy);
        }
        if claim.has_gsi {
            return Ok(Reply::GrantedInterrupt);
        }
        let Route { delivery, cpus } = claim.route;
        let interrupt = path.ok_or(Error::NotFound).and_then(|path| {
            bus::interrupt(path.slot, (pin - 1 + path.rotation) % 4, line, delivery, cpus)
        });
        if matches!(interrupt, Err(Error::NotFound)) && !self.unwired.contains(&function) {
            self.unwired.push(function);
            log::warn!(
                "{function}: the wiring of its interrupt is unknown: \
                 give its grant a `gsi` in system.toml"
            );
        }
        interrupt.map(Reply::Interrupt)
    }

    pub fn dma(&self, claim: &Claim) -> Result<Reply> {
        let master = claim.master.filter(|master| master.has_memory).ok_or(Error::Denied)?;
        let (address, is_confined) = start(master, &self.find(claim)?)?;
        Ok(Reply::Dma { address, is_confined })
    }

    pub fn message(&self, claim: &Claim, index: u8) -> Result<Reply> {
        let master = claim.master.filter(|master| index < master.messages).ok_or(Error::Denied)?;
        let found = self.find(claim)?;
        let (capability, entry) = match MessageTable::of(&self.space, &found.function)? {
            Some(table) => {
                let offset = table.offset + u64::from(index) * MessageTable::ENTRY_SIZE;
                match found.bars.get(usize::from(table.bar)) {
                    Some(&Some(Bar::Memory { address, size }))
                        if u16::from(index) < table.entries && offset < size =>
                    {
                        (
                            table.capability,
                            Some(address.wrapping_add(self.translation).wrapping_add(offset)),
                        )
                    }
                    _ => return Err(Error::NotFound),
                }
            }
            None => {
                let msi = capability::find(&self.space, &found.function, capability::MSI)?;
                (msi.filter(|_| index == 0).ok_or(Error::NotFound)?.offset, None)
            }
        };
        let Route { delivery, cpus } = claim.route;
        let interrupt = bus::message(found.address(), capability, entry, delivery, cpus)?;
        start(master, &found).map(|_| Reply::Interrupt(interrupt))
    }

    pub fn read_config(&self, claim: &Claim, offset: u8) -> Result<Reply> {
        let function = self.find(claim)?.function;
        if !offset.is_multiple_of(4) {
            return Err(Error::InvalidArgument);
        }
        self.space.read(&function, offset).map(Reply::Config)
    }

    /// The header has the function's addresses, and capabilities have its messages and other ways to its
    /// MSI-X table. A capability's length is not known, so everything after the first is refused.
    pub fn write_config(&self, claim: &Claim, offset: u8, width: u8, value: u32) -> Result<Reply> {
        let (function, space) = (&self.find(claim)?.function, &self.space);
        let is_above_capability =
            capability::list(space, function)?.iter().any(|it| it.offset <= offset);
        match width {
            _ if offset < capability::END_OF_HEADER || is_above_capability => Err(Error::Denied),
            1 => space.write_part(function, offset, value as u8),
            2 if offset.is_multiple_of(2) => space.write_part(function, offset, value as u16),
            4 if offset.is_multiple_of(4) => space.write_part(function, offset, value),
            _ => Err(Error::InvalidArgument),
        }
        .map(|()| Reply::Config(0))
    }
}

fn start(master: Master, found: &Found) -> Result<(u64, bool)> {
    bus::master(master.grant, found.address(), found.alias.unwrap_or(found.address()))
}
