//! What the futexes keep in each thread.

use core::cell::{Cell, UnsafeCell};
use core::mem::offset_of;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use intrusive_collections::LinkedList;
use pawl_abi::Instant;
use pawl_sync::atomic::{AtomicU32, AtomicUsize};

use super::index::{Entry, Indexed};
use super::owner::Owned;
use crate::sched::Thread;

/// A thread's futex state. The lock of its process's table guards it.
pub struct FutexUser {
    /// Lets the table find the thread by its handle.
    entry: Entry,
    /// The thread's handle, which the word of a lock holds while the thread owns it. It is set before
    /// any other thread knows this one, so `Relaxed` pairs with nothing.
    handle: AtomicU32,
    /// The turnstiles that the thread inherits from.
    pub(super) owned: UnsafeCell<LinkedList<Owned>>,
    /// The address of the mutex or rw-lock that the thread waits for, or 0. Only
    /// [`is_waiting`](Self::is_waiting) reads it without the lock, so `Relaxed` accesses pair with
    /// nothing.
    pub(super) awaited: AtomicUsize,
    /// When that wait began, as a [sequence number](super::Table::next_sequence).
    pub(super) since: Cell<u64>,
    /// When that wait times out.
    pub(super) deadline: Cell<Instant>,
}

// SAFETY: a thread lies in a `Ref`, and belongs to one process. Before it ends it leaves the index,
// under the same lock that a look-up holds.
unsafe impl Indexed for Thread {
    const OFFSET: usize = offset_of!(Self, ipc.futex.entry);

    fn entry(&self) -> &Entry {
        &self.ipc.futex.entry
    }
}

impl FutexUser {
    pub const fn new() -> Self {
        Self {
            entry: Entry::new(),
            handle: AtomicU32::new(0),
            owned: UnsafeCell::new(LinkedList::new(Owned::NEW)),
            awaited: AtomicUsize::new(0),
            since: Cell::new(0),
            deadline: Cell::new(Instant::NEVER),
        }
    }

    /// The thread's handle in its own process.
    pub fn handle(&self) -> u32 {
        self.handle.load(Relaxed)
    }

    pub fn set_handle(&self, handle: u32) {
        self.handle.store(handle, Relaxed);
    }

    /// Whether the thread has begun to wait for a mutex or an rw-lock. It may not be in the queue yet.
    pub fn is_waiting(&self) -> bool {
        self.awaited.load(SeqCst) != 0
    }
}
