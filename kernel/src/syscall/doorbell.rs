//! The doorbells of shared memory.

use pawl_abi::{Error, Rights};

use super::{Slots, Status, handle, narrow, signal_of};
use crate::ipc::Doorbell;
use crate::object::{Capability, Object, current_process};
use crate::sync::IrqGuard;

pub fn open(memory: u64, index: u64) -> Result<u64, Error> {
    let (process, rights) = (current_process(), Rights::READ | Rights::WRITE);
    let pair = process
        .handles
        .get(memory, |held| held.memory(rights)?.doorbells.clone().ok_or(Error::BadHandle))?;
    let doorbell = Doorbell::open(pair, narrow(index)?, process.account)?;
    // The capability cannot be transferred, so the doorbell is free again once this process has ended.
    process.handles.insert(Capability::new(Object::Doorbell(doorbell), rights)).map(u64::from)
}

pub fn bind(doorbell: u64, notification: u64, bits: u64) -> Status {
    let doorbell =
        current_process().handles.get(doorbell, |held| held.doorbell(Rights::READ).cloned())?;
    doorbell.bind(signal_of(notification, bits)?);
    Ok(())
}

/// Calls `inspect` on the doorbell in the first slot, under the lock of its handle.
#[inline(always)]
fn with<R>(
    slots: &Slots,
    rights: Rights,
    irq: &IrqGuard,
    inspect: impl FnOnce(&Doorbell) -> R,
) -> Result<R, Error> {
    current_process()
        .handles
        .with(handle(slots[0].get())?, irq, |held| held.doorbell(rights).map(|it| inspect(it)))
}

pub fn ring(slots: &Slots, irq: &mut IrqGuard) -> Status {
    let signal = with(slots, Rights::WRITE, irq, |doorbell| doorbell.listener(irq))?;
    signal.inspect(|signal| signal.send(irq));
    Ok(())
}

pub fn is_peer_open(slots: &Slots, irq: &mut IrqGuard) -> Status {
    with(slots, Rights::READ, irq, Doorbell::is_peer_open)
        .map(|is_open| slots[0].set(is_open.into()))
}
