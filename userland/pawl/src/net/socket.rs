//! What every kind of socket has: its pipes, and the way to wait for them.

use core::net::SocketAddrV4;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU64};

use super::MAX_DATAGRAM;
use crate::ipc::{Client, Notification};
use crate::memory::SharedMemory;
use crate::services::net::sockets::{Kind, PIPE_SIZE, Reply, Request, State, tag, untag};
use crate::services::net::{Reader, SERVICE, Writer};
use crate::sync::{Arc, Mutex};
use crate::time::{Duration, Instant, nanos};
use crate::{Error, Result, missing};

type Service = Client<Request, Result<Reply>>;

/// The process's one client of the service, whose types are thus compared only once.
pub(super) fn service() -> Result<Arc<Service>> {
    static OPEN: Mutex<Option<Arc<Service>>> = Mutex::new(None);
    let mut open = OPEN.lock();
    match &*open {
        Some(service) => Ok(service.clone()),
        None => Ok(open.insert(Arc::new(Client::open(SERVICE)?)).clone()),
    }
}

/// One direction of a socket.
#[derive(Debug)]
pub(super) struct Half<Pipe> {
    pub pipe: Pipe,
    wakeup: Notification,
    /// Held by the thread that uses the pipe, also while it waits.
    turn: Mutex<()>,
    /// In nanoseconds, or 0 for none.
    timeout: AtomicU64,
    is_shut_down: AtomicBool,
}

impl<Pipe> Half<Pipe> {
    fn new(
        size: usize,
        open: fn(&SharedMemory, &Notification, u64) -> Result<Pipe>,
    ) -> Result<(Self, SharedMemory)> {
        let (memory, wakeup) = (SharedMemory::new(size)?, Notification::new()?);
        let pipe = open(&memory, &wakeup, 1)?;
        let (timeout, is_shut_down) = Default::default();
        Ok((Self { pipe, wakeup, turn: Mutex::new(()), timeout, is_shut_down }, memory))
    }

    fn set_timeout(&self, timeout: Option<Duration>) -> Result<()> {
        if timeout == Some(Duration::ZERO) {
            return Err(Error::InvalidArgument);
        }
        self.timeout.store(timeout.map_or(0, nanos), SeqCst);
        Ok(())
    }

    /// When a wait that begins now must end.
    #[inline]
    pub fn deadline(&self) -> Instant {
        match self.timeout.load(SeqCst) {
            0 => Instant::NEVER,
            nanos => Instant::now() + Duration::from_nanos(nanos),
        }
    }

    pub fn is_shut_down(&self) -> bool {
        self.is_shut_down.load(SeqCst)
    }

    /// Makes the waiting thread and all later ones find [`is_shut_down`](Self::is_shut_down), and then
    /// runs `finish` while no thread uses the pipe.
    pub fn shut_down(&self, finish: impl FnOnce(&Pipe)) -> Result<()> {
        self.is_shut_down.store(true, SeqCst);
        self.wakeup.signal(1)?;
        let _turn = self.turn.lock();
        finish(&self.pipe);
        Ok(())
    }

    /// Calls `attempt` until it has a result, and waits for the service in between. `is_served` says
    /// whether the service still has its end of the pipe.
    #[inline]
    fn until<T>(
        &self,
        deadline: Option<Instant>,
        is_served: fn(&Pipe) -> bool,
        mut attempt: impl FnMut(&Pipe) -> Option<Result<T>>,
    ) -> Result<T> {
        let _turn = match deadline {
            None => self.turn.try_lock().ok_or(Error::WouldBlock)?,
            Some(Instant::NEVER) => self.turn.lock(),
            Some(deadline) => self.turn.lock_timeout(deadline - Instant::now())?,
        };
        loop {
            if let Some(result) = attempt(&self.pipe) {
                return result;
            }
            // The ring with which the service's end closed may have merged with an earlier one.
            if !is_served(&self.pipe) {
                return attempt(&self.pipe).unwrap_or(Err(Error::ConnectionReset));
            }
            let deadline = deadline.ok_or(Error::WouldBlock)?;
            if deadline != Instant::NEVER && Instant::now() >= deadline {
                return Err(Error::TimedOut);
            }
            self.wakeup.wait_until(deadline)?;
        }
    }
}

#[derive(Debug)]
pub(super) struct Socket {
    pub id: u64,
    pub local: SocketAddrV4,
    pub peer: SocketAddrV4,
    pub incoming: Half<Reader>,
    /// A listener has none.
    pub outgoing: Option<Half<Writer>>,
    pub is_nonblocking: AtomicBool,
}

impl Socket {
    pub fn open(kind: Kind) -> Result<Self> {
        let is_listener = matches!(kind, Kind::Listener(_));
        let size = if is_listener || kind == Kind::Ping { 1 } else { PIPE_SIZE };
        // Both are made first, so that a lack of memory loses no accepted connection.
        let (incoming, memory) = Half::new(size, Reader::new)?;
        let (outgoing, second) =
            (!is_listener).then(|| Half::new(size, Writer::new)).transpose()?.unzip();
        let service = service()?;
        let reply = service.call_idempotent(&Request::Open { kind, incoming: memory })?;
        let Reply::Socket { id, local, peer } = reply.inspect_err(|&error| explain(kind, error))?
        else {
            return Err(Error::InvalidArgument);
        };
        if let Some(outgoing) = second {
            service.call_idempotent(&Request::Attach { socket: id, outgoing })??;
        }
        let (local, peer) = (untag(local), untag(peer));
        Ok(Self { id, local, peer, incoming, outgoing, is_nonblocking: AtomicBool::new(false) })
    }

