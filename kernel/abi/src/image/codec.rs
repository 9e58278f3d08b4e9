//! The manifest as bytes: fields in the order of their declaration, texts and lists after a 32-bit
//! length, and each grant after a tag byte.

use alloc::vec::Vec;

use super::{
    Grant, ImageError, Line, Manifest, Polarity, PortUse, Process, Region, Restart, Route, Trigger,
};
use super::{MAX_GRANTS, MAX_MANIFEST, MAX_PROCESSES, MAX_REGIONS};
use crate::board::Device;
use crate::{CpuSet, Delivery, Gsi, Priority, Privileges};

type Result<T> = core::result::Result<T, ImageError<'static>>;

impl<'a> Manifest<'a> {
    /// Reads a manifest, without validating it.
    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        if bytes.len() > MAX_MANIFEST {
            return Err(ImageError::TooLarge);
        }
        let mut reader = Reader::new(bytes);
        let regions = reader
            .list(MAX_REGIONS, |reader| Ok(Region { name: reader.text()?, size: reader.u64()? }))?;
        let processes = reader.list(MAX_PROCESSES, Reader::process)?;
        reader.finish()?;
        Ok(Self { regions, processes })
    }

    /// Writes the manifest, without validating it.
    pub fn encode(&self) -> Vec<u8> {
        let mut writer = Writer::default();
        writer.list(&self.regions, |writer, region| writer.text(region.name).u64(region.size));
        writer.list(&self.processes, Writer::process);
        writer.0
    }
}

pub(super) struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub(super) fn finish(self) -> Result<()> {
        if self.0.is_empty() { Ok(()) } else { Err(ImageError::Malformed) }
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (array, rest) = self.0.split_first_chunk().ok_or(ImageError::Malformed)?;
        self.0 = rest;
        Ok(*array)
    }

    fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_le_bytes)
    }

    fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub(super) fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_le_bytes)
    }

    fn flag(&mut self) -> Result<bool> {
        Ok(self.u8()? != 0)
    }

    fn variant<T>(&mut self, from_raw: fn(u64) -> Option<T>) -> Result<T> {
        from_raw(self.u8()?.into()).ok_or(ImageError::Malformed)
    }

    fn optional_variant<T>(&mut self, from_raw: fn(u64) -> Option<T>) -> Result<Option<T>> {
        match self.u8()? {
            0 => Ok(None),
            number => from_raw(number.into()).map(Some).ok_or(ImageError::Malformed),
        }
    }

    pub(super) fn bytes(&mut self) -> Result<&'a [u8]> {
        let length = self.u32()? as usize;
        self.0.split_off(..length).ok_or(ImageError::Malformed)
    }

    fn text(&mut self) -> Result<&'a str> {
        core::str::from_utf8(self.bytes()?).map_err(|_| ImageError::Malformed)
    }

    pub(super) fn list<T>(
        &mut self,
        limit: usize,
        item: impl Fn(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let count = self.u32()? as usize;
        if count > limit {
            return Err(ImageError::Malformed);
        }
        (0..count).map(|_| item(self)).collect()
    }

    fn process(&mut self) -> Result<Process<'a>> {
        Ok(Process {
            name: self.text()?,
            program: self.u32()?,
            arguments: self.text()?,
            priority: Priority::new(self.u8()?),
            ceiling: Priority::new(self.u8()?),
            cpus: CpuSet::from_bits(self.u64()?),
            period: self.u64()?,
            budget: self.u64()?,
            memory: self.u64()?,
            stack: self.u64()?,
            restart: self.variant(Restart::from_raw)?,
            autostart: self.flag()?,
            privileges: Privileges::from_bits(self.u16()?.into()).ok_or(ImageError::Malformed)?,
            grants: self.list(MAX_GRANTS, Self::grant)?,
        })
    }

    fn grant(&mut self) -> Result<Grant<'a>> {
        Ok(match self.u8()? {
            0 => Grant::Serve(self.text()?),
            1 => Grant::Call(self.text()?),
            2 => Grant::Device(self.variant(Device::from_raw)?),
            3 => Grant::Interrupt {
                name: self.text()?,
                line: if self.flag()? {
                    Line::Gsi(Gsi(self.u32()?))
                } else {
                    Line::Isa(self.u8()?)
                },
                trigger: self.optional_variant(Trigger::from_raw)?,
                polarity: self.optional_variant(Polarity::from_raw)?,
                shared: self.flag()?,
                route: self.route()?,
            },
            4 => Grant::Ports { name: self.text()?, first: self.u16()?, last: self.u16()? },
            5 => Grant::Mmio { name: self.text()?, address: self.u64()?, size: self.u64()? },
            6 => Grant::Region { name: self.text()?, writable: self.flag()? },
            7 => Grant::Pci {
                name: self.text()?,
                vendor: self.u16()?,
                device: self.u16()?,
                instance: self.u8()?,
                route: self.route()?,
            },
            8 => Grant::Watchdog { period: self.u64()? },
            9 => Grant::BusMaster { name: self.text()?, size: self.u64()?, messages: self.u8()? },
            10 => Grant::Awaited,
            11 => Grant::NetworkPorts {
                usage: self.variant(PortUse::from_raw)?,
                first: self.u16()?,
                last: self.u16()?,
            },
            12 => Grant::Sockets(self.u16()?),
            _ => return Err(ImageError::Malformed),
        })
    }

    fn route(&mut self) -> Result<Route> {
        Ok(Route {
            delivery: self.variant(Delivery::from_raw)?,
            cpus: CpuSet::from_bits(self.u64()?),
        })
    }
}

