//! The calling end of an endpoint.

use core::fmt;
use core::marker::PhantomData;

use pawl_abi::GrantKind;
use pawl_abi::syscall::{Call, MESSAGE_WORDS};

use super::connection::Connection;
use super::exchange::{Arrival, Role, exchange};
use super::protocol::Protocol;
use super::shape::Shape;
use super::{Decoder, Encoder, Wire};
use crate::capability::Capability;
use crate::time::{Duration, Instant, nanos};
use crate::{Error, Result};

/// The right to call a service. It stays good when the service restarts, and threads can share it.
///
/// Its first call makes sure that the server's types agree with its own, and so takes longer.
pub struct Client<Request, Reply> {
    connection: Connection,
    protocol: PhantomData<fn(Request) -> Reply>,
}

impl<Request: Wire, Reply: Wire> Client<Request, Reply> {
    const PROTOCOL: Protocol = Protocol::of::<Request, Reply>();

    /// The service of this name among the process's `calls`.
    pub fn open(name: &str) -> Result<Self> {
        Capability::grant(GrantKind::Call, name).map(|endpoint| Self::new(endpoint, false))
    }

    pub(super) fn new(endpoint: Capability, is_checked: bool) -> Self {
        Self { connection: Connection::new(endpoint, is_checked), protocol: PhantomData }
    }

    /// Sends the request and waits for the reply. While the service restarts, the call waits.
    ///
    /// # Errors
    /// - [`Error::ServiceStopped`]: the request was not delivered.
    /// - [`Error::Unanswered`]: the server ended first, and may have acted on the request.
    /// - [`Error::InvalidArgument`]: a message was too long, or not of the type its receiver expects.
    ///   The log then names the types.
    #[inline(always)]
    pub fn call(&self, request: &Request) -> Result<Reply> {
        self.send(Call::Call, request, Instant::NEVER.0)
    }

    /// As [`call`](Self::call), but fails with [`Error::TimedOut`] if the reply has not come after
    /// `timeout`. The server may have acted on the request.
    #[inline(always)]
    pub fn call_timeout(&self, request: &Request, timeout: Duration) -> Result<Reply> {
        if Request::WORDS.max(Reply::WORDS) <= MESSAGE_WORDS {
            return self.send(Call::CallWithin, request, nanos(timeout));
        }
        self.send(Call::Call, request, (Instant::now() + timeout).0)
    }

    /// As [`call`](Self::call), for a request that may safely be carried out twice: if the server
    /// ends without answering, its next run gets the request. It gives up after three runs, since
    /// the request may be what ends them.
    pub fn call_idempotent(&self, request: &Request) -> Result<Reply> {
        (0..3)
            .map(|_| self.call(request))
            .find(|outcome| !matches!(outcome, Err(Error::Unanswered)))
            .unwrap_or(Err(Error::Unanswered))
    }

    #[inline(always)]
    fn send(&self, call: Call, request: &Request, deadline: u64) -> Result<Reply> {
        let (side, target) =
            (Role::Client(&self.connection, Self::PROTOCOL), self.connection.target());
        match exchange::<Request, Reply>(call, side, target, request, deadline)? {
            Arrival::Message(reply, _) => return Ok(reply),
            Arrival::Unfit(unfit) => self.connection.explain(unfit, Self::PROTOCOL),
            Arrival::Signal(_) => {}
        }
        Err(Error::InvalidArgument)
    }
}

impl<Request: Wire, Reply: Wire> Wire for Client<Request, Reply> {
    // Without the types, which it checks itself when it is called.
    const SHAPE: &'static Shape = &Shape::capability::<Self>("Client");

    fn encode(&self, encoder: &mut Encoder) {
        encoder.capability(&self.connection.endpoint);
    }

    fn decode(decoder: &mut Decoder) -> Option<Self> {
        decoder.capability().map(|endpoint| Self::new(endpoint, false))
    }
}

impl<Request, Reply> fmt::Debug for Client<Request, Reply> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Client").field(&self.connection.endpoint).finish()
    }
}
