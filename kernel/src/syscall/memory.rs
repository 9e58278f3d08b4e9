//! The address space of the calling process.

use pawl_abi::{Error, Rights};

use super::{Status, install};
use crate::base::VirtAddr;
use crate::mm::Placement;
use crate::object::{Object, Region, current_process};

pub fn allocate(size: u64, is_stack: u64) -> Result<u64, Error> {
    let placement = if is_stack == 0 { Placement::Data } else { Placement::Stack };
    current_process().space.allocate(size, placement).map(|pages| pages.start.get() as u64)
}

pub fn allocate_aligned(size: u64, alignment: u64) -> Result<u64, Error> {
    current_process().space.allocate_aligned(size, alignment).map(|pages| pages.start.get() as u64)
}

pub fn create(size: u64) -> Result<u64, Error> {
    install(Object::Memory(Region::new(size, current_process().account)?))
}

pub fn map(handle: u64, writable: u64) -> Result<(u64, u64), Error> {
    let (process, writable) = (current_process(), writable != 0);
    let rights = if writable { Rights::READ | Rights::WRITE } else { Rights::READ };
    let memory = process.handles.get(handle, |held| Ok(held.memory(rights)?.memory.clone()))?;
    let pages = process.space.map_shared(&memory, writable)?;
    Ok((pages.start.get() as u64, memory.size() as u64))
}

pub fn unmap(address: u64) -> Status {
    current_process().space.unmap(VirtAddr::new(address as usize))
}