#[derive(Default)]
pub(super) struct Writer(pub(super) Vec<u8>);

impl Writer {
    fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    fn u8(&mut self, value: u8) -> &mut Self {
        self.raw(&[value])
    }

    fn u16(&mut self, value: u16) -> &mut Self {
        self.raw(&value.to_le_bytes())
    }

    fn u32(&mut self, value: u32) -> &mut Self {
        self.raw(&value.to_le_bytes())
    }

    fn u64(&mut self, value: u64) -> &mut Self {
        self.raw(&value.to_le_bytes())
    }

    pub(super) fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.u32(bytes.len() as u32).raw(bytes)
    }

    fn text(&mut self, text: &str) -> &mut Self {
        self.bytes(text.as_bytes())
    }

    pub(super) fn list<T>(
        &mut self,
        items: &[T],
        item: impl for<'w> Fn(&'w mut Self, &T) -> &'w mut Self,
    ) -> &mut Self {
        items.iter().fold(self.u32(items.len() as u32), item)
    }

    fn process(&mut self, process: &Process) -> &mut Self {
        self.text(process.name).u32(process.program).text(process.arguments);
        self.u8(process.priority.get()).u8(process.ceiling.get()).u64(process.cpus.bits());
        self.u64(process.period).u64(process.budget).u64(process.memory).u64(process.stack);
        self.u8(process.restart as u8).u8(process.autostart.into()).u16(process.privileges.bits());
        self.list(&process.grants, Self::grant)
    }

    fn grant(&mut self, grant: &Grant) -> &mut Self {
        match *grant {
            Grant::Serve(name) => self.u8(0).text(name),
            Grant::Call(name) => self.u8(1).text(name),
            Grant::Device(device) => self.u8(2).u8(device as u8),
            Grant::Interrupt { name, line, trigger, polarity, shared, route } => {
                self.u8(3).text(name);
                match line {
                    Line::Isa(irq) => self.u8(0).u8(irq),
                    Line::Gsi(gsi) => self.u8(1).u32(gsi.0),
                };
                self.u8(trigger.map_or(0, |trigger| trigger as u8))
                    .u8(polarity.map_or(0, |polarity| polarity as u8));
                self.u8(shared.into()).route(route)
            }
            Grant::Ports { name, first, last } => self.u8(4).text(name).u16(first).u16(last),
            Grant::Mmio { name, address, size } => self.u8(5).text(name).u64(address).u64(size),
            Grant::Region { name, writable } => self.u8(6).text(name).u8(writable.into()),
            Grant::Pci { name, vendor, device, instance, route } => {
                self.u8(7).text(name).u16(vendor).u16(device).u8(instance).route(route)
            }
            Grant::Watchdog { period } => self.u8(8).u64(period),
            Grant::BusMaster { name, size, messages } => {
                self.u8(9).text(name).u64(size).u8(messages)
            }
            Grant::Awaited => self.u8(10),
            Grant::NetworkPorts { usage, first, last } => {
                self.u8(11).u8(usage as u8).u16(first).u16(last)
            }
            Grant::Sockets(count) => self.u8(12).u16(count),
        }
    }

    fn route(&mut self, route: Route) -> &mut Self {
        self.u8(route.delivery as u8).u64(route.cpus.bits())
    }
}
