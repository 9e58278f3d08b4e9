//! The reader-writer lock.
//!
//! Waiters get the lock in order of priority, with one exception: a reader never overtakes a writer
//! that was already waiting when the reader came. A writer that holds the lock inherits from all the
//! waiters. [`admission`](super::admission) chooses and wakes the next holders.

use core::cell::{Cell, RefMut};
use core::ptr;

use intrusive_collections::{LinkedList, LinkedListLink, UnsafeRef, intrusive_adapter};
use pawl_abi::futex::{CONTENDED, ONE};
use pawl_abi::{Error, Instant};

use super::acquire::Attempt;
use super::{Futexes, Kind, Table, Turnstile, own_handle, owner_in, retry};
use crate::mm::UserPair;
use crate::sched;
use crate::sync::{IrqGuard, Task, Wait};

// The turnstile's two wait queues. Each waiter's note is the sequence number of its arrival.
pub(super) const WRITERS: usize = 0;
pub(super) const READERS: usize = 1;

/// A waiting writer's entry in its turnstile's list. The list is needed to find the oldest writer,
/// because the wait queue is sorted by priority.
///
/// The entry lies on the writer's stack. After a timeout or a kill it stays in the list until the
/// writer runs again, or an admitting thread removes it.
pub(super) struct Writer<'a> {
    link: LinkedListLink,
    pub task: &'a Task,
    pub arrival: Cell<usize>,
}

intrusive_adapter!(
    pub(super) Writers = UnsafeRef<Writer<'static>>: Writer<'static> { link => LinkedListLink }
);

impl Writer<'_> {
    /// The pointer that the list keeps. Its lifetime is good only for as long as the writer is in the
    /// list.
    fn as_ptr(&self) -> *const Writer<'static> {
        ptr::from_ref(self).cast()
    }

    /// Takes the writer out of its turnstile's list, if it is in the list.
    fn unlink(&self, writers: &mut LinkedList<Writers>) {
        if self.link.is_linked() {
            // SAFETY: a writer is in no list but that of the turnstile which it uses.
            unsafe { writers.cursor_mut_from_ptr(self.as_ptr()).remove() };
        }
    }
}

impl Table<'_> {
    /// The list of the writers that wait at a turnstile, oldest first. An entry and its task stay valid
    /// while the table is locked, because a writer takes the table's lock to unlink itself before it
    /// returns.
    pub fn writers<'a>(&'a self, turnstile: &'a Turnstile) -> RefMut<'a, LinkedList<Writers>> {
        turnstile.writers.borrow_mut()
    }
}

impl Futexes {
    /// Takes the lock for writing or for reading.
    pub fn lock_rw(
        &self,
        word: UserPair,
        writes: bool,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        self.with_turnstile(Kind::RwLock, word.address(), irq, |turnstile, irq| {
            let thread = sched::current();
            let me =
                Writer { link: LinkedListLink::new(), task: thread.task(), arrival: Cell::new(0) };
            let has_marked = Cell::new(false);
            let result = self.acquire(turnstile, wait, irq, &|table, irq| {
                let mut is_empty = |queue: usize| turnstile.queues[queue].lock(irq).is_empty();
                let is_first = is_empty(WRITERS) && (!writes || is_empty(READERS));
                let taken = |seen: u64| match writes {
                    _ if !is_first || owner_in(seen).is_some() => None,
                    true => (seen < ONE).then(own_handle),
                    false => seen.checked_add(ONE),
                };
                let seen = word.update(0, |seen| Ok(taken(seen).unwrap_or(seen | CONTENDED)))?;
                if taken(seen).is_some() {
                    return Ok(Attempt::Taken);
                }
                has_marked.set(true);
                // This may not be the thread's first try. Its arrival counts from the last one.
                let arrival = table.next_sequence() as usize;
                if writes {
                    let mut writers = table.writers(turnstile);
                    me.unlink(&mut writers);
                    me.arrival.set(arrival);
                    // SAFETY: `me` is unlinked below, before it goes out of scope.
                    writers.push_back(unsafe { UnsafeRef::from_raw(me.as_ptr()) });
                }
                let queue = if writes { WRITERS } else { READERS };
                Ok(Attempt::Wait { queue, arrival, owner: owner_in(seen) })
            });
            me.unlink(&mut self.lock(irq).writers(turnstile));
            // A waiter that gives up may have been all that kept other waiters out.
            if result.is_err() && has_marked.get() && wait.deadline() != Instant::ZERO {
                irq.pause();
                _ = self.admit(self.lock(irq), turnstile, word, irq);
            }
            result
        })?;
        if sched::is_killed_on_the_way_out(irq) {
            _ = self.unlock_rw(word, irq);
        }
        Ok(())
    }

    /// Releases the write lock if the caller holds it, and otherwise one read lock.
    pub fn unlock_rw(&self, word: UserPair, irq: &mut IrqGuard) -> Result<(), Error> {
        let released = |seen: u64| match owner_in(seen) {
            Some(owner) if u64::from(owner.raw()) == own_handle() => Ok(seen & CONTENDED),
            Some(_) => Err(Error::Denied),
            None => seen.checked_sub(ONE).ok_or(Error::Denied),
        };
        self.with_turnstile(Kind::RwLock, word.address(), irq, |turnstile, irq| {
            irq.pause();
            let table = retry(irq, |irq| {
                let table = self.lock(irq);
                word.update(own_handle() | CONTENDED, released).map(|_| table)
            })?;
            self.admit(table, turnstile, word, irq)
        })
    }
}
