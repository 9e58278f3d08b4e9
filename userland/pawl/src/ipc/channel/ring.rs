//! A ring of slots in shared memory, with one side that fills them and one that empties them.
//!
//! All of its state is in the memory, and a message is added or taken by one store. So either side
//! can end at any instruction, and its next run carries on.
//!
//! The peer may write anything anywhere. Each word is therefore read once and checked before it is
//! used, and the ring's dimensions come from the size of the mapping, which the kernel gives.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use super::link::{AtomicU64, Link, fence};
use crate::time::{Duration, Instant};
use crate::{Error, Result};

/// The words before the first slot. Each side has a cache line of them.
pub(super) const HEADER: usize = 2 * LINE;
const LINE: usize = 8;

/// A side's words in the header.
#[derive(Clone, Copy)]
enum Field {
    /// The [`Position`] of its next slot.
    Position,
    /// [`NO_REQUEST`], unless it wants a ring at the peer's next step.
    Request,
    /// What it takes the slots to hold, below [`FORMAT_MARK`].
    Format,
}

/// The high half of a format word. A word without it was never set or has been overwritten, and must
/// not keep a side from opening.
const FORMAT_MARK: u64 = (u32::from_be_bytes(*b"ring") as u64) << 32;

/// Any other value asks for a ring, so that overwriting the word does not leave a waiter asleep.
const NO_REQUEST: u64 = u32::from_be_bytes(*b"idle") as u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Side {
    Sender,
    Receiver,
}

impl Side {
    #[inline(always)]
    fn peer(self) -> Self {
        if self == Self::Sender { Self::Receiver } else { Self::Sender }
    }
}

/// A slot, and how often the side has been round the ring, which tells a full ring from an empty one.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Position {
    lap: u32,
    slot: u32,
}

/// One side of a ring.
#[derive(Debug)]
pub(super) struct Ring<const SENDS: bool> {
    pub(super) link: Link,
    slot_words: usize,
    capacity: u32,
}

impl<const SENDS: bool> Ring<SENDS> {
    pub(super) const SIDE: Side = if SENDS { Side::Sender } else { Side::Receiver };

    /// Fails with `InvalidArgument` if no slot fits, or the peer or the queued messages have another
    /// `format`.
    pub(super) fn open(link: Link, slot_words: usize, format: u32) -> Result<Self> {
        let slots = link.words().len().saturating_sub(HEADER) / slot_words;
        let ring = Self { link, slot_words, capacity: slots.try_into().unwrap_or(u32::MAX) };
        if slots == 0 {
            return Err(Error::InvalidArgument);
        }
        let own = FORMAT_MARK | u64::from(format);
        let format_of = |side| ring.field(side, Field::Format).load(SeqCst);
        let differs = |word: u64| word != own && word >> 32 == FORMAT_MARK >> 32;
        // Unless the peer vouches for them, the messages are in the format of this side's last run.
        if differs(format_of(Self::SIDE))
            && format_of(Self::SIDE.peer()) != own
            && ring.position(Side::Sender) != ring.position(Side::Receiver)
        {
            return Err(Error::InvalidArgument);
        }
        ring.field(Self::SIDE, Field::Format).store(own, SeqCst);
        // Of two sides that open at once, at least one sees the other's format.
        fence(SeqCst);
        if differs(format_of(Self::SIDE.peer())) {
            ring.field(Self::SIDE, Field::Format).store(0, SeqCst);
            return Err(Error::InvalidArgument);
        }
        // Fresh memory asks for rings. Settling that now spares the first message a system call.
        ring.field(Self::SIDE, Field::Request).store(NO_REQUEST, SeqCst);
        ring.ring_if_asked();
        Ok(ring)
    }

    pub(super) fn capacity(&self) -> usize {
        self.capacity as usize
    }

    /// Lets `access` fill or read this side's next slot, and passes that to the peer. Returns `None`
    /// if there is no such slot. A bound side then asks to be rung once there is.
    #[inline(always)]
    pub(super) fn try_step<R>(&self, access: impl FnOnce(&[AtomicU64]) -> R) -> Result<Option<R>> {
        let next = match self.next()? {
            None if self.link.is_bound() => self.next_or_ask()?,
            None => {
                self.unblock_peer();
                None
            }
            next => next,
        };
        Ok(next.map(|position| self.pass(position, access)))
    }

