//! A function's list of capabilities (PCI Local Bus Specification 3.0, section 6.7).

use bit_field::BitField;
use pawl::Result;
use pawl::prelude::*;
use pawl::services::pci::Function;

use crate::config::{self, Space};

pub const MSI: u8 = 0x05;
pub const EXPRESS: u8 = 0x10;
const MSI_X: u8 = 0x11;
pub const END_OF_HEADER: u8 = 0x40;

const FIRST: u8 = 0x34;
const HAS_LIST: usize = 20;
/// As many as fit. A longer list has a loop.
const MOST: usize = 48;

pub struct Capability {
    pub id: u8,
    pub offset: u8,
    /// The upper half of its first word.
    pub control: u16,
}

pub fn list(space: &impl Space, function: &Function) -> Result<Vec<Capability>> {
    let has_list = space.read(function, config::COMMAND)?.get_bit(HAS_LIST);
    let (mut list, mut next) =
        (Vec::new(), if has_list { space.read(function, FIRST)? as u8 } else { 0 });
    while next >= END_OF_HEADER && list.len() < MOST {
        let (offset, word) = (next & !3, space.read(function, next & !3)?);
        list.push(Capability { id: word as u8, offset, control: (word >> 16) as u16 });
        next = (word >> 8) as u8;
    }
    Ok(list)
}

pub fn find(space: &impl Space, function: &Function, id: u8) -> Result<Option<Capability>> {
    Ok(list(space, function)?.into_iter().find(|capability| capability.id == id))
}

/// Where a function keeps the addresses and vectors of its MSI-X messages (section 6.8.2).
pub struct MessageTable {
    pub capability: u8,
    pub bar: u8,
    pub offset: u64,
    pub entries: u16,
}

impl MessageTable {
    pub const ENTRY_SIZE: u64 = 16;

    pub fn of(space: &impl Space, function: &Function) -> Result<Option<Self>> {
        let found = find(space, function, MSI_X)?.filter(|it| it.offset < u8::MAX - 8);
        let Some(Capability { offset, control, .. }) = found else { return Ok(None) };
        let place = space.read(function, offset + 4)?;
        let (bar, entries) = (place as u8 & 7, control.get_bits(0..11) + 1);
        Ok(Some(Self { capability: offset, bar, offset: (place & !7).into(), entries }))
    }
}