    pub fn set_read_timeout(&self, timeout: Option<Duration>) -> Result<()> {
        self.incoming.set_timeout(timeout)
    }

    pub fn set_write_timeout(&self, timeout: Option<Duration>) -> Result<()> {
        self.outgoing.iter().try_for_each(|half| half.set_timeout(timeout))
    }

    #[inline]
    pub fn state(&self) -> State {
        State::from_note(self.incoming.pipe.note())
    }

    #[inline]
    fn unless_nonblocking(&self, deadline: Instant) -> Option<Instant> {
        (!self.is_nonblocking.load(SeqCst)).then_some(deadline)
    }

    /// Calls `attempt` until it has a result, and has the service go on if that has made room.
    #[inline]
    pub fn receive<T>(
        &self,
        deadline: Instant,
        mut attempt: impl FnMut(&Reader) -> Option<Result<T>>,
    ) -> Result<T> {
        self.incoming.until(self.unless_nonblocking(deadline), Reader::has_writer, |pipe| {
            let result = attempt(pipe);
            pipe.wake();
            result
        })
    }

    /// Calls `attempt` until it has written something, and wakes the service for that.
    #[inline]
    pub fn send(&self, mut attempt: impl FnMut(&Writer) -> Option<usize>) -> Result<usize> {
        let half = self.outgoing.as_ref().ok_or(Error::InvalidArgument)?;
        half.until(self.unless_nonblocking(half.deadline()), Writer::has_reader, |pipe| {
            if half.is_shut_down() {
                return Some(Err(Error::EndOfStream));
            }
            if let State::Failed(error) = self.state() {
                return Some(Err(error));
            }
            let length = attempt(pipe)?;
            // A service that has not asked to be woken is busy, or else gone.
            Some(if pipe.wake() || pipe.has_reader() {
                Ok(length)
            } else {
                Err(Error::ConnectionReset)
            })
        })
    }

    #[inline]
    pub fn send_datagram(&self, bytes: &[u8], to: SocketAddrV4) -> Result<usize> {
        if bytes.len() > MAX_DATAGRAM || to.ip().is_unspecified() {
            return Err(Error::InvalidArgument);
        }
        self.send(|pipe| pipe.push(tag(to), bytes).then_some(bytes.len()))
    }

    /// Takes the first datagram whose sender `is_wanted`, and drops those before it.
    #[inline]
    pub fn receive_datagram(
        &self,
        buffer: &mut [u8],
        is_wanted: impl Fn(SocketAddrV4) -> bool,
    ) -> Result<(usize, SocketAddrV4)> {
        let deadline = self.incoming.deadline();
        loop {
            let (sender, length) = self.receive(deadline, |pipe| pipe.pop(buffer).map(Ok))?;
            if is_wanted(untag(sender)) {
                return Ok((length, untag(sender)));
            }
            if Instant::now() >= deadline {
                return Err(Error::TimedOut);
            }
        }
    }
}

fn explain(kind: Kind, error: Error) {
    match (error, kind) {
        (Error::Denied, Kind::Udp(address)) => missing::port("udp", untag(address).port()),
        (Error::Denied, Kind::Listener(address)) => missing::port("tcp", untag(address).port()),
        (Error::Denied, Kind::Connect(address)) => missing::port("connect", untag(address).port()),
        (Error::TableFull, _) => missing::sockets(),
        _ => {}
    }
}

/// The methods that every kind of socket has. `$socket` is the path from `self` to the [`Socket`].
macro_rules! common_methods {
    ($($socket:tt).+) => {
        /// Its own address.
        pub fn local_addr(&self) -> Result<SocketAddr> {
            Ok(self.$($socket).+.local.into())
        }

        /// Makes its calls fail with [`Error::WouldBlock`] where they would wait.
        pub fn set_nonblocking(&self, is_nonblocking: bool) -> Result<()> {
            self.$($socket).+.is_nonblocking.store(is_nonblocking, core::sync::atomic::Ordering::SeqCst);
            Ok(())
        }
    };
    ($($socket:tt).+, with timeouts) => {
        common_methods!($($socket).+);

        /// Makes a call that has received nothing for this long fail with [`Error::TimedOut`]. A timeout
        /// of zero is an `InvalidArgument`.
        pub fn set_read_timeout(&self, timeout: Option<Duration>) -> Result<()> {
            self.$($socket).+.set_read_timeout(timeout)
        }

        /// The same for a call that has been able to send nothing.
        pub fn set_write_timeout(&self, timeout: Option<Duration>) -> Result<()> {
            self.$($socket).+.set_write_timeout(timeout)
        }
    };
}
pub(super) use common_methods;