    /// As [`try_step`](Self::try_step), but waits for a slot.
    #[inline(always)]
    pub(super) fn step<R>(
        &self,
        timeout: Option<Duration>,
        access: impl FnOnce(&[AtomicU64]) -> R,
    ) -> Result<R> {
        if self.link.is_bound() {
            return Err(Error::Busy);
        }
        let position = match self.next()? {
            Some(position) => position,
            None => self.wait(timeout)?,
        };
        Ok(self.pass(position, access))
    }

    #[cold]
    fn wait(&self, timeout: Option<Duration>) -> Result<Position> {
        let deadline = timeout.map(|timeout| self.link.now() + timeout);
        let wait = || loop {
            if let Some(position) = self.next_or_ask()? {
                return Ok(position);
            }
            self.link.wait(deadline.unwrap_or(Instant::NEVER))?;
            if let Some(position) = self.next()? {
                return Ok(position);
            }
            // A peer that rings without end would keep the kernel's wait from timing out.
            if deadline.is_some_and(|deadline| self.link.now() >= deadline) {
                return Err(Error::TimedOut);
            }
        };
        let outcome = wait();
        // Relaxed: it pairs with nothing. A peer that misses it only rings in vain.
        self.field(Self::SIDE, Field::Request).store(NO_REQUEST, Relaxed);
        outcome
    }

    /// Asks for a ring, and then looks again, since the peer may have stepped meanwhile.
    fn next_or_ask(&self) -> Result<Option<Position>> {
        // Relaxed: the fence orders it, and pairs with the one in `advance`. Either the peer sees
        // the request, or this side sees the peer's step.
        self.field(Self::SIDE, Field::Request).swap(1, Relaxed);
        fence(SeqCst);
        let next = self.next()?;
        if next.is_none() {
            self.unblock_peer();
        }
        Ok(next)
    }

    /// For a side that cannot step. Its peer then can, or can repair the ring, but sleeps on if it was
    /// an overwrite that moved the positions.
    #[cold]
    fn unblock_peer(&self) {
        self.ring_if_asked();
    }

    /// The position of this side's next slot, if the peer is done with that.
    #[inline(always)]
    fn next(&self) -> Result<Option<Position>> {
        let (sent, received) = (self.position(Side::Sender), self.position(Side::Receiver));
        let capacity = u64::from(self.capacity);
        let laps = u64::from(sent.lap.wrapping_sub(received.lap));
        let filled = (laps * capacity + u64::from(sent.slot)).wrapping_sub(received.slot.into());
        match Self::SIDE {
            Side::Sender => Ok((filled < capacity).then_some(sent)),
            Side::Receiver if filled <= capacity => Ok((filled > 0).then_some(received)),
            // The positions have been overwritten. The sender takes the ring to be full, and the
            // receiver alone repairs it, so that the two do not undo each other's repairs.
            Side::Receiver => Err(self.repair(sent)),
        }
    }

    #[cold]
    fn repair(&self, sent: Position) -> Error {
        self.advance(sent);
        Error::InvalidArgument
    }

    #[inline(always)]
    fn pass<R>(&self, at: Position, access: impl FnOnce(&[AtomicU64]) -> R) -> R {
        let first = HEADER + at.slot as usize * self.slot_words;
        let result = access(&self.link.words()[first..][..self.slot_words]);
        self.advance(match at.slot + 1 {
            slot if slot < self.capacity => Position { slot, ..at },
            _ => Position { lap: at.lap.wrapping_add(1), slot: 0 },
        });
        result
    }

    #[inline(always)]
    fn advance(&self, to: Position) {
        // Release pairs with the Acquire in `position`, and hands over the slot.
        let word = u64::from(to.lap) << 32 | u64::from(to.slot);
        self.field(Self::SIDE, Field::Position).store(word, Release);
        // It pairs with the fence in `next_or_ask`.
        fence(SeqCst);
        self.ring_if_asked();
    }

    #[inline(always)]
    fn ring_if_asked(&self) {
        // Relaxed: after a step, the fence in `advance` orders both accesses. No other caller has
        // anything to publish.
        let request = self.field(Self::SIDE.peer(), Field::Request);
        if request.load(Relaxed) != NO_REQUEST && request.swap(NO_REQUEST, Relaxed) != NO_REQUEST {
            self.link.ring();
        }
    }

    #[inline(always)]
    fn position(&self, side: Side) -> Position {
        // Acquire pairs with the Release in `advance`.
        let word = self.field(side, Field::Position).load(Acquire);
        Position { lap: (word >> 32) as u32, slot: (word as u32).min(self.capacity - 1) }
    }

    #[inline(always)]
    fn field(&self, side: Side, field: Field) -> &AtomicU64 {
        &self.link.words()[..HEADER][side as usize * LINE + field as usize]
    }
}
