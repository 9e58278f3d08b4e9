//! UDP.

use core::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicU16, AtomicU32, AtomicU64};

use super::ToSocketAddr;
use super::socket::{self, Socket, common_methods};
use crate::services::net::sockets::{Kind, Request, tag, untag};
use crate::time::Duration;
use crate::{Error, Result, missing};

/// A UDP socket. Threads can share it.
#[derive(Debug)]
pub struct UdpSocket {
    socket: Socket,
    /// The tag of the address from [`connect`](Self::connect), or 0.
    peer: AtomicU64,
    /// The machine's address when it was last asked for, or 0.
    own: AtomicU32,
    /// If the service has chosen the socket's port: the latest port that it has allowed it to reach.
    allowed: Option<AtomicU16>,
}

impl UdpSocket {
    /// A socket on a port of the process's `network.udp`. With port 0 the service chooses one, and the
    /// socket can send only to the ports of `network.connect`.
    ///
    /// # Errors
    /// - [`Error::Denied`]: the port is not granted.
    /// - [`Error::Busy`]: the port has a socket already.
    /// - [`Error::TableFull`]: the process has all its `network.sockets`.
    /// - [`Error::Unreachable`]: the address is neither `0.0.0.0` nor the machine's.
    pub fn bind(address: impl ToSocketAddr) -> Result<Self> {
        let address = address.to_socket_addr()?;
        let allowed = (address.port() == 0).then(AtomicU16::default);
        Ok(Self {
            socket: Socket::open(Kind::Udp(tag(address)))?,
            peer: AtomicU64::new(0),
            own: AtomicU32::new(0),
            allowed,
        })
    }

    common_methods!(socket, with timeouts);

    /// Queues a datagram of up to [`MAX_DATAGRAM`](super::MAX_DATAGRAM) bytes, and waits only if the
    /// queue is full. One that finds no way to its receiver is dropped.
    #[inline]
    pub fn send_to(&self, bytes: &[u8], address: impl ToSocketAddr) -> Result<usize> {
        self.socket.send_datagram(bytes, self.check(address.to_socket_addr()?)?)
    }

    /// Waits for a datagram, and returns its length and sender. Bytes that do not fit are lost.
    #[inline]
    pub fn recv_from(&self, buffer: &mut [u8]) -> Result<(usize, SocketAddr)> {
        let is_wanted = |sender| {
            let peer = self.peer.load(SeqCst);
            [0, tag(sender)].contains(&peer) || self.is_loopback_of(untag(peer), sender)
        };
        self.socket
            .receive_datagram(buffer, is_wanted)
            .map(|(length, sender)| (length, sender.into()))
    }

    /// What is sent to `127.0.0.1` is answered from the machine's own address.
    #[cold]
    fn is_loopback_of(&self, peer: SocketAddrV4, sender: SocketAddrV4) -> bool {
        if !peer.ip().is_loopback() || peer.port() != sender.port() || sender.ip().is_unspecified()
        {
            return false;
        }
        let is_own = || *sender.ip() == Ipv4Addr::from_bits(self.own.load(SeqCst));
        if !is_own()
            && let Some((own, _)) = super::status().ok().and_then(|status| status.address)
        {
            self.own.store(own.to_bits(), SeqCst);
        }
        is_own()
    }

    /// Chooses the receiver for [`send`](Self::send), and ignores all other senders from now on.
    pub fn connect(&self, address: impl ToSocketAddr) -> Result<()> {
        self.peer.store(tag(self.check(address.to_socket_addr()?)?), SeqCst);
        Ok(())
    }

    /// The address from [`connect`](Self::connect), or `NotFound` before that.
    pub fn peer_addr(&self) -> Result<SocketAddr> {
        let peer = Some(self.peer.load(SeqCst)).filter(|&peer| peer != 0);
        peer.map(|peer| untag(peer).into()).ok_or(Error::NotFound)
    }

    /// [`send_to`](Self::send_to) the [peer](Self::peer_addr).
    pub fn send(&self, bytes: &[u8]) -> Result<usize> {
        self.send_to(bytes, self.peer_addr()?)
    }

    /// [`recv_from`](Self::recv_from), without the sender.
    pub fn recv(&self, buffer: &mut [u8]) -> Result<usize> {
        self.recv_from(buffer).map(|(length, _)| length)
    }

    /// The service would drop a datagram that it does not allow. Asking first gives the program an error.
    #[inline]
    fn check(&self, to: SocketAddrV4) -> Result<SocketAddrV4> {
        if to.port() == 0 {
            return Err(Error::InvalidArgument);
        }
        if let Some(allowed) =
            self.allowed.as_ref().filter(|allowed| allowed.load(SeqCst) != to.port())
        {
            let reply = socket::service()?.call_idempotent(&Request::MayReach(to.port()))?;
            reply.inspect_err(|_| missing::port("connect", to.port()))?;
            allowed.store(to.port(), SeqCst);
        }
        Ok(to)
    }
}
