//! Call, receive and reply.
//!
//! A call or a reply first tries the fast path, which is inlined into its handler. Everything else is
//! one function that is not.

use core::mem::ManuallyDrop;

use pawl_abi::syscall::{Extras, MESSAGE_BYTES};
use pawl_abi::{Error, Instant, Plain, Rights};

use super::{Slots, Status, install, until};
use crate::ipc::{Endpoint, IpcState, Payload, has_passed, is_fast};
use crate::mm::UserAddr;
use crate::object::{Capability, Object, current_process};
use crate::sync::{IrqGuard, Wait};
use crate::{sched, time};

/// Copying more bytes than this begins a new step, so that no step gets too long.
const LONG_MESSAGE: u64 = 256;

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
    install(Object::Endpoint(Endpoint::new(process.threads, None, process.account)?))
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
        |is_timer_set, irq| {
            let is_open = is_timer_set && is_fast(u64::from(timeout == 0));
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

#[inline(always)]
fn begin_any(exchange: Exchange, slots: &Slots, irq: &mut IrqGuard) -> Status {
    if slots[1].get() == 0 {
        return carry_out(exchange, slots, Wait::FOREVER.interruptible(), irq);
    }
    let mut payload = ManuallyDrop::new(Payload::default());
    UserAddr(slots[1].get()).read_bytes(payload.extras.as_bytes_mut())?;
    let Extras { deadline, send_length, send_handle, .. } = payload.extras;
    if exchange != Exchange::Receive && send_length > LONG_MESSAGE {
        if send_length > MESSAGE_BYTES as u64 {
            return Err(Error::InvalidArgument);
        }
        irq.pause();
    }
    let (wait, is_common) =
        (until(deadline), matches!(exchange, Exchange::Call | Exchange::ReplyReceive));
    let status = payload.attach(
        #[inline(always)]
        || {
            let is_open = is_common && is_fast(send_handle.into()) && !has_passed(wait.deadline());
            let deadline = if is_open { wait.deadline() } else { Instant::NEVER };
            sched::with_brief_timeout(
                deadline,
                irq,
                #[inline(always)]
                |is_timer_set, irq| {
                    let fast = (is_open && is_timer_set)
                        .then(
                            #[inline(always)]
                            || try_fast(exchange, slots, Some(&payload), wait, irq),
                        )
                        .flatten();
                    fast.unwrap_or_else(|| check_and_carry_out(exchange, slots, &payload, irq))
                },
            )
        },
    );
    if send_handle != 0 || payload.incoming.get_mut().is_some() || payload.is_undeliverable.get() {
        core::hint::cold_path();
        unpack_capabilities(&mut payload, slots, irq);
        return status.and(if payload.is_undeliverable.get() {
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
    payload: &Payload,
    irq: &mut IrqGuard,
) -> Status {
    let extras = &payload.extras;
    if exchange != Exchange::Receive {
        UserAddr(extras.send_address).probe(extras.send_length as usize)?;
        if extras.send_handle != 0 {
            let copy = |held: &Capability| held.duplicate(held.rights() | Rights::TRANSFER);
            let capability = current_process().handles.with(extras.send_handle, irq, copy)?;
            payload.outgoing.set(Some(capability));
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

/// Makes the endpoint behind a key the one that the thread calls, or with `READ` receives on.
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

/// Drops a capability that was not taken, and installs one that came. One for which the table has no
/// room is dropped too, so that no client can make a receive fail.
#[inline(never)]
fn unpack_capabilities(payload: &mut Payload, slots: &Slots, irq: &mut IrqGuard) {
    irq.suspend(|| {
        payload.outgoing.set(None);
        let incoming = payload.incoming.take().filter(|_| !payload.is_undeliverable.get());
        if let Some(Ok(handle)) =
            incoming.map(|held| current_process().handles.insert_received(held))
        {
            slots[1].update(|length| length | u64::from(handle) << 32);
        }
    })
}
