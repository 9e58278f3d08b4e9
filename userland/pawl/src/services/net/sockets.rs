//! What [`pawl::net`](crate::net) and the `net` service say to each other. It is public only for that service, and
//! may change in any release.
//!
//! A client makes two pipes for each socket, so it pays for them. Only opening a socket takes calls.
//! To close it, the client closes the pipes, as also happens when it ends.
//!
//! | socket | the pipe to the client has | the pipe from the client has |
//! | --- | --- | --- |
//! | TCP stream | the bytes, and a [`State`] for a note | the bytes, and [`SHUT_DOWN`] for a note after the last |
//! | TCP listener | an empty record when a connection may be accepted | there is none |
//! | UDP, ping | a record for each datagram, with the [`tag`] of its sender | the same, with that of its receiver |

use core::net::{Ipv4Addr, SocketAddrV4};

use crate::Error;
use crate::memory::SharedMemory;

/// The memory of the largest pipe. The service refuses a larger one, since it pays for the page tables.
pub const PIPE_SIZE: usize = 32 << 10;

/// The note by which a client ends its half of a stream.
pub const SHUT_DOWN: u64 = 1;

/// An address as a record's tag, and as a field of a message.
#[inline]
pub fn tag(address: SocketAddrV4) -> u64 {
    u64::from(address.ip().to_bits()) << 16 | u64::from(address.port())
}

/// The opposite of [`tag`].
#[inline]
pub fn untag(tag: u64) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::from_bits((tag >> 16) as u32), tag as u16)
}

/// How a stream fares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// The peer has yet to answer.
    Connecting,
    /// More bytes may come.
    Open,
    /// The peer has sent its last byte.
    Ended,
    /// It is broken in both directions.
    Failed(Error),
}

impl State {
    /// The state as a pipe's note.
    pub fn to_note(self) -> u64 {
        match self {
            Self::Connecting => 0,
            Self::Open => 1,
            Self::Ended => 2,
            Self::Failed(error) => (error as u64) << 8,
        }
    }

    pub(crate) fn from_note(note: u64) -> Self {
        match note {
            0 => Self::Connecting,
            1 => Self::Open,
            2 => Self::Ended,
            _ => Self::Failed(Error::from_raw(note >> 8).unwrap_or(Error::ConnectionReset)),
        }
    }
}

crate::wire! {
    /// What the service is asked. It replies `Result<Reply>`.
    #[derive(Debug)]
    #[non_exhaustive]
    pub enum Request {
        /// Opens a socket.
        Open {
            /// Which.
            kind: Kind,
            /// The pipe to the client.
            incoming: SharedMemory,
        },
        /// Completes any socket but a listener.
        Attach {
            /// Its id.
            socket: u64,
            /// The pipe from the client.
            outgoing: SharedMemory,
        },
        /// Succeeds if the caller may reach this port from one that the service has chosen.
        MayReach(u16),
        /// See [`status`](crate::net::status).
        Status,
    }

    /// The kinds of socket. An address is a [`tag`].
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    #[non_exhaustive]
    pub enum Kind {
        /// UDP, at this address. For port 0 the service chooses one.
        Udp(u64),
        /// A TCP listener at this address.
        Listener(u64),
        /// A TCP stream to this address.
        Connect(u64),
        /// A stream that waits at the listener with this id. It is `WouldBlock` if none does.
        Accept(u64),
        /// ICMP echo requests and their replies. A datagram is what follows the ICMP header.
        Ping,
    }

    /// What the service answers.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    #[non_exhaustive]
    pub enum Reply {
        /// It has succeeded.
        Done,
        /// A new socket.
        Socket {
            /// A number that no other socket has had since boot.
            id: u64,
            /// Its own address.
            local: u64,
            /// A stream's peer.
            peer: u64,
        },
        /// The state of the service.
        Status(Report),
    }

    /// The fields of a [`Status`](crate::net::Status), with 0 for each address that is absent.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Report {
        /// The driver's note.
        pub card: u64,
        /// The machine's address.
        pub address: u32,
        /// The length of the network's prefix.
        pub prefix: u8,
        /// The router.
        pub gateway: u32,
        /// Whether the address comes from DHCP.
        pub uses_dhcp: bool,
        /// Frames and bytes.
        pub received: (u64, u64),
        /// Frames and bytes.
        pub sent: (u64, u64),
        /// Datagrams and connection requests that there was no room or no way for.
        pub dropped: u64,
        /// The sockets of all clients.
        pub sockets: u32,
    }
}
