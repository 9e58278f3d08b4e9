//! UDP sockets, and those that ping.

use core::net::{Ipv4Addr, SocketAddrV4};

use pawl::net::MAX_DATAGRAM;
use pawl::prelude::*;
use pawl::services::net::sockets::{tag, untag};
use pawl::services::net::{Reader, Writer};
use pawl::sys::abi::image::PortUse;
use smoltcp::iface::{SocketHandle, SocketSet};
use smoltcp::socket::{icmp, udp};
use smoltcp::storage::{PacketBuffer, PacketMetadata};
use smoltcp::time::{Duration, Instant};
use smoltcp::wire::{Icmpv4Message, Icmpv4Packet, IpAddress};

use crate::client::Client;
use crate::socket::{Context, Pipes};
use crate::stack::BATCH;

/// `smoltcp` keeps a datagram for ever if its receiver answers no ARP request, and the others wait behind
/// it. So it is given one at a time, and that is dropped after this long.
const PATIENCE: Duration = Duration::from_millis(2500);
const ICMP_HEADER: usize = 8;
const LARGEST: usize = ICMP_HEADER + MAX_DATAGRAM;

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    /// On a granted port, from which it may send anywhere.
    Udp,
    /// On a port of the service's choice, from which it may reach only the granted ones.
    ChosenUdp,
    Ping,
}

pub struct Datagrams {
    pub handle: SocketHandle,
    pub protocol: Protocol,
    /// When `smoltcp` was given the datagram that it holds.
    pub queued_at: Instant,
    /// Where that datagram goes.
    receiver: Ipv4Addr,
    scratch: Box<[u8; LARGEST]>,
}

fn buffer<Header: Clone>(datagrams: usize) -> PacketBuffer<'static, Header> {
    PacketBuffer::new(vec![PacketMetadata::EMPTY; datagrams], vec![0; datagrams * LARGEST])
}

fn add(set: &mut SocketSet<'static>, protocol: Protocol, port: u16) -> SocketHandle {
    // One more than a batch, for the gap where the ring wraps. Binding fails only for port 0.
    if protocol == Protocol::Ping {
        let mut socket = icmp::Socket::new(buffer(BATCH + 1), buffer(1));
        _ = socket.bind(icmp::Endpoint::Ident(port));
        set.add(socket)
    } else {
        let mut socket = udp::Socket::new(buffer(BATCH + 1), buffer(1));
        _ = socket.bind(port);
        set.add(socket)
    }
}

impl Datagrams {
    pub fn new(set: &mut SocketSet<'static>, protocol: Protocol, port: u16) -> Self {
        Self {
            handle: add(set, protocol, port),
            protocol,
            queued_at: Instant::ZERO,
            receiver: Ipv4Addr::UNSPECIFIED,
            scratch: Box::new([0; _]),
        }
    }

    #[inline]
    pub fn work(
        &mut self,
        pipes: &Pipes,
        port: u16,
        context: &mut Context,
        client: &Client,
    ) -> bool {
        if self.deliver(pipes.to_client.as_ref(), context) {
            // A higher client answers at once, and need not ring for that: its pipe is looked at next.
            pipes.from_client.iter().for_each(Reader::stop_waiting);
            pipes.to_client.iter().for_each(|pipe| _ = pipe.wake());
        }
        let is_sending = pipes
            .from_client
            .as_ref()
            .is_some_and(|pipe| self.send(pipe, pipes.to_client.is_none(), port, context, client));
        // Without an address, what a closed socket has queued might wait for ever.
        pipes.to_client.is_some() || is_sending && context.address.is_some()
    }

