//! The interface, and the round of work that follows each event.

use core::net::Ipv4Addr;

use pawl::ipc::Notification;
use pawl::prelude::*;
use pawl::{Result, log, process, time};
use smoltcp::iface::{Config, Interface, PollResult, SocketHandle, SocketSet};
use smoltcp::socket::{Socket as AnySocket, dhcpv4};
use smoltcp::time::Instant;
use smoltcp::wire::{EthernetAddress, IpAddress, IpEndpoint};

use crate::address::{Address, Setting};
use crate::client::Client;
use crate::link::Link;
use crate::listener;
use crate::socket::{Context, Role, Socket};

/// The most frames that one round takes from the card. It bounds how long a caller waits for the lock.
pub const BATCH: usize = 16;
/// The most datagrams that a socket sends when it gives way. It bounds how long the lock is held for that.
const LAST_DATAGRAMS: usize = 64;
/// The event of a pipe that has news, or of a socket that has been opened.
pub const ATTENTION: u64 = 1;

/// The event of the pipe to a client. It means that the client has made room, or has closed the socket.
pub fn event_of(socket: u64) -> u64 {
    2 << (socket % 63)
}

/// When the next round is due.
pub enum Next {
    AtOnce,
    /// At this time, unless an event comes first.
    By(Instant),
    OnEvent,
}

pub struct Stack {
    pub wakeup: &'static Notification,
    pub link: Link,
    pub context: Context,
    /// One for each process of the system.
    pub clients: Vec<Client>,
    pub sockets: Vec<Socket>,
    pub setting: Setting,
    /// The driver's note, as the interface has been set up for it.
    pub card: u64,
    pub next_id: u64,
    dhcp: Option<SocketHandle>,
}

pub fn now() -> Instant {
    Instant::from_micros((time::Instant::now() - time::Instant::BOOT).as_micros() as i64)
}

impl Stack {
    pub fn new(
        wakeup: &'static Notification,
        clients: Vec<Client>,
        setting: Setting,
    ) -> Result<Self> {
        let mut link = Link::open(wakeup, ATTENTION)?;
        // The card's real address comes with the driver's note.
        let mut config = Config::new(EthernetAddress([2, 0, 0, 0, 0, 0]).into());
        let nanos = (time::Instant::now() - time::Instant::BOOT).as_nanos() as u64;
        config.random_seed = nanos.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ link.card();
        let context = Context {
            interface: Interface::new(config, &mut link, now()),
            set: SocketSet::new(Vec::new()),
            address: None,
            now: now(),
            deadline: None,
            needs_round: false,
            awaits_sending: false,
            has_sent_all: true,
            passes: 0,
            lacks_room: false,
            next_turn: Instant::ZERO,
            newcomers: Vec::new(),
            dropped: 0,
        };
        // An id from an earlier run of the service must match no socket of this one.
        let next_id = u64::from(process::info().id.map_or(0, |id| id.run())) << 40 | nanos & 0xffff;
        Ok(Self {
            wakeup,
            link,
            context,
            clients,
            sockets: Vec::new(),
            setting,
            card: 0,
            next_id,
            dhcp: None,
        })
    }

    /// Does one round of work for these events.
    pub fn poll(&mut self, events: u64) -> Next {
        let context = &mut self.context;
        (context.now, context.deadline, context.needs_round, context.awaits_sending) =
            (now(), None, false, false);
        if events & !ATTENTION != 0 {
            self.sockets
                .iter_mut()
                .filter(|it| event_of(it.id) & events != 0)
                .for_each(Socket::check_client);
        }
        self.receive();
        self.configure();
        self.work_on_sockets();
        self.send();
        if self.link.out.sought.is_some() {
            self.seek_neighbours();
        } else if self.context.now < self.context.next_turn {
            self.seek_newcomers();
        }
        self.link.wake_driver();

        let context = &mut self.context;
        let has_just_closed = |socket: &Socket| match &socket.role {
            Role::Stream(stream) => stream.has_just_closed(&context.set),
            _ => false,
        };
        if context.needs_round
            || self.link.has_looped_frames()
            || self.sockets.iter().any(has_just_closed)
        {
            return Next::AtOnce;
        }
        // While the pipe to the card is full, all that is due has to wait for the driver's ring.
        let due =
            context.has_sent_all.then(|| context.interface.poll_at(context.now, &context.set));
        // Something that is due but was not sent has found no way. It must not be tried without pause.
        let soonest = context.now + smoltcp::time::Duration::from_millis(1);
        let deadline =
            due.flatten().map(|due| due.max(soonest)).into_iter().chain(context.deadline).min();
        deadline.map_or(Next::OnEvent, Next::By)
    }

    fn receive(&mut self) {
        for _ in 0..BATCH {
            let Some(frame) = self.link.next_frame() else { return };
            if listener::request_in(frame).is_none_or(|(port, peer)| self.admit(port, peer)) {
                self.context.interface.poll_ingress_single(
                    self.context.now,
                    &mut self.link,
                    &mut self.context.set,
                );
            }
        }
        self.context.needs_round = true;
    }

