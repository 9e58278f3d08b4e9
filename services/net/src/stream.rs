//! TCP streams.

use core::net::SocketAddrV4;

use pawl::Error;
use pawl::prelude::*;
use pawl::services::net::sockets::{SHUT_DOWN, State};
use smoltcp::iface::{SocketHandle, SocketSet};
use smoltcp::socket::tcp::{self, RecvError, SocketBuffer};
use smoltcp::time::{Duration, Instant};

use crate::address::is_unicast;
use crate::socket::{Context, Pipes};

const BUFFER_SIZE: usize = 32 << 10;
/// How long a peer may take to answer a request for a connection, or to take some of a closed stream's bytes.
const PATIENCE: Duration = Duration::from_secs(30);
/// How long a peer may leave an open stream's bytes unacknowledged, and say nothing else.
const SILENCE: Duration = Duration::from_secs(120);
/// How long a socket stays in TIME-WAIT for its last acknowledgement. `smoltcp` would empty it after 10 s.
const LINGER: Duration = Duration::from_secs(1);

pub fn new_socket() -> tcp::Socket<'static> {
    let buffer = || SocketBuffer::new(vec![0; BUFFER_SIZE]);
    let mut socket = tcp::Socket::new(buffer(), buffer());
    // A controller's messages are small and urgent.
    socket.set_nagle_enabled(false);
    socket.set_ack_delay(None);
    socket
}

pub struct Stream {
    pub handle: SocketHandle,
    /// What the client has been told. An accepted stream is open without a word.
    state: State,
    /// The peer, until the machine has an address from which to ask it.
    unasked: Option<SocketAddrV4>,
    /// Counts [`PATIENCE`] down while the stream connects, and once its client has closed it.
    give_up: Instant,
    /// The bytes that waited for the peer's acknowledgement in the previous round.
    unacknowledged: usize,
    /// The count of passes at which it has ended. It stays only for the next, which sends its last segment.
    ended_at: Option<u64>,
    /// Whether `smoltcp`'s socket was open when the stream last looked at it.
    was_open: bool,
    /// When it is to be parked, once it is in TIME-WAIT.
    park_at: Option<Instant>,
    /// The socket with the bytes that a slow client has yet to read, where no timer reaches it.
    parked: Option<Box<tcp::Socket<'static>>>,
}

impl Stream {
    pub fn accepted(handle: SocketHandle, now: Instant) -> Self {
        Self {
            handle,
            state: State::Open,
            unasked: None,
            give_up: now + PATIENCE,
            unacknowledged: 0,
            ended_at: None,
            was_open: false,
            park_at: None,
            parked: None,
        }
    }

    pub fn connecting(peer: SocketAddrV4, context: &mut Context) -> Self {
        let stream = Self::accepted(context.set.add(new_socket()), context.now);
        Self { state: State::Connecting, unasked: Some(peer), ..stream }
    }

    /// Whether its peer has every byte that the client has written.
    pub fn has_delivered_all(&self, pipes: &Pipes, context: &Context) -> bool {
        pipes.from_client.as_ref().is_none_or(|pipe| pipe.available() == 0)
            && context.set.get::<tcp::Socket>(self.handle).send_queue() == 0
    }

    /// Prepares the last segment of a stream that is dropped early. Only a reset admits that bytes are lost.
    pub fn take_leave(&self, pipes: &Pipes, context: &mut Context) {
        let is_whole = self.has_delivered_all(pipes, context);
        let socket = context.set.get_mut::<tcp::Socket>(self.handle);
        if is_whole { socket.close() } else { socket.abort() }
    }

    #[inline(never)]
    pub fn work(&mut self, pipes: &Pipes, port: u16, context: &mut Context) -> bool {
        if let Some(passes) = self.ended_at {
            context.awaits_sending = true;
            return context.passes == passes && !context.has_reached(self.give_up);
        }
        let outcome =
            self.connect(pipes, port, context).and_then(|is_connected| match is_connected {
                true => self.transfer(pipes, context),
                false => Ok(true),
            });
        if let Err(error) = outcome {
            // A client that has been told of the end of the bytes is not told otherwise.
            if self.state != State::Ended {
                self.tell(pipes, State::Failed(error));
            }
            context.set.get_mut::<tcp::Socket>(self.handle).abort();
        }
        if outcome != Ok(true) {
            (self.ended_at, self.give_up, context.needs_round) =
                (Some(context.passes), context.now + PATIENCE, true);
        }
        self.was_open = context.set.get::<tcp::Socket>(self.handle).is_open();
        true
    }

    /// Whether `smoltcp` has closed the socket since [`work`](Self::work). It does that while it sends, if
    /// the peer has been silent for too long or the address is lost, and then asks for no further round.
    pub fn has_just_closed(&self, set: &SocketSet) -> bool {
        self.was_open && self.ended_at.is_none() && !set.get::<tcp::Socket>(self.handle).is_open()
    }

