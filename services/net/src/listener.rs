//! TCP listeners.
//!
//! `smoltcp` has no backlog. One of its sockets listens, and becomes the connection. So the service looks at
//! each frame first, and adds such a socket when a request arrives that the backlog has room for. A request
//! that it has no room for is dropped, and the peer repeats it. An idle listener thus holds no buffers.

use pawl::prelude::*;
use smoltcp::iface::{SocketHandle, SocketSet};
use smoltcp::socket::tcp::{self, State};
use smoltcp::time::{Duration, Instant};
use smoltcp::wire::{
    EthernetFrame, EthernetProtocol, IpEndpoint, IpProtocol, Ipv4Packet, TcpPacket,
};

use crate::client::Client;
use crate::socket::{Context, Pipes};
use crate::stream;

/// The most connections that wait at one listener.
pub const BACKLOG: usize = 16;
/// How long a peer has to finish its handshake.
const HANDSHAKE: Duration = Duration::from_secs(10);
/// How long it has if another request needs its place.
const HURRIED_HANDSHAKE: Duration = Duration::from_secs(1);

/// The port that the frame asks to connect to, and the peer that asks.
#[inline]
pub fn request_in(frame: &[u8]) -> Option<(u16, IpEndpoint)> {
    let frame = EthernetFrame::new_checked(frame)
        .ok()
        .filter(|it| it.ethertype() == EthernetProtocol::Ipv4)?;
    let packet = Ipv4Packet::new_checked(frame.payload())
        .ok()
        .filter(|it| it.next_header() == IpProtocol::Tcp)?;
    let segment =
        TcpPacket::new_checked(packet.payload()).ok().filter(|it| it.syn() && !it.ack())?;
    Some((segment.dst_port(), (packet.src_addr(), segment.src_port()).into()))
}

#[derive(Default)]
pub struct Listener {
    /// Oldest first, each with the time of its request.
    waiting: Vec<(SocketHandle, Instant)>,
}

fn state(set: &SocketSet, handle: SocketHandle) -> State {
    set.get::<tcp::Socket>(handle).state()
}

fn is_ready(set: &SocketSet, handle: SocketHandle) -> bool {
    matches!(state(set, handle), State::Established | State::CloseWait)
}

impl Listener {
    pub fn handles(&self) -> impl Iterator<Item = SocketHandle> {
        self.waiting.iter().map(|&(handle, _)| handle)
    }

    /// Adds a socket for the request that `smoltcp` is about to see, and returns whether there was room.
    pub fn admit(&mut self, port: u16, context: &mut Context) -> bool {
        if self.waiting.len() == BACKLOG {
            let is_slow = |&(handle, since): &(_, Instant)| {
                !is_ready(&context.set, handle) && context.now >= since + HURRIED_HANDSHAKE
            };
            let Some(slow) = self.waiting.iter().position(is_slow) else { return false };
            context.set.remove(self.waiting.remove(slow).0);
        }
        let mut socket = stream::new_socket();
        // It fails only for port 0.
        _ = socket.listen(port);
        self.waiting.push((context.set.add(socket), context.now));
        true
    }

    /// Drops the sockets whose request was malformed or has been withdrawn. One that listens on would take
    /// the repeated request of another connection.
    pub fn prune(&mut self, context: &mut Context) {
        self.waiting.retain(|&(handle, since)| {
            let is_alive = match state(&context.set, handle) {
                State::SynReceived => !context.has_reached(since + HANDSHAKE),
                _ => is_ready(&context.set, handle),
            };
            if !is_alive {
                context.set.remove(handle);
            }
            is_alive
        });
    }

    /// Whether a connection waits to be accepted.
    pub fn has_connection(&self, set: &SocketSet) -> bool {
        self.handles().any(|handle| is_ready(set, handle))
    }

    /// Takes the oldest connection whose handshake is done.
    pub fn accept(&mut self, set: &SocketSet) -> Option<SocketHandle> {
        let position = self.handles().position(|handle| is_ready(set, handle))?;
        Some(self.waiting.remove(position).0)
    }

    #[inline]
    pub fn work(&mut self, pipes: &Pipes, context: &mut Context, client: &Client) -> bool {
        let Some(pipe) = &pipes.to_client else { return false };
        if !self.waiting.is_empty() {
            self.prune(context);
            let has_connection = self.has_connection(&context.set);
            context.lacks_room |= has_connection && !client.has_room();
            if has_connection && client.has_room() && pipe.is_empty() {
                pipe.push(0, &[]);
                pipe.wake();
                // If the client takes the record but cannot accept, it rings and gets another.
                context.needs_round |= pipe.is_empty();
            }
        }
        true
    }
}
