//! Call, receive and reply.
//!
//! A call or a reply first tries the fast path of `ipc::fast`. That path is inlined once for each common
//! kind of message, so that each copy has only the tests that its kind needs. Every other message takes
//! the ordinary path, [`carry_out`].

use core::mem::ManuallyDrop;

use pawl_abi::syscall::{Extras, MESSAGE_BYTES};
use pawl_abi::{Error, Instant, Plain, Rights};

use super::{Slots, Status, install, until};
use crate::ipc::{Endpoint, IpcState, LONG_MESSAGE, Payload, has_passed, is_fast};
use crate::mm::UserAddr;
use crate::object::{Capability, Object, current_process};
use crate::sync::{IrqGuard, Wait};
use crate::{sched, time};

/// What a system call does: send, receive, or one and then the other.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Exchange {
    Call,
    Receive,
    Reply,
    ReplyReceive,
}

impl Exchange {
    const fn has_fast_path(self) -> bool {
        matches!(self, Self::Call | Self::ReplyReceive)
    }
}

pub fn create_endpoint() -> Result<u64, Error> {
    let process = current_process();
    install(Object::Endpoint(Endpoint::new(process.threads, None, process.account)?))
}

pub fn call(slots: &Slots, irq: &mut IrqGuard) -> Status {
    begin(Exchange::Call, slots, irq)
}

pub fn reply_receive(slots: &Slots, irq: &mut IrqGuard) -> Status {
    begin(Exchange::ReplyReceive, slots, irq)
}

/// A call of words alone, whose timeout is in slot 1.
pub fn call_within(slots: &Slots, irq: &mut IrqGuard) -> Status {
    let (now, timeout) = (time::now_inline().as_nanos(), slots[1].get());
    let deadline = Instant::from_nanos(now.saturating_add(timeout));
    let wait = Wait::until(deadline).interruptible();
    let fast = if is_fast(u64::from(timeout == 0)) {
        try_fast_until(Exchange::Call, slots, None, wait, irq)
    } else {
        None
    };
    fast.unwrap_or_else(|| carry_out_until(Exchange::Call, slots, wait, irq))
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
    core::hint::cold_path();
    begin_any(exchange, slots, irq)
}

#[inline(always)]
fn try_fast(
    exchange: Exchange,
    slots: &Slots,
    payload: Option<&Payload>,
    wait: Wait,
    irq: &mut IrqGuard,
) -> Option<Status> {
    let handles = &current_process().handles;
    let (key, replies) = (handles.key(slots[0].get() as u32), exchange == Exchange::ReplyReceive);
    IpcState::exchange_fast(
        replies,
        key,
        #[inline(always)]
        |irq| handles.with(key as u32, irq, |held| held.endpoint(Rights::WRITE).cloned()).ok(),
        slots,
        payload,
        wait,
        irq,
    )
}

/// [`try_fast`] for a wait with a deadline, which must not have passed.
#[inline(always)]
fn try_fast_until(
    exchange: Exchange,
    slots: &Slots,
    payload: Option<&Payload>,
    wait: Wait,
    irq: &mut IrqGuard,
) -> Option<Status> {
    sched::with_brief_timeout(
        wait.deadline(),
        irq,
        #[inline(always)]
        |irq| try_fast(exchange, slots, payload, wait, irq),
    )
}

/// Any exchange, with or without [`Extras`].
#[inline(always)]
fn begin_any(exchange: Exchange, slots: &Slots, irq: &mut IrqGuard) -> Status {
    const FOREVER: Wait = Wait::FOREVER.interruptible();
    if slots[1].get() == 0 {
        return carry_out(exchange, slots, FOREVER, irq);
    }
    // Its capabilities are dropped by `unpack_capabilities`, with interrupts on.
    let mut payload = ManuallyDrop::new(Payload::default());
    UserAddr(slots[1].get()).read_bytes(payload.extras.as_bytes_mut())?;
    let Extras { deadline, send_length, send_handle, .. } = payload.extras;
    let status = payload.attach(
        #[inline(always)]
        || {
            if exchange.has_fast_path()
                && send_length <= LONG_MESSAGE
                && is_fast(!deadline | u64::from(send_handle))
                && let Some(status) = try_fast(exchange, slots, Some(&payload), FOREVER, irq)
            {
                return status;
            }
            core::hint::cold_path();
            carry_out_with_extras(exchange, slots, &payload, irq)
        },
    );
    if payload.needs_unpacking() {
        core::hint::cold_path();
        return status.and(unpack_capabilities(&mut payload, slots, irq));
    }
    status
}

