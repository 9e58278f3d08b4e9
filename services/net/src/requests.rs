//! The answers to clients' calls.

use core::net::{Ipv4Addr, SocketAddrV4};
use core::ops::RangeInclusive;

use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::services::net::sockets::{Kind, PIPE_SIZE, Reply, Report, Request, tag, untag};
use pawl::services::net::{Reader, Writer};
use pawl::sys::abi::image::PortUse;
use pawl::{Error, ProcessId, Result};
use smoltcp::socket::tcp;
use smoltcp::wire::{IpAddress, IpEndpoint};

use crate::address::Setting;
use crate::datagram::{Datagrams, Protocol};
use crate::listener::Listener;
use crate::socket::{Pipes, Role, Socket};
use crate::stack::{self, ATTENTION, Stack, event_of};
use crate::stream::Stream;

/// The ports from which the service chooses (RFC 6335).
const DYNAMIC_PORTS: RangeInclusive<u16> = 49152..=65535;
const NOWHERE: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0);

impl Stack {
    pub fn answer(&mut self, request: Request, caller: ProcessId) -> Result<Reply> {
        self.context.now = stack::now();
        match request {
            Request::Open { kind, incoming } => self.open(kind, &incoming, caller),
            Request::Attach { socket, outgoing } => {
                let pipe = Reader::new(&outgoing, self.wakeup, ATTENTION)?;
                if pipe.size() > PIPE_SIZE {
                    return Err(Error::InvalidArgument);
                }
                // A stream that has failed meanwhile is gone, and has left the cause in its other pipe.
                if let Some(socket) =
                    self.sockets.iter_mut().find(|it| (it.id, it.owner) == (socket, caller))
                {
                    socket.pipes.from_client = Some(pipe);
                }
                Ok(Reply::Done)
            }
            Request::MayReach(port) => {
                self.require(caller, PortUse::Connect, port).map(|()| Reply::Done)
            }
            Request::Status => Ok(Reply::Status(self.report())),
            _ => Err(Error::InvalidArgument),
        }
    }

    fn require(&self, caller: ProcessId, usage: PortUse, port: u16) -> Result<()> {
        self.clients[caller.index()].may(usage, port).then_some(()).ok_or(Error::Denied)
    }

    fn own_address(&self) -> Option<Ipv4Addr> {
        self.context.address.map(|address| address.own.address())
    }

    fn open(&mut self, kind: Kind, incoming: &SharedMemory, owner: ProcessId) -> Result<Reply> {
        if !self.make_room(owner) {
            return Err(if matches!(kind, Kind::Accept(_)) {
                Error::WouldBlock
            } else {
                Error::TableFull
            });
        }
        let id = self.next_id;
        self.next_id += 1;
        let pipe = Writer::new(incoming, self.wakeup, event_of(id))?;
        // Without a reader, nothing would ever ring to say that the socket is closed.
        if !pipe.has_reader() || pipe.size() > PIPE_SIZE {
            return Err(Error::InvalidArgument);
        }
        let (role, local, peer) = self.new_role(kind, owner)?;
        let pipes = Pipes { to_client: Some(pipe), from_client: None };
        self.sockets.push(Socket { id, owner, port: local.port(), pipes, role });
        self.clients[owner.index()].sockets += 1;
        Ok(Reply::Socket { id, local: tag(local), peer: tag(peer) })
    }

    /// Returns the new socket's role, its address and its peer's.
    fn new_role(
        &mut self,
        kind: Kind,
        owner: ProcessId,
    ) -> Result<(Role, SocketAddrV4, SocketAddrV4)> {
        let chosen = |stack: &Self| {
            stack
                .choose_port()
                .map(|port| SocketAddrV4::new(stack.own_address().unwrap_or(*NOWHERE.ip()), port))
        };
        let (protocol, local) = match kind {
            Kind::Ping => (Protocol::Ping, chosen(self)?),
            Kind::Udp(address) if untag(address).port() == 0 => {
                self.check_address(untag(address))?;
                (Protocol::ChosenUdp, chosen(self)?)
            }
            Kind::Udp(address) => (Protocol::Udp, self.claim(owner, PortUse::Udp, untag(address))?),
            Kind::Listener(address) => {
                let local = self.claim(owner, PortUse::Tcp, untag(address))?;
                return Ok((Role::Listener(Listener::default()), local, NOWHERE));
            }
            Kind::Connect(address) => {
                let (local, peer) = (chosen(self)?, untag(address));
                self.require(owner, PortUse::Connect, peer.port())?;
                return Ok((
                    Role::Stream(Stream::connecting(peer, &mut self.context)),
                    local,
                    peer,
                ));
            }
            Kind::Accept(listener) => return self.accept(listener, owner),
            _ => return Err(Error::InvalidArgument),
        };
        Ok((
            Role::Datagrams(Datagrams::new(&mut self.context.set, protocol, local.port())),
            local,
            NOWHERE,
        ))
    }

