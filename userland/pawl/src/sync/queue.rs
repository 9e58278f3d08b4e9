//! The bounded message queue.

use core::fmt;

use super::{Condvar, Mutex, MutexGuard};
use crate::Result;
use crate::time::Duration;

/// A first-in, first-out queue of up to `N` messages, for any number of senders and receivers.
/// It never allocates.
///
/// ```no_run
/// static SAMPLES: pawl::sync::Queue<u16, 8> = pawl::sync::Queue::new();
///
/// pawl::thread::spawn(|| SAMPLES.send(7));
/// assert_eq!(SAMPLES.receive(), 7);
/// ```
pub struct Queue<T, const N: usize> {
    ring: Mutex<Ring<T, N>>,
    has_message: Condvar,
    has_room: Condvar,
}

struct Ring<T, const N: usize> {
    slots: [Option<T>; N],
    oldest: usize,
    length: usize,
}

impl<T, const N: usize> Queue<T, N> {
    /// An empty queue.
    pub const fn new() -> Self {
        const { assert!(N > 0, "a queue needs room for a message") }
        Self {
            ring: Mutex::new(Ring { slots: [const { None }; N], oldest: 0, length: 0 }),
            has_message: Condvar::new(),
            has_room: Condvar::new(),
        }
    }

    /// Waits for room, and adds the message.
    pub fn send(&self, message: T) {
        let ring = self.has_room.wait_while(self.ring.lock(), |ring| ring.length == N);
        let _ = self.push(ring, message);
    }

    /// Adds the message, or gives it back if the queue is full.
    pub fn try_send(&self, message: T) -> Result<(), T> {
        self.push(self.ring.lock(), message)
    }

    /// Adds the message, or gives it back if the queue is still full after `timeout`.
    pub fn send_timeout(&self, message: T, timeout: Duration) -> Result<(), T> {
        let (ring, _) =
            self.has_room.wait_timeout_while(self.ring.lock(), timeout, |ring| ring.length == N);
        self.push(ring, message)
    }

    /// Waits for a message, and takes it.
    pub fn receive(&self) -> T {
        let ring = self.has_message.wait_while(self.ring.lock(), |ring| ring.length == 0);
        self.pop(ring).expect("the queue is not empty")
    }

    /// Takes a message, if there is one.
    pub fn try_receive(&self) -> Option<T> {
        self.pop(self.ring.lock())
    }

    /// Takes a message, if there is one within `timeout`.
    pub fn receive_timeout(&self, timeout: Duration) -> Option<T> {
        let (ring, _) =
            self.has_message.wait_timeout_while(self.ring.lock(), timeout, |ring| ring.length == 0);
        self.pop(ring)
    }

    /// The number of messages in the queue.
    pub fn len(&self) -> usize {
        self.ring.lock().length
    }

    /// Whether the queue holds no message.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    fn push(&self, mut ring: MutexGuard<Ring<T, N>>, message: T) -> Result<(), T> {
        if ring.length == N {
            return Err(message);
        }
        let free = (ring.oldest + ring.length) % N;
        ring.slots[free] = Some(message);
        ring.length += 1;
        // Unlocking first spares a higher-priority receiver from waking only to wait for the lock.
        drop(ring);
        self.has_message.notify_one();
        Ok(())
    }

    fn pop(&self, mut ring: MutexGuard<Ring<T, N>>) -> Option<T> {
        let oldest = ring.oldest;
        let message = ring.slots[oldest].take()?;
        ring.oldest = (oldest + 1) % N;
        ring.length -= 1;
        drop(ring);
        self.has_room.notify_one();
        Some(message)
    }
}

impl<T, const N: usize> Default for Queue<T, N> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T, const N: usize> fmt::Debug for Queue<T, N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queue").field("capacity", &N).finish_non_exhaustive()
    }
}
