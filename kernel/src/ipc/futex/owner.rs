//! Priority inheritance for futexes, and what happens when the owner of a lock ends.
//!
//! The owner of a lock must run at the priority of its highest waiter, or any thread in between could
//! delay that waiter without limit. A wait queue does the boosting once it has been given an owner. The
//! problem is that a thread takes a free lock in user mode, so the kernel does not know the owner. The
//! first waiter therefore reads the owner's handle from the word, and records that thread in the
//! turnstile. From then on each release enters the kernel, and records the next owner.
//!
//! # States
//!
//! | the turnstile records | its wait queues boost | when |
//! | --- | --- | --- |
//! | no owner | nobody | the lock is free, is held by readers, or has no waiters |
//! | an owner | that owner | the lock is held and has waiters, or its waiters are being [admitted](super::admission) |
//! | a new owner, or none | in part still the former owner | between [`Table::begin_owner_change`] and [`Futexes::finish_owner_change`] |
//!
//! The third state exists because changing the owner of two or three queues at once would keep
//! interrupts off for too long.
//!
//! # Invariants
//!
//! The turnstile and its queues point to their owner without counting a reference. That is safe
//! because:
//!
//! - A turnstile is in the `owned` list of its recorded owner, and in no other list.
//! - An exiting thread first leaves the table, so that no waiter can find it, and then empties that
//!   list.
//! - A queue boosts a former owner only while that thread has yet to return from `finish_owner_change`.
//!
//! # A race: the owner exits while a waiter arrives
//!
//! 1. Thread A exits with a mutex held, and removes itself from the table. Meanwhile thread B looks up
//!    the handle that it has read from the word. Both hold the table's lock to do so.
//! 2. If A was first, B finds no thread, and fails with `OwnerDied`.
//! 3. If B was first, B has put the turnstile in A's list and locked the queue before it unlocks the
//!    table.
//! 4. So A finds the turnstile in its list. It unlists the turnstile, wakes B and every other waiter
//!    with `OwnerDied`, and only then stops being the owner.
//! 5. A third thread may have the turnstile but not be in the queue yet. It sees that the turnstile is
//!    unlisted, and fails in the same way.

use core::ptr::NonNull;

use intrusive_collections::{LinkedListLink, UnsafeRef, intrusive_adapter};
use pawl_abi::{Error, Handle};

use super::{Futexes, LockedQueue, Table, Turnstile};
use crate::sched::{self, Thread};
use crate::sync::IrqGuard;

intrusive_adapter!(pub(super) Owned = UnsafeRef<Turnstile>: Turnstile { owned => LinkedListLink });

impl Table<'_> {
    /// The thread that a word names as its owner, if the caller can wait for that thread.
    pub fn find_owner(&self, handle: Handle) -> Result<&Thread, Error> {
        if handle.raw() == sched::current().ipc.futex.handle() {
            return Err(Error::Deadlock);
        }
        self.find_thread(handle).ok_or(Error::OwnerDied)
    }

    /// The turnstile's recorded owner.
    pub fn owner(&self, turnstile: &Turnstile) -> Option<&Thread> {
        // SAFETY: a thread gives up its turnstiles before it ends, and needs the table's lock to do so.
        turnstile.owner.get().map(|thread| unsafe { thread.as_ref() })
    }

    /// Makes `owner` inherit from the turnstile's waiters. The owner must be the calling thread, a
    /// thread that waits, or a thread that is not exiting.
    pub fn set_owner(&self, turnstile: &Turnstile, owner: Option<&Thread>, irq: &mut IrqGuard) {
        if self.record_owner(turnstile, owner) {
            for queue in turnstile.used_queues() {
                self.apply_owner(turnstile, &mut queue.lock(irq));
            }
        }
    }

    /// The first half of [`set_owner`](Self::set_owner): records the owner, and leaves the wait queues
    /// as they are. Returns whether the owner has changed.
    #[inline(always)]
    pub fn record_owner(&self, turnstile: &Turnstile, owner: Option<&Thread>) -> bool {
        let former = turnstile.owner.replace(owner.map(NonNull::from));
        if former == turnstile.owner.get() {
            return false;
        }
        turnstile.is_owner_admitting.set(false);
        // SAFETY: the table's lock guards both lists, and keeps the former owner from ending. A
        // turnstile is in the list of its owner and in no other.
        unsafe {
            if let Some(former) = former {
                (*former.as_ref().ipc.futex.owned.get()).cursor_mut_from_ptr(turnstile).remove();
            }
            if let Some(owner) = owner {
                (*owner.ipc.futex.owned.get()).push_front(UnsafeRef::from_raw(turnstile));
            }
        }
        true
    }

    /// The second half: makes `queue`, which must be one of the turnstile's, boost the recorded owner.
    pub fn apply_owner(&self, turnstile: &Turnstile, queue: &mut LockedQueue) {
        let task = self.owner(turnstile).map(|owner| owner.task().into());
        // SAFETY: by the module's invariants, the queue stops boosting a thread before the thread ends.
        unsafe { queue.set_owner(task) };
    }

    /// Begins a [`set_owner`](Self::set_owner) that would take too long in one step. The caller must
    /// stay a user of the turnstile until it has called [`Futexes::finish_owner_change`]. Queues that
    /// boosted the caller go on doing so until then.
    pub fn begin_owner_change(
        &self,
        turnstile: &Turnstile,
        owner: Option<&Thread>,
        irq: &mut IrqGuard,
    ) {
        // Only the caller and an admitting thread are sure to call `finish_owner_change`. Any other
        // former owner could end while the queues still point to it, so then the change cannot be put
        // off.
        if turnstile.owner.get().is_some_and(|former| former != sched::current().as_ptr())
            && !turnstile.is_owner_admitting.get()
        {
            self.set_owner(turnstile, owner, irq);
        } else {
            self.record_owner(turnstile, owner);
        }
    }
}

impl Futexes {
    /// Finishes [`Table::begin_owner_change`], one queue in each step. The owner may change again
    /// between two steps, so each step reads it afresh.
    pub(super) fn finish_owner_change(&self, turnstile: &Turnstile, irq: &mut IrqGuard) {
        for queue in turnstile.used_queues() {
            irq.pause();
            let table = self.lock(irq);
            table.apply_owner(turnstile, &mut queue.lock(irq));
        }
        irq.pause();
    }

    /// For an exiting thread: fails the waits for one of the locks that it owns. Returns false if it
    /// owns no lock that has waiters.
    pub(super) fn abandon_a_lock(&self, irq: &mut IrqGuard) -> bool {
        let (me, table) = (sched::current(), self.lock(irq));
        // SAFETY: the table's lock guards the list.
        let Some(turnstile) = unsafe { &*me.ipc.futex.owned.get() }.front().get() else {
            return false;
        };
        let turnstile = table.add_user(turnstile);
        table.unlist(turnstile);
        drop(table);
        for queue in &turnstile.queues {
            irq.pause();
            queue.wake_while(Error::OwnerDied as usize, irq, |()| true);
        }
        self.lock(irq).set_owner(turnstile, None, irq);
        self.end_use(turnstile, irq);
        true
    }
}
