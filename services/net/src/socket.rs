//! A client's socket.

use core::net::Ipv4Addr;

use pawl::ProcessId;
use pawl::prelude::*;
use pawl::services::net::{Reader, Writer};
use smoltcp::iface::{Interface, SocketSet};
use smoltcp::socket::tcp;
use smoltcp::time::Instant;

use crate::address::Address;
use crate::client::Client;
use crate::datagram::Datagrams;
use crate::listener::Listener;
use crate::stream::Stream;

pub struct Socket {
    pub id: u64,
    pub owner: ProcessId,
    /// Its own port. For pings it is the identifier.
    pub port: u16,
    pub pipes: Pipes,
    pub role: Role,
}

pub struct Pipes {
    /// `None` once the client has closed the socket.
    pub to_client: Option<Writer>,
    /// `None` until the client has attached it, and for a listener.
    pub from_client: Option<Reader>,
}

pub enum Role {
    Datagrams(Datagrams),
    Listener(Listener),
    Stream(Stream),
}

/// What sockets share, and what they report from one round of work.
pub struct Context {
    pub interface: Interface,
    pub set: SocketSet<'static>,
    pub address: Option<Address>,
    pub now: Instant,
    /// The earliest time at which some socket needs another round, although nothing else happens.
    pub deadline: Option<Instant>,
    /// Whether some socket needs another round at once.
    pub needs_round: bool,
    /// Whether some socket needs another round once `smoltcp` has sent anything.
    pub awaits_sending: bool,
    /// Whether `smoltcp` could send all that it wanted to in the previous round.
    pub has_sent_all: bool,
    /// How often each socket has had its turn to send a frame.
    pub passes: u64,
    /// Whether a connection waits for a client that has all its sockets.
    pub lacks_room: bool,
    /// Until when `smoltcp` sends no further ARP request.
    pub next_turn: Instant,
    /// The peers of the handshakes that have begun before that time, and since the previous round.
    pub newcomers: Vec<Ipv4Addr>,
    pub dropped: u64,
}

impl Context {
    /// Takes note that a handshake with `peer` begins.
    pub fn greet(&mut self, peer: Ipv4Addr) {
        self.newcomers.extend((self.now < self.next_turn).then_some(peer));
    }

    /// Whether `deadline` has come. If not, there will be a round when it does.
    pub fn has_reached(&mut self, deadline: Instant) -> bool {
        if deadline > self.now {
            self.deadline = Some(self.deadline.map_or(deadline, |other| other.min(deadline)));
        }
        deadline <= self.now
    }
}

impl Socket {
    /// Moves what can be moved between the pipes and `smoltcp`. Returns whether the socket is still needed.
    #[inline]
    pub fn work(&mut self, context: &mut Context, client: &Client) -> bool {
        match &mut self.role {
            Role::Datagrams(datagrams) => datagrams.work(&self.pipes, self.port, context, client),
            Role::Listener(listener) => listener.work(&self.pipes, context, client),
            Role::Stream(stream) => stream.work(&self.pipes, self.port, context),
        }
    }

    /// Lets go of the client's pipe if the client has closed it.
    pub fn check_client(&mut self) {
        self.pipes.to_client.take_if(|pipe| !pipe.has_reader());
    }

    /// Prepares the segments that tell its peers of its end. A peer that only listens would wait for ever.
    pub fn take_leave(&self, context: &mut Context) {
        match &self.role {
            Role::Datagrams(datagrams) => {
                context.dropped += datagrams.count_unsent(&self.pipes, &context.set)
            }
            Role::Listener(listener) => listener
                .handles()
                .for_each(|handle| context.set.get_mut::<tcp::Socket>(handle).abort()),
            Role::Stream(stream) => stream.take_leave(&self.pipes, context),
        }
    }

    /// Frees its parts in `smoltcp`. A peer that sends more is answered with a reset.
    pub fn release(&self, set: &mut SocketSet) {
        match &self.role {
            Role::Datagrams(datagrams) => _ = set.remove(datagrams.handle),
            Role::Listener(listener) => {
                listener.handles().for_each(|handle| _ = set.remove(handle))
            }
            Role::Stream(stream) => _ = set.remove(stream.handle),
        }
    }
}