    fn tell(&mut self, pipes: &Pipes, state: State) {
        if core::mem::replace(&mut self.state, state) != state {
            pipes.to_client.iter().for_each(|pipe| pipe.set_note(state.to_note()));
        }
    }

    /// Returns whether the handshake is done.
    fn connect(&mut self, pipes: &Pipes, port: u16, context: &mut Context) -> Result<bool, Error> {
        if self.state != State::Connecting {
            return Ok(true);
        }
        if let (Some(peer), Some(address)) = (self.unasked, context.address) {
            let way = address
                .route(*peer.ip())
                .filter(|&way| is_unicast(way))
                .ok_or(Error::Unreachable)?;
            context.greet(way);
            let socket = context.set.get_mut::<tcp::Socket>(self.handle);
            socket
                .connect(context.interface.context(), (way, peer.port()), port)
                .map_err(|_| Error::Unreachable)?;
            self.unasked = None;
        }
        let socket = context.set.get::<tcp::Socket>(self.handle);
        match socket.state() {
            // The peer has sent bytes and a reset since the previous round.
            tcp::State::Closed if socket.can_recv() => Ok(true),
            tcp::State::Closed if self.unasked.is_none() => Err(Error::ConnectionRefused),
            tcp::State::Closed | tcp::State::SynSent | tcp::State::SynReceived => {
                let is_wanted = pipes.to_client.is_some() && !context.has_reached(self.give_up);
                if is_wanted { Ok(false) } else { Err(Error::TimedOut) }
            }
            _ => {
                self.tell(pipes, State::Open);
                Ok(true)
            }
        }
    }

    /// Swaps a socket in TIME-WAIT for a closed one, before `smoltcp` discards its unread bytes.
    fn park_when_due(&mut self, context: &mut Context) {
        if context.set.get::<tcp::Socket>(self.handle).state() == tcp::State::TimeWait
            && context.has_reached(*self.park_at.get_or_insert(context.now + LINGER))
        {
            let closed = tcp::Socket::new(SocketBuffer::new(vec![]), SocketBuffer::new(vec![]));
            self.parked =
                Some(Box::new(core::mem::replace(context.set.get_mut(self.handle), closed)));
        }
    }

    /// Returns whether there is more to do in either direction.
    fn transfer(&mut self, pipes: &Pipes, context: &mut Context) -> Result<bool, Error> {
        self.park_when_due(context);
        let socket = self.parked.as_deref_mut().unwrap_or_else(|| context.set.get_mut(self.handle));
        let has_progressed = socket.send_queue() < self.unacknowledged;
        let received = receive(socket, pipes);
        send(socket, pipes);
        self.unacknowledged = socket.send_queue();
        socket.set_timeout((self.unacknowledged > 0).then_some(SILENCE));
        let is_open = socket.is_open();
        if received? {
            self.tell(pipes, State::Ended);
        }
        // A client that waits to write may never read up to the place where it would learn of a reset.
        if !is_open && pipes.from_client.as_ref().is_some_and(|pipe| pipe.available() > 0) {
            return Err(Error::ConnectionReset);
        }
        if pipes.to_client.is_some() || has_progressed {
            self.give_up = Instant::from_micros(i64::MAX);
        }
        if pipes.to_client.is_none() {
            self.give_up = self.give_up.min(context.now + PATIENCE);
            if context.has_reached(self.give_up) {
                return Err(Error::TimedOut);
            }
        }
        Ok(is_open || self.state != State::Ended)
    }
}

/// Passes the peer's bytes on, or drops them if the client is gone. Returns whether the last has come.
fn receive(socket: &mut tcp::Socket, pipes: &Pipes) -> Result<bool, Error> {
    let mut total = 0;
    let outcome = loop {
        let pass_on = |bytes: &mut [u8]| {
            let length = pipes.to_client.as_ref().map_or(bytes.len(), |pipe| pipe.write(bytes));
            (length, length)
        };
        match socket.recv(pass_on) {
            Ok(0) => break Ok(false),
            Ok(length) => total += length,
            Err(RecvError::Finished) => break Ok(true),
            Err(RecvError::InvalidState) => break Err(Error::ConnectionReset),
        }
    };
    if let Some(pipe) = pipes.to_client.as_ref().filter(|_| total > 0) {
        pipe.wake();
    }
    outcome
}

/// Takes the client's bytes, and after its last one ends this direction.
fn send(socket: &mut tcp::Socket, pipes: &Pipes) {
    let Some(pipe) = &pipes.from_client else {
        return if pipes.to_client.is_none() {
            socket.close()
        };
    };
    let take = |room: &mut [u8]| {
        let length = pipe.read(room);
        (length, length)
    };
    while socket.send(take).is_ok_and(|length| length > 0) {}
    pipe.wake();
    // The pipe has asked to be rung if it is empty, and the note comes after the last byte.
    if (pipes.to_client.is_none() || pipe.note() == SHUT_DOWN) && pipe.available() == 0 {
        socket.close();
    }
}
