//! TCP and UDP over IPv4, shaped like `std::net`.
//!
//! The system needs the stock processes `virtio-net` and `net`, and the process a `network` table that
//! lists its ports. `docs/network.md` has the whole set-up.
//!
//! ```no_run
//! use pawl::net::TcpListener;
//!
//! # fn main() -> pawl::Result<()> {
//! // With `network = { tcp = [23] }`:
//! for stream in TcpListener::bind("0.0.0.0:23")?.incoming() {
//!     stream?.write_all(b"hello\r\n")?;
//! }
//! # Ok(()) }
//! ```
//!
//! When the `net` service ends, so does every socket. Its calls then fail with
//! [`Error::ConnectionReset`], and the program opens a new one.

mod address;
mod socket;
mod tcp;
mod udp;

pub use core::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};

pub use address::ToSocketAddr;
use socket::Socket;
pub use tcp::{Shutdown, TcpListener, TcpStream};
pub use udp::UdpSocket;

use crate::services::net::sockets::{Kind, Reply, Request};
use crate::time::{Duration, Instant};
use crate::{Error, Result};

/// The most bytes in a UDP datagram. Larger ones would need fragments, which the service does not use.
pub const MAX_DATAGRAM: usize = 1472;

/// The machine's addresses, and what the `net` service has counted since it started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The card's Ethernet address, once its driver has found it.
    pub card: Option<[u8; 6]>,
    /// The machine's address and the length of its network's prefix, once it has one.
    pub address: Option<(Ipv4Addr, u8)>,
    /// The router to other networks.
    pub gateway: Option<Ipv4Addr>,
    /// Whether the address comes from DHCP.
    pub uses_dhcp: bool,
    /// Frames from the card.
    pub frames_received: u64,
    /// Their bytes.
    pub bytes_received: u64,
    /// Frames to the card.
    pub frames_sent: u64,
    /// Their bytes.
    pub bytes_sent: u64,
    /// Datagrams and connection requests that there was no room or no way for.
    pub dropped: u64,
    /// The sockets of all processes.
    pub sockets: u32,
}

/// Asks the `net` service how it fares.
pub fn status() -> Result<Status> {
    let Reply::Status(report) = socket::service()?.call_idempotent(&Request::Status)?? else {
        return Err(Error::InvalidArgument);
    };
    let address = |bits| (bits != 0).then(|| Ipv4Addr::from_bits(bits));
    let [_, _, card @ ..] = report.card.to_be_bytes();
    Ok(Status {
        card: (report.card != 0).then_some(card),
        address: address(report.address).map(|address| (address, report.prefix)),
        gateway: address(report.gateway),
        uses_dhcp: report.uses_dhcp,
        frames_received: report.received.0,
        bytes_received: report.received.1,
        frames_sent: report.sent.0,
        bytes_sent: report.sent.1,
        dropped: report.dropped,
        sockets: report.sockets,
    })
}

/// Sends an ICMP echo request, and returns how long the reply took. It uses a socket meanwhile.
///
/// # Errors
/// `TimedOut` if no reply has come after `timeout`.
pub fn ping(address: Ipv4Addr, timeout: Duration) -> Result<Duration> {
    let socket = Socket::open(Kind::Ping)?;
    let (began, mut echo) = (Instant::now(), [0; 8]);
    // The time tells the reply from a late one to an earlier socket.
    let request = began.0.to_be_bytes();
    socket.send_datagram(&request, SocketAddrV4::new(address, 0))?;
    loop {
        socket.set_read_timeout(
            (began + timeout).duration_since(Instant::now()).max(Duration::from_nanos(1)).into(),
        )?;
        if socket.receive_datagram(&mut echo, |_| true)?.0 == echo.len() && echo == request {
            return Ok(began.elapsed());
        }
        if began.elapsed() >= timeout {
            return Err(Error::TimedOut);
        }
    }
}
