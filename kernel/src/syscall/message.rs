//! Call, receive and reply.
//!
//! A message with [`Extras`] takes the same path as one without, between a step that packs a parcel
//! and one that unpacks it.

use core::cell::RefCell;

use pawl_abi::syscall::{Extras, MESSAGE_BYTES};
use pawl_abi::{Error, Rights};

use super::{Slots, Status, install, until};
use crate::ipc::{Endpoint, Envelope, Parcel};
use crate::mm::UserAddr;
use crate::object::{Object, current_process};
use crate::sched;
use crate::sync::{IrqGuard, Wait};

const LABEL: u64 = !0 << 32;

/// Which halves of an exchange a call has.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Exchange {
    Call,
    Receive,
    Reply,
    ReplyReceive,
}

pub fn create_endpoint() -> Result<u64, Error> {
    install(Object::Endpoint(Endpoint::new(current_process().account)?))
}

pub fn call(slots: &Slots, irq: &mut IrqGuard) -> Status {
    begin(Exchange::Call, slots, irq)
}

pub fn reply_receive(slots: &Slots, irq: &mut IrqGuard) -> Status {
    begin(Exchange::ReplyReceive, slots, irq)
}

pub fn receive(slots: &Slots, irq: &mut IrqGuard) -> Status {
    begin_rare(Exchange::Receive, slots, irq)
}

pub fn reply(slots: &Slots, irq: &mut IrqGuard) -> Status {
    begin_rare(Exchange::Reply, slots, irq)
}

#[inline(always)]
fn begin(exchange: Exchange, slots: &Slots, irq: &mut IrqGuard) -> Status {
    if slots[1].get() != 0 {
        return with_extras(exchange, slots, irq);
    }
    carry_out(exchange, slots, None, Wait::FOREVER.interruptible(), irq)
}

fn begin_rare(exchange: Exchange, slots: &Slots, irq: &mut IrqGuard) -> Status {
    if slots[1].get() != 0 {
        return with_extras(exchange, slots, irq);
    }
    carry_out_any(exchange, slots, None, Wait::FOREVER.interruptible(), irq)
}

/// The one copy of `carry_out` that is not specialized.
#[inline(never)]
fn carry_out_any(
    exchange: Exchange,
    slots: &Slots,
    parcel: Option<&RefCell<Parcel>>,
    wait: Wait,
    irq: &mut IrqGuard,
) -> Status {
    carry_out(exchange, slots, parcel, wait, irq)
}

#[inline(always)]
fn carry_out(
    exchange: Exchange,
    slots: &Slots,
    parcel: Option<&RefCell<Parcel>>,
    wait: Wait,
    irq: &mut IrqGuard,
) -> Status {
    let (thread, handles) = (sched::current(), &current_process().handles);
    let (handle, server) = (slots[0].get() as u32, &thread.user.server);
    let envelope = Envelope {
        slots,
        header: slots[0].get() & LABEL | u64::from(thread.user.process_id),
        parcel,
    };
    match exchange {
        Exchange::Call => {
            let endpoint =
                handles.with(handle, irq, |held| held.endpoint(Rights::WRITE).cloned())?;
            Endpoint::call(endpoint, &envelope, wait, irq)
        }
        Exchange::Reply => {
            server.answer(&envelope, irq).map(|caller| caller.wake(irq)).ok_or(Error::NoCaller)
        }
        Exchange::Receive | Exchange::ReplyReceive => {
            let other = handles.with(handle, irq, |held| {
                held.endpoint(Rights::READ)
                    .map(|endpoint| (!server.attends(endpoint)).then(|| endpoint.clone()))
            })?;
            if other.is_some() {
                server.attend(other, irq);
            }
            let answered = if exchange == Exchange::ReplyReceive {
                server.answer(&envelope, irq)
            } else {
                server.abandon_caller(irq);
                None
            };
            server.receive(answered, &envelope, wait, irq)
        }
    }
}

#[inline(never)]
fn with_extras(exchange: Exchange, slots: &Slots, irq: &mut IrqGuard) -> Status {
    irq.suspend(|| {
        let extras: Extras = UserAddr(slots[1].get()).read()?;
        let parcel = RefCell::new(Parcel {
            bytes: [0; MESSAGE_BYTES],
            length_to_send: 0,
            outgoing: None,
            accepts_capability: extras.accept_handle != 0,
            incoming: None,
        });
        if exchange != Exchange::Receive {
            pack(&extras, &mut parcel.borrow_mut())?;
        }
        carry_out_any(
            exchange,
            slots,
            Some(&parcel),
            until(extras.deadline),
            &mut IrqGuard::enter(),
        )?;
        if exchange == Exchange::Reply {
            Ok(())
        } else {
            unpack(&extras, &mut parcel.borrow_mut(), slots)
        }
    })
}

fn pack(extras: &Extras, parcel: &mut Parcel) -> Status {
    let bytes =
        parcel.bytes.get_mut(..extras.send_length as usize).ok_or(Error::InvalidArgument)?;
    UserAddr(extras.send_address).read_bytes(bytes)?;
    parcel.length_to_send = bytes.len();
    if extras.send_handle != 0 {
        let copy =
            |held: &crate::object::Capability| held.duplicate(held.rights() | Rights::TRANSFER);
        parcel.outgoing = Some(current_process().handles.get(extras.send_handle.into(), copy)?);
    }
    Ok(())
}

/// A capability for which the table has no room is dropped, so that no client can make a receive fail.
fn unpack(extras: &Extras, parcel: &mut Parcel, slots: &Slots) -> Status {
    let length = slots[1].get();
    UserAddr(extras.receive_address)
        .write_bytes(&parcel.bytes[..length.min(extras.receive_capacity) as usize])?;
    let handle = parcel
        .incoming
        .take()
        .and_then(|capability| current_process().handles.insert(capability).ok());
    slots[1].set(length | u64::from(handle.unwrap_or(0)) << 32);
    Ok(())
}