    /// Returns whether anything had arrived.
    #[inline]
    fn deliver(&self, pipe: Option<&Writer>, context: &mut Context) -> bool {
        let mut has_delivered = false;
        let mut deliver = |IpAddress::Ipv4(address), port, bytes: &[u8]| {
            has_delivered = true;
            let fits =
                pipe.is_some_and(|pipe| pipe.push(tag(SocketAddrV4::new(address, port)), bytes));
            context.dropped += u64::from(!fits);
        };
        if self.protocol == Protocol::Ping {
            let socket = context.set.get_mut::<icmp::Socket>(self.handle);
            while let Ok((packet, sender)) = socket.recv() {
                // The socket also gets requests that happen to have its identifier.
                let reply = Icmpv4Packet::new_checked(packet)
                    .ok()
                    .filter(|it| it.msg_type() == Icmpv4Message::EchoReply);
                reply.into_iter().for_each(|reply| deliver(sender, 0, reply.data()));
            }
        } else {
            let socket = context.set.get_mut::<udp::Socket>(self.handle);
            while let Ok((bytes, metadata)) = socket.recv() {
                deliver(metadata.endpoint.addr, metadata.endpoint.port, bytes);
            }
        }
        has_delivered
    }

    /// The receiver of the datagram that `smoltcp` has yet to send, if there is one.
    #[inline]
    pub fn held_for(&self, set: &SocketSet) -> Option<Ipv4Addr> {
        let is_free = match self.protocol {
            Protocol::Ping => set.get::<icmp::Socket>(self.handle).can_send(),
            _ => set.get::<udp::Socket>(self.handle).can_send(),
        };
        (!is_free).then_some(self.receiver)
    }

    /// Empties the pipe from the client, and returns how many datagrams have not been sent.
    pub fn count_unsent(&self, pipes: &Pipes, set: &SocketSet) -> u64 {
        // No more fit in the runtime's pipes, and a client may still be writing.
        const MOST: usize = 4096;
        let queued = core::iter::from_fn(|| pipes.from_client.as_ref()?.pop(&mut []));
        queued.take(MOST).count() as u64 + u64::from(self.held_for(set).is_some())
    }

    /// Returns whether anything remains to be sent.
    #[inline]
    fn send(
        &mut self,
        pipe: &Reader,
        is_closed: bool,
        port: u16,
        context: &mut Context,
        client: &Client,
    ) -> bool {
        let Some(address) = context.address else { return pipe.available() > 0 };
        if self.held_for(&context.set).is_some() {
            if !context.has_reached(self.queued_at + PATIENCE) {
                context.awaits_sending = true;
                return true;
            }
            context.set.remove(self.handle);
            (self.handle, context.dropped) =
                (add(&mut context.set, self.protocol, port), context.dropped + 1);
        }
        let Some((to, length)) = pipe.pop(&mut self.scratch[ICMP_HEADER..]) else { return false };
        pipe.wake();
        let to = untag(to);
        let is_allowed =
            self.protocol != Protocol::ChosenUdp || client.may(PortUse::Connect, to.port());
        let way = address.route(*to.ip()).filter(|_| is_allowed);
        if way.is_some_and(|way| self.queue(&mut context.set, port, (way, to.port()), length)) {
            self.queued_at = context.now;
        } else {
            context.dropped += 1;
        }
        // If the datagram has to wait for ARP, `smoltcp` itself asks for the next round.
        context.needs_round |= pipe.available() > 0 || is_closed;
        true
    }

    /// Gives `smoltcp` the datagram in `scratch`, and returns whether it has taken it.
    #[inline]
    fn queue(
        &mut self,
        set: &mut SocketSet,
        own_port: u16,
        to: (Ipv4Addr, u16),
        length: usize,
    ) -> bool {
        self.receiver = to.0;
        let bytes = &mut self.scratch[..ICMP_HEADER + length];
        if self.protocol != Protocol::Ping {
            return set
                .get_mut::<udp::Socket>(self.handle)
                .send_slice(&bytes[ICMP_HEADER..], to)
                .is_ok();
        }
        let mut request = Icmpv4Packet::new_unchecked(&mut *bytes);
        request.set_msg_type(Icmpv4Message::EchoRequest);
        request.set_echo_ident(own_port);
        set.get_mut::<icmp::Socket>(self.handle).send_slice(bytes, to.0.into()).is_ok()
    }
}
