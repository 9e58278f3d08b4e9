//! The serving end of an endpoint.

use core::borrow::Borrow;
use core::convert::Infallible;
use core::fmt;
use core::marker::PhantomData;

use pawl_abi::GrantKind;
use pawl_abi::syscall::Call;

use super::exchange::{Arrival, Role, Unfit, exchange};
use super::protocol::{self, Protocol, Rejection};
use super::{Client, Notification, Wire};
use crate::capability::Capability;
use crate::time::{Duration, Instant};
use crate::{ProcessId, Result, Rights, sys};

/// The right to receive a service's calls.
///
/// Several threads may receive on it. Each holds one call at a time: receiving again without a
/// reply fails that call with `Unanswered`. A request that is no `Request` is rejected unseen.
pub struct Server<Request, Reply> {
    endpoint: Capability,
    protocol: PhantomData<fn(Request) -> Reply>,
}

/// What woke a server.
#[derive(Debug, PartialEq, Eq)]
pub enum Received<Request> {
    /// A request, and the process that waits for the reply, as the kernel knows it.
    Call(Request, ProcessId),
    /// The bits of a bound notification.
    Signal(u64),
}

impl<Request: Wire, Reply: Wire> Server<Request, Reply> {
    const PROTOCOL: Protocol = Protocol::of::<Request, Reply>();
    const FINGERPRINT: u32 = Self::PROTOCOL.fingerprint();

    /// The service of this name among the process's `serves`.
    pub fn open(name: &str) -> Result<Self> {
        let endpoint = Capability::grant(GrantKind::Serve, name)?;
        Ok(Self { endpoint, protocol: PhantomData })
    }

    /// A service without a name, which is reached through [`client`](Self::client).
    pub fn new() -> Result<Self> {
        let endpoint = Capability::create(Call::EndpointCreate, [0])?;
        Ok(Self { endpoint, protocol: PhantomData })
    }

    /// A client of a service made by [`new`](Self::new), to use here or to send in a message.
    pub fn client(&self) -> Result<Client<Request, Reply>> {
        Ok(Client::new(self.endpoint.duplicate(Rights::WRITE | Rights::TRANSFER)?, true))
    }

    /// Delivers the notification's bits here from now on, so that one thread can wait for both.
    pub fn bind(&self, notification: &Notification) -> Result<()> {
        sys::call(Call::NotificationBind, [notification.0.slot(), self.endpoint.slot()]).map(drop)
    }

    /// Answers each call with what `handler` returns for its request and caller, and ignores
    /// signals. A reply that cannot be sent fails its call, and the service goes on. A reply's
    /// capability is closed before the server waits again.
    #[inline(always)]
    pub fn serve(
        &self,
        mut handler: impl FnMut(Request, ProcessId) -> Reply,
    ) -> Result<Infallible> {
        let mut received = self.receive()?;
        loop {
            let Received::Call(mut request, mut caller) = received else {
                received = self.receive()?;
                continue;
            };
            // This loop is the fast path: from one call straight to the next.
            received = loop {
                let reply = handler(request, caller);
                // Mere data is freed later, which is less work for the heap.
                let outcome = if const { Reply::SHAPE.may_hold_capability } {
                    self.exchange::<Reply>(Call::ReplyReceive, reply, Instant::NEVER)
                } else {
                    self.exchange::<Reply>(Call::ReplyReceive, &reply, Instant::NEVER)
                };
                match outcome {
                    Ok(Arrival::Message(next, sender)) => (request, caller) = (next, sender),
                    Ok(Arrival::Signal(bits)) => break Received::Signal(bits),
                    Ok(Arrival::Unfit(unfit)) => break self.decline(Ok(unfit), Instant::NEVER)?,
                    Err(error) => break self.decline(Err(error), Instant::NEVER)?,
                }
            };
        }
    }

    /// Waits for the highest caller, or for a signal.
    #[inline]
    pub fn receive(&self) -> Result<Received<Request>> {
        self.wait(Call::Receive, &(), Instant::NEVER)
    }

    /// As [`receive`](Self::receive), but fails with `TimedOut` after `timeout`.
    pub fn receive_timeout(&self, timeout: Duration) -> Result<Received<Request>> {
        self.wait(Call::Receive, &(), Instant::now() + timeout)
    }

    /// Answers the call that this thread received last.
    ///
    /// # Errors
    /// `NoCaller` if there is none, or its caller has timed out or ended.
    #[inline]
    pub fn reply(&self, reply: &Reply) -> Result<()> {
        exchange::<Reply, ()>(
            Call::Reply,
            Role::Other,
            self.endpoint.slot(),
            reply,
            Instant::NEVER.0,
        )
        .map(drop)
    }

    /// [`reply`](Self::reply), whose `NoCaller` is ignored, and [`receive`](Self::receive), in one
    /// system call.
    #[inline(always)]
    pub fn reply_and_receive(&self, reply: &Reply) -> Result<Received<Request>> {
        self.wait(Call::ReplyReceive, reply, Instant::NEVER)
    }

    #[inline(always)]
    fn exchange<Out: Wire>(
        &self,
        call: Call,
        reply: impl Borrow<Out>,
        deadline: Instant,
    ) -> Result<Arrival<Request>> {
        exchange(call, Role::Server(Self::FINGERPRINT), self.endpoint.slot(), reply, deadline.0)
    }

    #[inline(always)]
    fn wait<Out: Wire>(
        &self,
        call: Call,
        reply: &Out,
        deadline: Instant,
    ) -> Result<Received<Request>> {
        match classify(self.exchange::<Out>(call, reply, deadline)?) {
            Ok(received) => Ok(received),
            Err(unfit) => self.decline(Ok(unfit), deadline),
        }
    }

    /// Answers the current call without the handler, and then others until something arrives for that.
    /// `cause` is its request, or why its reply could not be sent.
    #[cold]
    #[inline(never)]
    fn decline(&self, mut cause: Result<Unfit>, deadline: Instant) -> Result<Received<Request>> {
        loop {
            match cause {
                Ok(unfit) => protocol::answer(unfit, Self::PROTOCOL),
                Err(error) => {
                    log::warn!("cannot send a reply: {error}");
                    protocol::reject(Rejection::Unsendable);
                }
            }
            match classify(self.exchange::<()>(Call::Receive, (), deadline)?) {
                Ok(received) => return Ok(received),
                Err(unfit) => cause = Ok(unfit),
            }
        }
    }
}

#[inline(always)]
fn classify<Request>(arrival: Arrival<Request>) -> Result<Received<Request>, Unfit> {
    match arrival {
        Arrival::Message(request, caller) => Ok(Received::Call(request, caller)),
        Arrival::Signal(bits) => Ok(Received::Signal(bits)),
        Arrival::Unfit(unfit) => Err(unfit),
    }
}

impl<Request, Reply> fmt::Debug for Server<Request, Reply> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Server").field(&self.endpoint).finish()
    }
}
