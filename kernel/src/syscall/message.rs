//! Call, receive and reply.
//!
//! A call or a reply first tries the fast path, which is inlined into its handler. Everything else is
//! one function that is not.

use core::mem::ManuallyDrop;

use pawl_abi::syscall::{Extras, MESSAGE_BYTES};
use pawl_abi::{Error, Instant, Plain, Rights};

use super::{Slots, Status, install, until};
use crate::ipc::{Endpoint, Parcel, Peer, has_passed, is_fast};
use crate::mm::UserAddr;
use crate::object::{Capability, Object, current_process};
use crate::sync::{IrqGuard, Wait};
use crate::{sched, time};

/// Which halves of an exchange a call has.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Exchange {
    Call,
    Receive,
    Reply,
    ReplyReceive,
}

pub fn create_endpoint() -> Result<u64, Error> {
    let process = current_process();
    install(Object::Endpoint(Endpoint::new(process.threads, false, process.account)?))
}

#[inline(always)]
pub fn call(slots: &Slots, irq: &mut IrqGuard) -> Status {
    begin(Exchange::Call, slots, irq)
}

#[inline(always)]
pub fn reply_receive(slots: &Slots, irq: &mut IrqGuard) -> Status {
    begin(Exchange::ReplyReceive, slots, irq)
}

/// A call of words alone, whose timeout is in slot 1.
pub fn call_within(slots: &Slots, irq: &mut IrqGuard) -> Status {
    let (now, timeout) = (time::now_inline().as_nanos(), slots[1].get());
    let deadline = Instant::from_nanos(now.saturating_add(timeout));
    let wait = Wait::until(deadline).interruptible();
    sched::with_brief_timeout(
        deadline,
        irq,
        #[inline(always)]
        |irq| {
            let is_open = is_fast(u64::from(timeout == 0));
            let fast = is_open
                .then(
                    #[inline(always)]
                    || try_fast(Exchange::Call, slots, None, wait, irq),
                )
                .flatten();
            fast.unwrap_or_else(|| carry_out(Exchange::Call, slots, wait, irq))
        },
    )
}

pub fn receive(slots: &Slots, irq: &mut IrqGuard) -> Status {
    begin_any(Exchange::Receive, slots, irq)
}

pub fn reply(slots: &Slots, irq: &mut IrqGuard) -> Status {
    begin_any(Exchange::Reply, slots, irq)
}

#[inline(always)]
fn begin(exchange: Exchange, slots: &Slots, irq: &mut IrqGuard) -> Status {
    if is_fast(slots[1].get())
        && let Some(status) = try_fast(exchange, slots, None, Wait::FOREVER.interruptible(), irq)
    {
        return status;
    }
    // This holds a second copy of the fast path, for messages with extras.
    core::hint::cold_path();
    begin_any(exchange, slots, irq)
}

#[inline(always)]
fn try_fast(
    exchange: Exchange,
    slots: &Slots,
    parcel: Option<&Parcel>,
    wait: Wait,
    irq: &mut IrqGuard,
) -> Option<Status> {
    let (thread, replies) = (sched::current(), exchange == Exchange::ReplyReceive);
    let (peer, handles) = (&thread.user.peer, &thread.user.process().handles);
    let ticket = handles.ticket(slots[0].get() as u32);
    if replies && !peer.attends(ticket) {
        return None;
    }
    if !replies && !peer.is_set_to_call(ticket) {
        core::hint::cold_path();
        let endpoint =
            handles.with(ticket as u32, irq, |held| held.endpoint(Rights::WRITE).cloned());
        peer.set_to_call(ticket, endpoint.ok()?);
    }
    // SAFETY: the ticket has just been compared.
    unsafe { Peer::exchange_fast(&thread, replies, ticket, slots, parcel, wait, irq) }
}

