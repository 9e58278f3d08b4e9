//! The client's side of the [check of types](super::protocol).

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::ptr;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicPtr, AtomicU32};

use pawl_abi::syscall::{Call, Extras, MESSAGE_BYTES};

use super::Decoder;
use super::agreement::{self, Difference, Step};
use super::description::{self, Type};
use super::exchange::{Arrival, Role, Slots, Unfit, exchange, label};
use super::protocol::{ACCEPTED, DESCRIBE, Protocol, REJECTED, Rejection};
use crate::advice::{self, Name};
use crate::capability::Capability;
use crate::time::{Duration, Instant, nanos};
use crate::{Error, ProcessId, Result, sys};

/// An endpoint to call, and what is known of its server's types.
pub(super) struct Connection {
    pub(super) endpoint: Capability,
    /// The endpoint's handle, once calls need no more checks. Until then it is 0, so that the kernel
    /// fails the call and leaves its slots as they are for [`Self::call_checked`]. That spares every
    /// later call a test.
    target: AtomicU32,
    /// Null, [`OTHER_TYPES`], or a box that stays until the connection is dropped.
    peer: AtomicPtr<Peer>,
}

/// The server has said that its types are not the same, and they have yet to be compared. A call that
/// times out during the check thus leaves less for the next to do.
const OTHER_TYPES: *mut Peer = ptr::dangling_mut();

/// A server whose types agree with the client's, but are not the same.
struct Peer {
    /// For the request, and for the reply.
    type_names: [String; 2],
    steps: [Vec<Step>; 2],
}

/// The two messages of a call.
#[derive(Clone, Copy)]
enum Part {
    Request,
    Reply,
}

impl Connection {
    pub(super) fn new(endpoint: Capability, is_checked: bool) -> Self {
        let target = AtomicU32::new(if is_checked { endpoint.slot() as u32 } else { 0 });
        Self { endpoint, target, peer: AtomicPtr::default() }
    }

    /// What a call has in slot 0.
    #[inline(always)]
    pub(super) fn target(&self) -> u64 {
        // Relaxed pairs with nothing: it publishes no data, and a stale 0 only repeats the check.
        self.target.load(Relaxed).into()
    }

    fn peer(&self) -> Option<&Peer> {
        let peer = Some(self.peer.load(SeqCst)).filter(|&peer| peer != OTHER_TYPES)?;
        // SAFETY: it is null, or a box that lives as long as `self` and never changes.
        unsafe { peer.as_ref() }
    }

    /// Makes the call in `slots` unless the server's types differ, and leaves its reply there.
    ///
    /// # Safety
    /// `slots` must be fit for `call` but for slot 0, and any bytes that they send initialized.
    #[cold]
    #[inline(never)]
    pub(super) unsafe fn call_checked(
        &self,
        call: Call,
        slots: &mut Slots,
        protocol: Protocol,
    ) -> Result<()> {
        let (mut request, is_timed) = (*slots, call == Call::CallWithin);
        let address = if is_timed { 0 } else { request[1] };
        // SAFETY: the caller's promise.
        let extras = unsafe { at::<Extras>(address).as_ref() };
        let deadline = match extras {
            _ if is_timed => Instant::now() + Duration::from_nanos(request[1]),
            Some(extras) => Instant(extras.deadline),
            None => Instant::NEVER,
        };
        if self.peer().is_none() {
            if self.peer.load(SeqCst).is_null() {
                request[0] = self.endpoint.slot() | u64::from(protocol.fingerprint()) << 32;
                // SAFETY: the caller's promise.
                *slots = unsafe { sys::syscall(call as u64, request) }?;
                let has = |reason| label(slots[0]) == REJECTED && slots[2] == reason as u64;
                if has(Rejection::OtherTypes) {
                    let _ =
                        self.peer.compare_exchange(ptr::null_mut(), OTHER_TYPES, SeqCst, SeqCst);
                } else {
                    self.stop_checking();
                    if !has(Rejection::Unexplained) {
                        return Ok(());
                    }
                }
            }
            if self.peer.load(SeqCst) == OTHER_TYPES {
                self.keep(self.compare(protocol, deadline)?);
            }
            if is_timed {
                request[1] = nanos(deadline - Instant::now());
            }
        }

        let sent = extras.map_or((0, 0), |extras| (extras.send_address, extras.send_length));
        // SAFETY: the caller's promise.
        unsafe { self.check_signs(Part::Request, &request, sent, protocol) }?;
        request[0] = self.endpoint.slot();
        // SAFETY: the caller's promise.
        *slots = unsafe { sys::syscall(call as u64, request) }?;
        if label(slots[0]) != ACCEPTED {
            return Ok(());
        }
        let received = extras.map_or((0, 0), |extras| {
            (extras.receive_address, extras.receive_capacity.min((slots[1] as u32).into()))
        });
        // SAFETY: the kernel has written as many bytes as were sent and fit.
        unsafe { self.check_signs(Part::Reply, slots, received, protocol) }
            .inspect_err(|_| drop(Capability::from_slot(slots[1] >> 32)))
    }

    fn stop_checking(&self) {
        self.target.store(self.endpoint.slot() as u32, SeqCst);
    }

