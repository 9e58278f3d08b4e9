//! The one system call that sends a typed message, receives one, or does both.

use core::borrow::Borrow;
use core::hint::cold_path;
use core::mem::{MaybeUninit, needs_drop};

use pawl_abi::syscall::{Call, Extras, MESSAGE_BYTES, MESSAGE_WORDS, SLOTS};

use super::connection::Connection;
use super::protocol::{ACCEPTED, Protocol};
use super::{Decoder, Encoder, Wire};
use crate::capability::Capability;
use crate::time::Instant;
use crate::{Error, ProcessId, Result, arch, sys};

pub(super) type Slots = [u64; SLOTS];

/// The label in slot 0.
pub(super) fn label(header: u64) -> u32 {
    (header >> 32) as u32
}

/// Who makes an exchange, if that adds a step to its slow path.
#[derive(Clone, Copy)]
pub(super) enum Role<'a> {
    /// Its calls are checked until the server's types are known.
    Client(&'a Connection, Protocol),
    /// It also accepts a request whose label is this fingerprint.
    Server(u32),
    Other,
}

/// What an exchange has received. It has a tag of its own, which the optimizer sees through.
#[repr(u64)]
pub(super) enum Arrival<T> {
    Message(T, ProcessId),
    /// The bits of a bound notification.
    Signal(u64),
    Unfit(Unfit),
}

/// A message that is not of the expected type, or does not have the label `ACCEPTED`.
#[derive(Clone, Copy)]
pub(super) struct Unfit {
    /// A whole word, or the optimizer would split the word of `T` that shares its place.
    pub(super) label: u64,
    /// It is 0 if the label is `ACCEPTED`.
    pub(super) first_word: u64,
}

/// Inlined, this leaves nothing but register moves where both types fit the words and there is no
/// deadline. `target` is the endpoint's handle and the label. For `CallWithin`, which only such types
/// may use, `deadline` is the timeout. A message that is given away is dropped before any wait for a caller.
#[inline(always)]
pub(super) fn exchange<Out: Wire, In: Wire>(
    mut call: Call,
    role: Role,
    target: u64,
    message: impl Borrow<Out>,
    deadline: u64,
) -> Result<Arrival<In>> {
    let (long_out, long_in) = (Out::WORDS > MESSAGE_WORDS, In::WORDS > MESSAGE_WORDS);
    let mut outgoing = [MaybeUninit::<u8>::uninit(); MESSAGE_BYTES];
    let mut incoming = [MaybeUninit::<u8>::uninit(); MESSAGE_BYTES];
    let capacity = if long_in { MESSAGE_BYTES } else { 0 };

    let mut encoder = Encoder::new(if long_out { &mut outgoing } else { &mut [] });
    message.borrow().encode(&mut encoder);
    let encoded = encoder.finish().ok_or(Error::InvalidArgument)?;

    let mut slots = [0; SLOTS];
    slots[0] = target;
    slots[2..].copy_from_slice(&encoded.words);
    let extras;
    if matches!(call, Call::CallWithin) {
        slots[1] = deadline;
    } else if encoded.length != 0 || encoded.handle != 0 || long_in || deadline != Instant::NEVER.0
    {
        extras = Extras {
            deadline,
            send_address: sys::address(outgoing.as_ptr()),
            send_length: encoded.length as u64,
            receive_address: sys::address(incoming.as_mut_ptr()),
            receive_capacity: capacity as u64,
            send_handle: encoded.handle,
            accept_handle: long_in.into(),
        };
        slots[1] = sys::address(&extras);
    }
    // The kernel must copy a capability before its handle is closed, which takes a call of its own.
    if has_drop(&message) && encoded.handle != 0 && matches!(call, Call::ReplyReceive) {
        match sys::call(Call::Reply, slots) {
            Ok(_) | Err(Error::NoCaller) => call = Call::Receive,
            Err(error) => return Err(error),
        }
    }
    drop(message);

    // SAFETY: the kernel writes only within `incoming`.
    let status = unsafe { arch::syscall(call as u64, &mut slots) };
    // Each side's fast path has one comparison for the label, and a client's covers the status too.
    let mut unfit_label = None;
    match role {
        Role::Client(connection, protocol) => {
            let mut trouble = status | u64::from(label(slots[0]));
            if trouble != 0 {
                cold_path();
                if status == Error::BadHandle as u64 {
                    // A copy, so that the slots themselves can stay in registers.
                    let mut copy =
                        core::array::from_fn(|slot| if slot == 0 { 0 } else { slots[slot] });
                    // SAFETY: as above, and the encoder has written the bytes that are sent.
                    unsafe { connection.call_checked(call, &mut copy, protocol) }?;
                    slots = core::array::from_fn(|slot| copy[slot]);
                    trouble = label(slots[0]).into();
                } else if status != 0 {
                    return Err(sys::error(status));
                }
                unfit_label = (trouble != 0).then_some(trouble as u32);
            }
        }
        _ if status != 0 => return Err(sys::error(status)),
        // A sender in the low half, and `ACCEPTED` in the high one.
        _ if (1..=u32::MAX.into()).contains(&slots[0]) => {}
        _ => {
            cold_path();
            match role {
                Role::Server(fingerprint) if label(slots[0]) == fingerprint => {}
                _ if slots[0] as u32 == 0 => return Ok(Arrival::Signal(slots[2])),
                _ => unfit_label = Some(label(slots[0])),
            }
        }
    }
    let [header, attached, words @ ..] = slots;
    // `Reply` receives nothing, but then `In` is `()`, which reads none of this.
    let capability = if long_in { Capability::from_slot(attached >> 32) } else { None };
    if let Some(label) = unfit_label {
        return Ok(Arrival::Unfit(Unfit { label: label.into(), first_word: words[0] }));
    }
    let length = (attached as u32 as usize).min(capacity);
    // SAFETY: the kernel has written as many bytes as were sent and fit.
    let bytes = unsafe { core::slice::from_raw_parts(incoming.as_ptr().cast(), length) };
    Ok(match In::decode(&mut Decoder::new(words, bytes, capability)) {
        // SAFETY: only a signal lacks a sender, and that has no label and never comes to a client.
        Some(message) => Arrival::Message(message, unsafe { sender(header) }),
        None => Arrival::Unfit(Unfit { label: ACCEPTED.into(), first_word: 0 }),
    })
}

/// # Safety
/// The kernel must have put a sender in `header`.
#[inline(always)]
unsafe fn sender(header: u64) -> ProcessId {
    // SAFETY: the caller's promise.
    unsafe { ProcessId::from_raw(header as u32).unwrap_unchecked() }
}

const fn has_drop<T>(_: &T) -> bool {
    needs_drop::<T>()
}
