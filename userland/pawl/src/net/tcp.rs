//! TCP.

use core::net::SocketAddr;

use super::ToSocketAddr;
use super::socket::{Socket, common_methods};
use crate::services::net::Reader;
use crate::services::net::sockets::{Kind, SHUT_DOWN, State, tag};
use crate::sync::Arc;
use crate::time::{Duration, Instant};
use crate::{Error, Result};

/// A port on which TCP connections arrive. Threads can share it.
#[derive(Debug)]
pub struct TcpListener(Socket);

impl TcpListener {
    /// Listens on a port of the process's `network.tcp`.
    ///
    /// # Errors
    /// Those of [`UdpSocket::bind`](super::UdpSocket::bind).
    pub fn bind(address: impl ToSocketAddr) -> Result<Self> {
        Socket::open(Kind::Listener(tag(address.to_socket_addr()?))).map(Self)
    }

    common_methods!(0);

    /// Waits for a connection. While the process has all its `network.sockets`, connections wait.
    pub fn accept(&self) -> Result<(TcpStream, SocketAddr)> {
        self.accept_until(Instant::NEVER)
    }

    /// As [`accept`](Self::accept), but fails with [`Error::TimedOut`] after `timeout`.
    pub fn accept_timeout(&self, timeout: Duration) -> Result<(TcpStream, SocketAddr)> {
        self.accept_until(Instant::now() + timeout)
    }

    /// The connections, as [`accept`](Self::accept) gives them. It never ends.
    pub fn incoming(&self) -> impl Iterator<Item = Result<TcpStream>> {
        core::iter::repeat_with(|| self.accept().map(|(stream, _)| stream))
    }

    fn accept_until(&self, deadline: Instant) -> Result<(TcpStream, SocketAddr)> {
        loop {
            self.0.receive(deadline, |pipe| pipe.pop(&mut []).map(Ok))?;
            match Socket::open(Kind::Accept(self.0.id)) {
                // The peer has given up, or another thread was first.
                Err(Error::WouldBlock) => {}
                socket => {
                    let stream = TcpStream(Arc::new(socket?));
                    let peer = stream.0.peer.into();
                    return Ok((stream, peer));
                }
            }
        }
    }
}

/// Which directions of a stream to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shutdown {
    /// Reads return 0.
    Read,
    /// The peer learns that no more bytes will come, and writes fail with [`Error::EndOfStream`].
    Write,
    /// Both.
    Both,
}

/// A TCP connection. One thread can read while another writes.
///
/// When its last clone is dropped, or its process ends, the service still sends what has been written.
#[derive(Debug)]
pub struct TcpStream(Arc<Socket>);

impl TcpStream {
    /// Connects to a port of the process's `network.connect`. If the machine has no address yet, it waits
    /// for one. It gives up after 30 s.
    ///
    /// # Errors
    /// [`Error::Denied`], [`Error::TableFull`], [`Error::Unreachable`], [`Error::ConnectionRefused`] or
    /// [`Error::TimedOut`].
    pub fn connect(address: impl ToSocketAddr) -> Result<Self> {
        Self::connect_timeout(address, Duration::MAX)
    }

    /// As [`connect`](Self::connect), but gives up after `timeout` if that is shorter.
    pub fn connect_timeout(address: impl ToSocketAddr, timeout: Duration) -> Result<Self> {
        let deadline = Instant::now() + timeout;
        let mut socket = Socket::open(Kind::Connect(tag(address.to_socket_addr()?)))?;
        socket.receive(deadline, |pipe| match (pipe.available(), socket.state()) {
            (0, State::Connecting) => None,
            (0, State::Failed(error)) => Some(Err(error)),
            _ => Some(Ok(())),
        })?;
        // The machine had no address yet when the socket was opened.
        if socket.local.ip().is_unspecified()
            && let Some((address, _)) = super::status()?.address
        {
            socket.local.set_ip(address);
        }
        Ok(Self(Arc::new(socket)))
    }

    common_methods!(0, with timeouts);

    /// The address of the other end.
    pub fn peer_addr(&self) -> Result<SocketAddr> {
        Ok(self.0.peer.into())
    }

    /// Another handle to the same stream.
    pub fn try_clone(&self) -> Result<Self> {
        Ok(Self(self.0.clone()))
    }

    /// Waits for some bytes, and returns how many have come. It returns 0 once the peer has sent its last.
    pub fn read(&self, buffer: &mut [u8]) -> Result<usize> {
        if buffer.is_empty() {
            return Ok(0);
        }
        let attempt = |pipe: &Reader| {
            if self.0.incoming.is_shut_down() {
                return Some(Ok(0));
            }
            // The service changes the state after it has written the last byte.
            match (pipe.read(buffer), self.0.state()) {
                (0, State::Ended) => Some(Ok(pipe.read(buffer))),
                (0, State::Failed(error)) => {
                    Some(Some(pipe.read(buffer)).filter(|&rest| rest > 0).ok_or(error))
                }
                (0, _) => None,
                (length, _) => Some(Ok(length)),
            }
        };
        self.0.receive(self.0.incoming.deadline(), attempt)
    }

    /// Fills the buffer, or fails with [`Error::EndOfStream`].
    pub fn read_exact(&self, mut buffer: &mut [u8]) -> Result<()> {
        while !buffer.is_empty() {
            match self.read(buffer)? {
                0 => return Err(Error::EndOfStream),
                length => buffer = &mut buffer[length..],
            }
        }
        Ok(())
    }

    /// Waits for room, queues some of the bytes, and returns how many. They are sent at once, so there is
    /// nothing to flush.
    pub fn write(&self, bytes: &[u8]) -> Result<usize> {
        self.0.send(|pipe| Some(pipe.write(bytes)).filter(|&length| length > 0 || bytes.is_empty()))
    }

    /// Queues all the bytes.
    pub fn write_all(&self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            bytes = &bytes[self.write(bytes)?..];
        }
        Ok(())
    }

    /// Queues formatted text. `write!` calls this.
    pub fn write_fmt(&self, text: core::fmt::Arguments) -> Result<()> {
        self.write_all(alloc::fmt::format(text).as_bytes())
    }

    /// Ends one direction or both, also for a thread that is waiting there.
    pub fn shutdown(&self, how: Shutdown) -> Result<()> {
        if how != Shutdown::Write {
            self.0.incoming.shut_down(|_| ())?;
        }
        let mut outgoing = self.0.outgoing.iter().filter(|_| how != Shutdown::Read);
        outgoing.try_for_each(|half| half.shut_down(|pipe| pipe.set_note(SHUT_DOWN)))
    }
}
