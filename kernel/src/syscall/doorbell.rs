//! The doorbells of shared memory.

use pawl_abi::{Error, Rights};

use super::{Status, narrow, signal_of};
use crate::ipc::Doorbell;
use crate::mm::Ref;
use crate::object::{Capability, Object, current_process};

pub fn open(memory: u64, index: u64) -> Result<u64, Error> {
    let (process, rights) = (current_process(), Rights::READ | Rights::WRITE);
    let pair = process
        .handles
        .get(memory, |held| held.memory(rights)?.doorbells.clone().ok_or(Error::BadHandle))?;
    let doorbell = Doorbell::open(pair, narrow(index)?, process.account)?;
    // The capability cannot be transferred, so the doorbell is free again once this process has ended.
    process.handles.insert(Capability::new(Object::Doorbell(doorbell), rights)).map(u64::from)
}

fn find(handle: u64, rights: Rights) -> Result<Ref<Doorbell>, Error> {
    current_process().handles.get(handle, |held| held.doorbell(rights).cloned())
}

pub fn bind(doorbell: u64, notification: u64, bits: u64) -> Status {
    find(doorbell, Rights::READ)?.bind(signal_of(notification, bits)?);
    Ok(())
}

pub fn ring(doorbell: u64) -> Status {
    find(doorbell, Rights::WRITE).map(|doorbell| doorbell.ring())
}

pub fn is_peer_open(handle: u64) -> Result<u64, Error> {
    let handles = &current_process().handles;
    handles.get(handle, |held| Ok(held.doorbell(Rights::READ)?.is_peer_open().into()))
}