    /// Prepares for a request to connect to `port`. Returns `false` if the request is to be dropped.
    #[cold]
    fn admit(&mut self, port: u16, peer: IpEndpoint) -> bool {
        let context = &mut self.context;
        let listener = self.sockets.iter_mut().find_map(|socket| match &mut socket.role {
            Role::Listener(listener) if socket.port == port => Some(listener),
            _ => None,
        });
        let Some(listener) = listener else { return true };
        listener.prune(context);
        let is_repeated = context.set.iter().any(|(_, socket)| {
            matches!(socket, AnySocket::Tcp(it) if it.remote_endpoint() == Some(peer)
                && it.local_endpoint().is_some_and(|local| local.port == port))
        });
        let is_admitted = is_repeated || listener.admit(port, context);
        context.dropped += u64::from(!is_admitted);
        if is_admitted && !is_repeated {
            let IpAddress::Ipv4(address) = peer.addr;
            context.greet(address);
        }
        is_admitted
    }

    /// Follows the driver's note and the DHCP server.
    fn configure(&mut self) {
        if self.link.card() != self.card {
            self.adopt_card();
        }
        let Some(dhcp) = self.dhcp else { return };
        let address = match self.context.set.get_mut::<dhcpv4::Socket>(dhcp).poll() {
            None => return,
            Some(dhcpv4::Event::Configured(lease)) => Address::new(lease.address, lease.router),
            Some(dhcpv4::Event::Deconfigured) => None,
        };
        self.set_address(address);
    }

    #[cold]
    fn adopt_card(&mut self) {
        self.card = self.link.card();
        let [_, _, card @ ..] = self.card.to_be_bytes();
        if !EthernetAddress(card).is_unicast() {
            return log::error!(
                "the card's address, {}, is not that of one card",
                EthernetAddress(card)
            );
        }
        self.link.out.own.0 = card;
        self.context.interface.set_hardware_addr(EthernetAddress(card).into());
        match self.setting {
            Setting::Static(address) => self.set_address(Some(address)),
            Setting::Dhcp => {
                let (mut client, mut retries) =
                    (dhcpv4::Socket::new(), dhcpv4::RetryConfig::default());
                retries.discover_timeout = smoltcp::time::Duration::from_secs(2);
                client.set_retry_config(retries);
                if let Some(former) = self.dhcp.replace(self.context.set.add(client)) {
                    self.context.set.remove(former);
                }
            }
        }
    }

    #[cold]
    fn set_address(&mut self, address: Option<Address>) {
        if core::mem::replace(&mut self.context.address, address) == address {
            return;
        }
        let interface = &mut self.context.interface;
        interface.update_ip_addrs(|all| {
            all.clear();
            all.extend(address.map(|address| address.own.into()));
        });
        interface.routes_mut().remove_default_ipv4_route();
        self.link.out.own.1 =
            address.map_or(Ipv4Addr::UNSPECIFIED, |address| address.own.address());
        let Some(Address { own, gateway }) = address else {
            return log::warn!("the address is lost");
        };
        let source = if self.setting == Setting::Dhcp { " by DHCP" } else { "" };
        match gateway {
            Some(gateway) => {
                // The table is empty, so it has room.
                _ = interface.routes_mut().add_default_ipv4_route(gateway);
                log::info!("address {own}{source}, gateway {gateway}");
            }
            None => log::info!("address {own}{source}"),
        }
    }

    fn work_on_sockets(&mut self) {
        let mut position = 0;
        while let Some(socket) = self.sockets.get_mut(position) {
            if socket.work(&mut self.context, &self.clients[socket.owner.index()]) {
                position += 1;
            } else {
                self.remove(position);
            }
        }
        if core::mem::take(&mut self.context.lacks_room) {
            self.make_room_for_connections();
        }
    }

    /// Drops a closed socket early. If its client is above the service, no round may have seen its
    /// datagrams yet, so those that can go at once are sent first.
    pub fn give_way(&mut self, position: usize) {
        for _ in 0..LAST_DATAGRAMS {
            let socket = &mut self.sockets[position];
            if !matches!(socket.role, Role::Datagrams(_))
                || !socket.work(&mut self.context, &self.clients[socket.owner.index()])
            {
                break;
            }
            self.send();
        }
        self.remove(position);
    }

    /// Drops a socket. That closes its pipes, which wakes its client.
    #[cold]
    pub fn remove(&mut self, position: usize) {
        let socket = self.sockets.remove(position);
        socket.take_leave(&mut self.context);
        self.send();
        socket.release(&mut self.context.set);
        self.clients[socket.owner.index()].sockets -= 1;
        // A listener may have waited for the room.
        self.context.needs_round = true;
    }

    /// Each pass sends at most one frame of each socket, so they share the card evenly.
    fn send(&mut self) {
        let (context, link) = (&mut self.context, &mut self.link);
        let (had_sent_all, mut has_sent) = (core::mem::take(&mut context.has_sent_all), false);
        while !context.has_sent_all && link.out.may_begin_pass() {
            context.passes += 1;
            context.has_sent_all =
                context.interface.poll_egress(context.now, link, &mut context.set)
                    == PollResult::None;
            has_sent |= !context.has_sent_all;
        }
        context.needs_round |=
            context.awaits_sending && (has_sent || context.has_sent_all && !had_sent_all);
    }
}
