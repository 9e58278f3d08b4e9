//! How a client and a server make sure that their types agree.
//!
//! A client's first call has the fingerprint of its types for a label. What follows depends on the server:
//!
//! | the server | answers | and the client |
//! | --- | --- | --- |
//! | has the same fingerprint | as usual | |
//! | has another | [`REJECTED`], with [`Rejection::OtherTypes`] | reads its types with [`DESCRIBE`], and calls again if they agree |
//! | knows no fingerprints | [`REJECTED`], with words of 0 | calls again |
//!
//! From then on its calls have the label [`ACCEPTED`], as do all of a client that knows no
//! fingerprints. So the check costs a later call nothing.

use pawl_abi::Plain;
use pawl_abi::syscall::{Call, Extras, MESSAGE_BYTES, SLOTS};

use super::Wire;
use super::exchange::Unfit;
use super::shape::Shape;
use crate::sys;

/// The label of an ordinary request or reply.
pub(super) const ACCEPTED: u32 = 0;
/// The label of a reply that holds a [`Rejection`] in place of an answer.
pub(super) const REJECTED: u32 = 1;
/// The label of a request for the [descriptions](super::description) of the server's request and
/// reply, from the offset in the first word on. The reply holds their whole length, and what fits.
pub(super) const DESCRIBE: u32 = 2;
/// Set in every fingerprint, and in no other label.
const FINGERPRINT: u32 = 1 << 31;

/// The first word of a rejection.
#[derive(Clone, Copy)]
pub(super) enum Rejection {
    /// The server gives no reasons.
    Unexplained = 0,
    OtherTypes = 1,
    Undecodable = 2,
    /// The handler has run, and its reply could not be sent.
    Unsendable = 3,
}

/// The types of a service, as one side has them.
#[derive(Clone, Copy)]
pub(super) struct Protocol(&'static Shape);

impl Protocol {
    pub(super) const fn of<Request: Wire, Reply: Wire>() -> Self {
        Self(<(Request, Reply)>::SHAPE)
    }

    pub(super) const fn fingerprint(self) -> u32 {
        self.0.fingerprint() | FINGERPRINT
    }

    /// The request's shape at 0, and the reply's at 1.
    pub(super) fn shape(self, part: usize) -> &'static Shape {
        self.0.parts[part].1
    }

    /// Passes the description of the request and then that of the reply to `put`, piece by piece.
    pub(super) fn describe(self, put: &mut dyn FnMut(&[u8])) {
        self.0.parts.iter().for_each(|(_, shape)| super::description::write(shape, put));
    }
}

/// Answers the calling thread's caller, whose request is not for the handler.
pub(super) fn answer(Unfit { label, first_word }: Unfit, protocol: Protocol) {
    match label as u32 {
        DESCRIBE => send_description(first_word as usize, protocol),
        FINGERPRINT.. => reject(Rejection::OtherTypes),
        _ => reject(Rejection::Undecodable),
    }
}

pub(super) fn reject(reason: Rejection) {
    reply([u64::from(REJECTED) << 32, 0, reason as u64, 0]);
}

/// Sends the page at `offset`, as a `(usize, Vec<u8>)`. It takes no heap, so a client costs the
/// server none of its quota.
#[inline(never)]
fn send_description(offset: usize, protocol: Protocol) {
    let (mut page, mut length) = ([0; MESSAGE_BYTES], 0usize);
    protocol.describe(&mut |piece| {
        for &byte in piece {
            if let Some(place) = length.checked_sub(offset).and_then(|at| page.get_mut(at)) {
                *place = byte;
            }
            length += 1;
        }
    });
    let send_length = length.saturating_sub(offset).min(MESSAGE_BYTES) as u64;
    let extras = Extras { send_address: sys::address(&page), send_length, ..Extras::zeroed() };
    reply([u64::from(ACCEPTED) << 32, sys::address(&extras), length as u64, send_length]);
}

fn reply(first_slots: [u64; 4]) {
    let mut slots = [0; SLOTS];
    slots[..4].copy_from_slice(&first_slots);
    // It fails only if the caller has given up.
    let _ = sys::call(Call::Reply, slots);
}