    fn accept(
        &mut self,
        listener: u64,
        owner: ProcessId,
    ) -> Result<(Role, SocketAddrV4, SocketAddrV4)> {
        let socket =
            self.sockets.iter_mut().find(|socket| (socket.id, socket.owner) == (listener, owner));
        let Some(Socket { role: Role::Listener(listener), .. }) = socket else {
            return Err(Error::ConnectionReset);
        };
        let handle = listener.accept(&self.context.set).ok_or(Error::WouldBlock)?;
        let connection = self.context.set.get::<tcp::Socket>(handle);
        let [local, peer] =
            [connection.local_endpoint(), connection.remote_endpoint()].map(|end| {
                end.map_or(NOWHERE, |IpEndpoint { addr: IpAddress::Ipv4(address), port }| {
                    SocketAddrV4::new(address, port)
                })
            });
        Ok((Role::Stream(Stream::accepted(handle, self.context.now)), local, peer))
    }

    fn check_address(&self, address: SocketAddrV4) -> Result<()> {
        // The socket is reachable from the whole network, which one on 127.0.0.1 would not expect.
        let configured =
            if let Setting::Static(it) = self.setting { Some(it.own.address()) } else { None };
        if ![Some(*NOWHERE.ip()), self.own_address(), configured].contains(&Some(*address.ip())) {
            return Err(Error::Unreachable);
        }
        Ok(())
    }

    /// Checks that the caller may bind to `address`, and takes its port from a socket that has been closed.
    fn claim(
        &mut self,
        caller: ProcessId,
        usage: PortUse,
        address: SocketAddrV4,
    ) -> Result<SocketAddrV4> {
        self.require(caller, usage, address.port())?;
        self.check_address(address)?;
        let is_rival = |socket: &Socket| match &socket.role {
            Role::Listener(_) => usage == PortUse::Tcp,
            Role::Datagrams(datagrams) => {
                usage == PortUse::Udp && datagrams.protocol == Protocol::Udp
            }
            Role::Stream(_) => false,
        };
        if let Some(position) =
            self.sockets.iter().position(|it| it.port == address.port() && is_rival(it))
        {
            self.sockets[position].check_client();
            if self.sockets[position].pipes.to_client.is_some() {
                return Err(Error::Busy);
            }
            self.give_way(position);
        }
        Ok(address)
    }

    /// A port that no socket has, and that is granted to no process. Each socket starts the search further on.
    fn choose_port(&self) -> Result<u16> {
        let is_free = |&port: &u16| {
            self.sockets.iter().all(|socket| socket.port != port)
                && !self
                    .clients
                    .iter()
                    .any(|it| it.may(PortUse::Tcp, port) || it.may(PortUse::Udp, port))
        };
        let first = DYNAMIC_PORTS.start() + (self.next_id % DYNAMIC_PORTS.len() as u64) as u16;
        (first..=*DYNAMIC_PORTS.end())
            .chain(*DYNAMIC_PORTS.start()..first)
            .find(is_free)
            .ok_or(Error::Busy)
    }

    /// Returns whether the caller may have another socket.
    fn make_room(&mut self, caller: ProcessId) -> bool {
        if !self.clients[caller.index()].has_room() {
            // The other thread may not have seen the latest closes yet.
            let own = self.sockets.iter_mut().filter(|it| it.owner.index() == caller.index());
            own.for_each(Socket::check_client);
            self.drop_a_closed_socket(caller);
        }
        self.clients[caller.index()].has_room()
    }

    /// A client is told of a connection only when it has room, so the room cannot wait for its call.
    #[cold]
    pub fn make_room_for_connections(&mut self) {
        let owners = self.sockets.iter().filter_map(|socket| match &socket.role {
            Role::Listener(it) if it.has_connection(&self.context.set) => Some(socket.owner),
            _ => None,
        });
        for owner in Vec::from_iter(owners) {
            if !self.clients[owner.index()].has_room() {
                self.drop_a_closed_socket(owner);
            }
        }
    }

    /// One gives way, unless that would lose bytes of a stream of the owner's present run.
    fn drop_a_closed_socket(&mut self, owner: ProcessId) {
        let may_go = |socket: &Socket| match &socket.role {
            _ if socket.owner.index() != owner.index() || socket.pipes.to_client.is_some() => false,
            Role::Stream(stream) if socket.owner == owner => {
                stream.has_delivered_all(&socket.pipes, &self.context)
            }
            _ => true,
        };
        if let Some(position) = self.sockets.iter().position(may_go) {
            self.give_way(position);
        }
    }

    fn report(&self) -> Report {
        let address = self.context.address;
        Report {
            card: self.card,
            address: self.own_address().map_or(0, Ipv4Addr::to_bits),
            prefix: address.map_or(0, |address| address.own.prefix_len()),
            gateway: address.and_then(|address| address.gateway).map_or(0, Ipv4Addr::to_bits),
            uses_dhcp: self.setting == Setting::Dhcp,
            received: self.link.received,
            sent: self.link.out.sent,
            dropped: self.context.dropped,
            sockets: self.sockets.len() as u32,
        }
    }
}