#[inline(always)]
fn begin_any(exchange: Exchange, slots: &Slots, irq: &mut IrqGuard) -> Status {
    if slots[1].get() == 0 {
        return carry_out(exchange, slots, Wait::FOREVER.interruptible(), irq);
    }
    let mut parcel = ManuallyDrop::new(Parcel::default());
    UserAddr(slots[1].get()).read_bytes(parcel.extras.as_bytes_mut())?;
    let Extras { deadline, send_length, send_handle, .. } = parcel.extras;
    let sends = exchange != Exchange::Receive;
    if sends && send_length > MESSAGE_BYTES as u64 {
        return Err(Error::InvalidArgument);
    }
    let (wait, is_common) =
        (until(deadline), matches!(exchange, Exchange::Call | Exchange::ReplyReceive));
    let status = parcel.enclose(
        #[inline(always)]
        || {
            let is_open = is_common && is_fast(send_handle.into()) && !has_passed(wait.deadline());
            let deadline = if is_open { wait.deadline() } else { Instant::NEVER };
            sched::with_brief_timeout(
                deadline,
                irq,
                #[inline(always)]
                |irq| {
                    let fast = is_open
                        .then(
                            #[inline(always)]
                            || try_fast(exchange, slots, Some(&parcel), wait, irq),
                        )
                        .flatten();
                    fast.unwrap_or_else(|| check_and_carry_out(exchange, slots, &parcel, irq))
                },
            )
        },
    );
    if send_handle != 0 || parcel.incoming.get_mut().is_some() || parcel.is_undeliverable.get() {
        core::hint::cold_path();
        unpack_capabilities(&mut parcel, slots, irq);
        return status.and(if parcel.is_undeliverable.get() {
            Err(Error::BadAddress)
        } else {
            Ok(())
        });
    }
    status
}

#[inline(never)]
fn check_and_carry_out(
    exchange: Exchange,
    slots: &Slots,
    parcel: &Parcel,
    irq: &mut IrqGuard,
) -> Status {
    let extras = &parcel.extras;
    if exchange != Exchange::Receive {
        UserAddr(extras.send_address).probe(extras.send_length as usize)?;
        if extras.send_handle != 0 {
            let copy = |held: &Capability| held.duplicate(held.rights() | Rights::TRANSFER);
            let capability = current_process().handles.with(extras.send_handle, irq, copy)?;
            parcel.outgoing.set(Some(capability));
        }
    }
    irq.pause();
    let wait = until(extras.deadline);
    sched::with_timeout(wait.deadline(), irq, |irq| carry_out(exchange, slots, wait, irq))
}

/// The ordinary path.
#[inline(never)]
fn carry_out(exchange: Exchange, slots: &Slots, wait: Wait, irq: &mut IrqGuard) -> Status {
    let thread = sched::current();
    let (peer, ticket) =
        (&thread.user.peer, thread.user.process().handles.ticket(slots[0].get() as u32));
    match exchange {
        Exchange::Call => {
            if !peer.is_set_to_call(ticket) {
                look_up(ticket, Rights::WRITE, irq)?;
            }
            Peer::call(&thread, slots, wait, irq)
        }
        Exchange::Reply => {
            Peer::answer(&thread, slots, irq).map(|caller| caller.wake(irq)).ok_or(Error::NoCaller)
        }
        Exchange::Receive | Exchange::ReplyReceive => {
            if !peer.attends(ticket) {
                look_up(ticket, Rights::READ, irq)?;
            }
            let answered = if exchange == Exchange::ReplyReceive {
                Peer::answer(&thread, slots, irq)
            } else {
                Peer::abandon_caller(irq);
                None
            };
            Peer::receive(&thread, answered, slots, wait, irq)
        }
    }
}

/// Makes the endpoint behind a ticket the one that the thread calls, or with `READ` receives on.
#[cold]
#[inline(never)]
fn look_up(ticket: u64, right: Rights, irq: &mut IrqGuard) -> Status {
    let endpoint =
        current_process().handles.with(ticket as u32, irq, |held| held.endpoint(right).cloned())?;
    if right == Rights::READ {
        sched::current().user.peer.attend(ticket, endpoint, irq);
    } else {
        sched::current().user.peer.set_to_call(ticket, endpoint);
    }
    irq.pause();
    Ok(())
}

/// Drops a capability that was not taken, and installs one that came. One for which the table has no
/// room is dropped too, so that no client can make a receive fail.
#[inline(never)]
fn unpack_capabilities(parcel: &mut Parcel, slots: &Slots, irq: &mut IrqGuard) {
    irq.suspend(|| {
        parcel.outgoing.set(None);
        let incoming = parcel.incoming.take().filter(|_| !parcel.is_undeliverable.get());
        if let Some(Ok(handle)) =
            incoming.map(|held| current_process().handles.insert_received(held))
        {
            slots[1].update(|length| length | u64::from(handle) << 32);
        }
    })
}
