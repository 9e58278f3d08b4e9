//! Bounded channels between processes, over shared memory.

mod link;
mod ring;
mod slot;

use core::any::type_name;
use core::fmt;
use core::marker::PhantomData;

use link::Link;
use ring::Ring;

use super::{Notification, Wire, shape};
use crate::memory::SharedMemory;
use crate::time::Duration;
use crate::{Error, Result, advice};

/// The sending end of a channel: a queue of messages that fills a region, which both processes
/// are granted for writing.
///
/// Neither end makes a system call unless it has to wait, or to wake the other. The messages outlive
/// a restart of either process, and none is seen half written. Nobody inherits a waiter's priority.
///
/// ```no_run
/// use pawl::ipc::{Receiver, Sender};
///
/// # fn main() -> pawl::Result<()> {
/// // In one process with `regions = { samples = "write" }`:
/// Sender::<(u8, f32)>::open("samples")?.send(&(3, 1.5))?;
/// // In another:
/// let (input, volts) = Receiver::<(u8, f32)>::open("samples")?.receive()?;
/// # Ok(()) }
/// ```
pub struct Sender<T> {
    ring: Ring<true>,
    message: PhantomData<fn(T)>,
}

/// The receiving end of a channel. [`Sender`] describes both.
///
/// A peer that overwrites the region can lose, repeat or forge messages. It cannot make this end
/// touch other memory, yield an invalid `T`, or overstay a timeout.
pub struct Receiver<T> {
    ring: Ring<false>,
    message: PhantomData<fn() -> T>,
}

fn open<T: Wire, const SENDS: bool>(memory: &SharedMemory) -> Result<Ring<SENDS>> {
    // The shape of a hand-written type says nothing of its size.
    let words = slot::words::<T>();
    let format = shape::hash(T::SHAPE.fingerprint(), &(words as u32).to_le_bytes());
    let link = Link::new(memory, Ring::<SENDS>::SIDE as usize);
    link.and_then(|link| Ring::open(link, words, format)).inspect_err(|error| {
        let cause = match error {
            Error::Busy => "this end is open already",
            Error::Denied => "both ends write, so grant the region with \"write\" in system.toml",
            Error::InvalidArgument => "the other end or the queued messages have another type",
            _ => return,
        };
        advice::warn(format_args!("cannot open a channel of `{}`: {cause}", type_name::<T>()));
    })
}

/// What both ends have.
macro_rules! end {
    ($name:ident, $attempt:literal) => {
        impl<T: Wire> $name<T> {
            /// This end of the channel in the region of this name.
            ///
            /// # Errors
            /// Those of [`SharedMemory::open`] and of [`new`](Self::new).
            pub fn open(region: &str) -> Result<Self> {
                Self::new(&SharedMemory::open(region)?)
            }

            /// This end of the channel in `memory`, which must serve no other purpose.
            ///
            /// # Errors
            /// - [`Error::Denied`]: the memory may only be read.
            /// - [`Error::Busy`]: this end is open already, here or in another process.
            /// - [`Error::InvalidArgument`]: the other end was opened for another type, or messages of
            ///   another type are queued.
            pub fn new(memory: &SharedMemory) -> Result<Self> {
                Ok(Self { ring: open::<T, _>(memory)?, message: PhantomData })
            }

            /// How many messages the channel holds.
            pub fn capacity(&self) -> usize {
                self.ring.capacity()
            }

            /// Has `bits` signalled in place of waiting here, so that one thread can wait for
            /// several channels, interrupts, signals and a deadline.
            ///
            /// They are signalled once now. After that, whenever
            #[doc = concat!("[`", $attempt, "`](Self::", $attempt, ")")]
            /// has found that it would have to wait, they are signalled when it is worth trying again.
            /// The calls that wait fail with [`Error::Busy`] from now on.
            pub fn bind(&mut self, notification: &Notification, bits: u64) -> Result<()> {
                self.ring.link.bind(notification, bits)?;
                notification.signal(bits)
            }
        }

        impl<T> fmt::Debug for $name<T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name)).field("capacity", &self.ring.capacity()).finish()
            }
        }
    };
}
end!(Sender, "try_send");
end!(Receiver, "try_receive");

impl<T: Wire> Sender<T> {
    /// Waits for room, and adds the message.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] if the message is too long for a call, or holds a capability.
    #[inline]
    pub fn send(&mut self, message: &T) -> Result<()> {
        self.ring.step(None, slot::encode(message, &mut slot::buffer())?)
    }

    /// As [`send`](Self::send), but fails with [`Error::TimedOut`] after `timeout`.
    #[inline]
    pub fn send_timeout(&mut self, message: &T, timeout: Duration) -> Result<()> {
        self.ring.step(Some(timeout), slot::encode(message, &mut slot::buffer())?)
    }

    /// As [`send`](Self::send), but never waits. Returns whether there was room.
    #[inline]
    pub fn try_send(&mut self, message: &T) -> Result<bool> {
        Ok(self.ring.try_step(slot::encode(message, &mut slot::buffer())?)?.is_some())
    }
}

impl<T: Wire> Receiver<T> {
    /// Waits for the oldest message, and takes it.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] if the message is no `T`, or the region has been overwritten. What
    /// was damaged is dropped, and the channel can be used on.
    #[inline]
    pub fn receive(&mut self) -> Result<T> {
        self.ring.step(None, slot::decode)?
    }

    /// As [`receive`](Self::receive), but fails with [`Error::TimedOut`] after `timeout`.
    #[inline]
    pub fn receive_timeout(&mut self, timeout: Duration) -> Result<T> {
        self.ring.step(Some(timeout), slot::decode)?
    }

    /// As [`receive`](Self::receive), but never waits. Returns `None` if the channel is empty.
    #[inline]
    pub fn try_receive(&mut self) -> Result<Option<T>> {
        self.ring.try_step(slot::decode)?.transpose()
    }
}