    fn keep(&self, peer: Option<Peer>) {
        if peer.iter().flat_map(|peer| &peer.steps).all(Vec::is_empty) {
            self.stop_checking();
        }
        let Some(peer) = peer else { return };
        let peer = Box::into_raw(Box::new(peer));
        if self.peer.compare_exchange(OTHER_TYPES, peer, SeqCst, SeqCst).is_err() {
            // SAFETY: another thread was first, so nobody has seen this box.
            drop(unsafe { Box::from_raw(peer) });
        }
    }

    /// Asks for the server's types, and compares them with the client's. It gives `None` if they
    /// cannot be read.
    #[inline(never)]
    fn compare(&self, protocol: Protocol, deadline: Instant) -> Result<Option<Peer>> {
        let (mut own, mut other, mut server) = (Vec::new(), Vec::new(), None);
        protocol.describe(&mut |piece| own.extend(piece));
        while other.len() < description::MAX_BYTES {
            let target = self.endpoint.slot() | u64::from(DESCRIBE) << 32;
            let arrival = exchange::<usize, (usize, Vec<u8>)>(
                Call::Call,
                Role::Other,
                target,
                other.len(),
                deadline.0,
            )?;
            let Arrival::Message((length, page), sender) = arrival else { break };
            other.extend(&page);
            server = Some(sender);
            if other.len() >= length || page.len() < MESSAGE_BYTES {
                break;
            }
        }
        let (Some(own), Some(other)) = (read_types(&own), read_types(&other)) else {
            return Ok(None);
        };
        let steps = |part: Part| {
            let (own, other) = (&own[part as usize], &other[part as usize]);
            let compared = match part {
                Part::Request => agreement::compare(own, other),
                Part::Reply => agreement::compare(other, own),
            };
            compared.map_err(|difference| refuse(server, part, [own, other], difference))
        };
        let steps = [steps(Part::Request)?, steps(Part::Reply)?];
        Ok(Some(Peer { type_names: other.each_ref().map(Type::name), steps }))
    }

    /// # Safety
    /// `length` bytes at `address` must be initialized.
    unsafe fn check_signs(
        &self,
        part: Part,
        &[_, _, words @ ..]: &Slots,
        (address, length): (u64, u64),
        protocol: Protocol,
    ) -> Result<()> {
        let Some(peer) = self.peer() else { return Ok(()) };
        let bytes = match length {
            0 => &[],
            // SAFETY: the caller's promise.
            _ => unsafe { core::slice::from_raw_parts(at(address), length as usize) },
        };
        if agreement::reads_alike(&peer.steps[part as usize], &mut Decoder::new(words, bytes, None))
        {
            return Ok(());
        }
        Err(self.report(part, protocol, "holds a number whose sign would change"))
    }

    /// Says why a reply is of no use.
    #[cold]
    #[inline(never)]
    pub(super) fn explain(&self, Unfit { label, first_word }: Unfit, protocol: Protocol) {
        if label == ACCEPTED.into() {
            // Between types that are the same, only a capability that found no room here is missing.
            if self.peer().is_some() || !protocol.shape(Part::Reply as usize).may_hold_capability {
                self.report(Part::Reply, protocol, "holds a value that this process cannot decode");
            }
        } else if first_word == Rejection::Undecodable as u64 {
            self.report(Part::Request, protocol, "holds a value that the server cannot decode");
        }
    }

    #[inline(never)]
    fn report(&self, part: Part, protocol: Protocol, problem: &str) -> Error {
        let (what, own) =
            (part.name(), description::Short((protocol.shape(part as usize).type_name)()));
        let other = self.peer().map(|peer| &*peer.type_names[part as usize]);
        let other = core::fmt::from_fn(|f| match other {
            Some(other) => write!(f, " here and `{other}` there"),
            None => Ok(()),
        });
        advice::warn(format_args!("a call failed: its {what} {problem}; it is `{own}`{other}"));
        Error::InvalidArgument
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if self.peer().is_some() {
            // SAFETY: it is the box that `keep` stored.
            drop(unsafe { Box::from_raw(*self.peer.get_mut()) });
        }
    }
}

impl Part {
    fn name(self) -> &'static str {
        match self {
            Self::Request => "request",
            Self::Reply => "reply",
        }
    }
}

fn at<T>(address: u64) -> *const T {
    ptr::with_exposed_provenance(address as usize)
}

fn read_types(mut description: &[u8]) -> Option<[Type<'_>; 2]> {
    Some([Type::read(&mut description)?, Type::read(&mut description)?])
}

/// Logs how the client's type differs from the server's.
fn refuse(server: Option<ProcessId>, part: Part, types: [&Type; 2], how: Difference) -> Error {
    let [own, other] = types.map(|of| format!("`{}`", of.name()));
    let (here, there) = match part {
        Part::Request => (how.sent, how.received),
        Part::Reply => (how.received, how.sent),
    };
    let detail = if (&here, &there) == (&own, &other) {
        String::new()
    } else {
        format!(": {here} here is {there} there")
    };
    let (server, what) = (server.map(Name::of_process).unwrap_or_default(), part.name());
    advice::warn(format_args!(
        "refused a call to `{server}`: the {what} is {own} here and {other} there{detail}"
    ));
    Error::InvalidArgument
}