#[inline(never)]
fn carry_out_with_extras(
    exchange: Exchange,
    slots: &Slots,
    payload: &Payload,
    irq: &mut IrqGuard,
) -> Status {
    let Extras { deadline, send_address, send_length, send_handle, .. } = payload.extras;
    let (wait, sends) = (until(deadline), exchange != Exchange::Receive);
    if sends && send_length > MESSAGE_BYTES as u64 {
        return Err(Error::InvalidArgument);
    }
    let is_long = send_length > LONG_MESSAGE;
    if exchange.has_fast_path() && (is_long || wait.deadline() != Instant::NEVER) {
        if is_long {
            irq.pause();
        }
        if is_fast(send_handle.into())
            && !has_passed(wait.deadline())
            && let Some(status) = try_fast_until(exchange, slots, Some(payload), wait, irq)
        {
            return status;
        }
    }
    irq.pause();
    if sends {
        UserAddr(send_address).probe(send_length as usize)?;
        if send_handle != 0 {
            let copy = |held: &Capability| held.duplicate(held.rights() | Rights::TRANSFER);
            payload.outgoing.set(Some(current_process().handles.with(send_handle, irq, copy)?));
        }
    }
    carry_out_until(exchange, slots, wait, irq)
}

/// [`carry_out`], with the thread's timer set in a step before it.
#[inline(never)]
fn carry_out_until(exchange: Exchange, slots: &Slots, wait: Wait, irq: &mut IrqGuard) -> Status {
    irq.pause();
    sched::with_timeout(wait.deadline(), irq, |irq| carry_out(exchange, slots, wait, irq))
}

/// The ordinary path.
#[inline(never)]
fn carry_out(exchange: Exchange, slots: &Slots, wait: Wait, irq: &mut IrqGuard) -> Status {
    let thread = sched::current();
    let (ipc, key) = (&thread.ipc, thread.user.process().handles.key(slots[0].get() as u32));
    match exchange {
        Exchange::Call => {
            if !ipc.is_set_to_call(key) {
                look_up(key, Rights::WRITE, irq)?;
            }
            IpcState::call(&thread, slots, wait, irq)
        }
        Exchange::Reply => IpcState::answer(&thread, slots, irq)
            .map(|caller| caller.wake(irq))
            .ok_or(Error::NoCaller),
        Exchange::Receive | Exchange::ReplyReceive => {
            if !ipc.is_set_to_receive(key) {
                look_up(key, Rights::READ, irq)?;
            }
            let answered = if exchange == Exchange::ReplyReceive {
                IpcState::answer(&thread, slots, irq)
            } else {
                IpcState::abandon_caller(irq);
                None
            };
            IpcState::receive(&thread, answered, slots, wait, irq)
        }
    }
}

/// Finds the endpoint for a key that the thread does not remember. The thread is to receive on it if
/// `right` is `READ`, and otherwise to call it.
#[cold]
#[inline(never)]
fn look_up(key: u64, right: Rights, irq: &mut IrqGuard) -> Status {
    let endpoint =
        current_process().handles.with(key as u32, irq, |held| held.endpoint(right).cloned())?;
    if right == Rights::READ {
        sched::current().ipc.set_to_receive(key, endpoint, irq);
    } else {
        sched::current().ipc.set_to_call(key, endpoint);
    }
    irq.pause();
    Ok(())
}

/// Drops a capability that the receiver did not accept, and installs one that has arrived. If the handle
/// table has no room for it, it is dropped too, so that no client can make a receive fail. It fails if
/// bytes have arrived that could not be stored.
#[inline(never)]
fn unpack_capabilities(payload: &mut Payload, slots: &Slots, irq: &mut IrqGuard) -> Status {
    irq.suspend(|| {
        payload.outgoing.set(None);
        let incoming = payload.incoming.take();
        if payload.is_undeliverable.get() {
            return Err(Error::BadAddress);
        }
        if let Some(Ok(handle)) =
            incoming.map(|held| current_process().handles.insert_received(held))
        {
            slots[1].update(|length| length | u64::from(handle) << 32);
        }
        Ok(())
    })
}
