//! The thread that holds a lock: what it inherits, what happens when it ends, and cycles of owners.
//!
//! A thread that is about to wait first notes which word it waits for, and when it began. If the
//! owner waits too, it then follows the chain of owners, preemptibly, to see whether that comes back to
//! itself. Of the threads that close a cycle together, the last to begin sees all the others. It
//! follows only waits that began before its own. A thread cannot release a lock while it waits, so
//! every link that it sees held already when it began, and a cycle that it finds is a real one.
//!
//! One wait of the cycle then fails with `Deadlock`. If any has a deadline it is such a one, since
//! its thread is ready for a failure, and would have broken the cycle by giving up.

use core::cell::{Cell, UnsafeCell};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use intrusive_collections::{LinkedList, LinkedListLink, UnsafeRef, intrusive_adapter};
use pawl_abi::{Error, Handle, Instant};
use pawl_sched::trie::Node;
use pawl_sync::atomic::{AtomicU32, AtomicUsize};

use super::{Futexes, Kind, Table, Turnstile, owner_in};
use crate::ipc::deadlock::is_client;
use crate::mm::{UserAddr, UserWord};
use crate::sched::{self, Thread};
use crate::sync::{IrqGuard, Task, Wait};
use crate::time;

intrusive_adapter!(Owned = UnsafeRef<Turnstile>: Turnstile { owned => LinkedListLink });

/// A thread's part in its process's futexes. The lock of their table guards it.
#[repr(C)]
pub struct FutexUser {
    /// Its place among the threads that a word can name. First, so that a pointer to it is one to this.
    pub(super) node: Node,
    /// Its handle, which is what such a word holds. It is set before anyone else knows the thread, so
    /// `Relaxed` pairs with nothing.
    handle: AtomicU32,
    pub(super) thread: Cell<Option<NonNull<Thread>>>,
    /// The turnstiles that it inherits from.
    owned: UnsafeCell<LinkedList<Owned>>,
    /// The address of the lock that it waits for, or 0. Only [`is_waiting`](Self::is_waiting) reads it
    /// without the lock, so the `Relaxed` accesses pair with nothing.
    pub(super) awaited: AtomicUsize,
    /// When it began to, by [`Table::tick`], and when it gives up.
    since: Cell<u64>,
    pub(super) deadline: Cell<Instant>,
}

impl FutexUser {
    pub const fn new() -> Self {
        Self {
            node: Node::new(),
            handle: AtomicU32::new(0),
            thread: Cell::new(None),
            owned: UnsafeCell::new(LinkedList::new(Owned::NEW)),
            awaited: AtomicUsize::new(0),
            since: Cell::new(0),
            deadline: Cell::new(Instant::NEVER),
        }
    }

    /// The thread's handle in its own process.
    #[inline(always)]
    pub fn handle(&self) -> u32 {
        self.handle.load(Relaxed)
    }

    pub fn set_handle(&self, handle: u32) {
        self.handle.store(handle, Relaxed);
    }

    #[inline(always)]
    pub(super) fn stop_waiting(&self, _: &Table) {
        self.awaited.store(0, Relaxed);
    }

    /// Whether the thread has begun to wait for a mutex or an rw-lock.
    #[inline(always)]
    pub fn is_waiting(&self) -> bool {
        self.awaited.load(SeqCst) != 0
    }
}

impl Table<'_> {
    /// The thread that a word names as its owner, which cannot end while the table is locked.
    pub fn find_owner(&self, handle: Handle) -> Result<&Thread, Error> {
        if handle.raw() == sched::current().ipc.futex.handle() {
            return Err(Error::Deadlock);
        }
        self.find_thread(handle).ok_or(Error::OwnerDied)
    }

    /// The task that inherits from a turnstile's waiters.
    pub fn owner(&self, turnstile: &Turnstile) -> Option<NonNull<Task>> {
        // SAFETY: a thread gives up its turnstiles before it ends.
        turnstile.owner.get().map(|thread| unsafe { thread.as_ref() }.task().into())
    }

    /// Makes `owner` inherit from a turnstile's waiters. It must be the calling thread, or one that
    /// waits or is not exiting.
    pub fn set_owner(&self, turnstile: &Turnstile, owner: Option<&Thread>, irq: &mut IrqGuard) {
        if self.record_owner(turnstile, owner) {
            for queue in &turnstile.queues[..turnstile.kind().queues()] {
                // SAFETY: a thread gives up its turnstiles before it ends.
                unsafe { queue.lock(irq).set_owner(self.owner(turnstile)) };
            }
        }
    }

    /// Begins a [`set_owner`](Self::set_owner) that would take too long in one step. The caller must
    /// be a user of the turnstile until it has called [`Futexes::follow_owner`]. The waiters of each
    /// queue go on boosting the caller until then, if they did before.
    pub fn pass_ownership(
        &self,
        turnstile: &Turnstile,
        owner: Option<&Thread>,
        irq: &mut IrqGuard,
    ) {
        // A thread that is not bound to call `follow_owner` could end while the queues still name it.
        if turnstile.owner.get().is_some_and(|former| former != sched::current().as_ptr())
            && !turnstile.is_owner_admitting.get()
        {
            self.set_owner(turnstile, owner, irq);
        } else {
            self.record_owner(turnstile, owner);
        }
    }

    /// The part of `set_owner` that leaves the queues to the caller. Returns whether it is a change.
    #[inline(always)]
    pub fn record_owner(&self, turnstile: &Turnstile, owner: Option<&Thread>) -> bool {
        let former = turnstile.owner.replace(owner.map(NonNull::from));
        if former == turnstile.owner.get() {
            return false;
        }
        turnstile.is_owner_admitting.set(false);
        // SAFETY: the lock is held, and a turnstile is in the list of its owner and in no other.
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

    /// Notes that the caller waits at `turnstile`. Returns when it began, unless that was before.
    pub fn begin_waiting(&self, turnstile: &Turnstile, wait: Wait) -> Option<u64> {
        let me = &sched::current().ipc.futex;
        (me.awaited.swap(turnstile.address(), SeqCst) == 0).then(|| {
            me.deadline.set(wait.deadline());
            me.since.set(self.tick());
            me.since.get()
        })
    }

    pub fn is_waiting(&self, thread: &Thread) -> bool {
        thread.ipc.futex.is_waiting()
    }

    /// The thread, if it has waited since `since` or longer and is not giving up.
    fn find_stuck(&self, handle: Handle, since: u64) -> Option<&Thread> {
        self.find_thread(handle).filter(|thread| {
            let state = &thread.ipc.futex;
            self.is_waiting(thread)
                && state.since.get() <= since
                && !thread.is_killed()
                && (state.deadline.get() == Instant::NEVER || state.deadline.get() > time::now())
        })
    }

    /// Ends such a thread's wait with `Deadlock`. One that is not yet in its queue will time out.
    fn fail_wait(&self, handle: Handle, since: u64, irq: &mut IrqGuard) {
        let Some(thread) = self.find_stuck(handle, since) else { return };
        let address = thread.ipc.futex.awaited.load(Relaxed);
        for kind in [Kind::Mutex, Kind::RwLock] {
            for queue in self.find(kind, address).map_or(&[][..], |at| &at.queues[..kind.queues()])
            {
                let wakeup = queue.lock(irq).take(thread.task());
                if let Some(wakeup) = wakeup {
                    return wakeup.with_note(Error::Deadlock as usize).wake(irq);
                }
            }
        }
    }
}

impl Futexes {
    /// Finishes [`Table::pass_ownership`], a queue at a time. The owner may change again meanwhile.
    pub(super) fn follow_owner(&self, turnstile: &Turnstile, irq: &mut IrqGuard) {
        for queue in &turnstile.queues[..turnstile.kind().queues()] {
            irq.pause();
            let table = self.lock(irq);
            // SAFETY: a thread gives up its turnstiles before it ends.
            unsafe { queue.lock(irq).set_owner(table.owner(turnstile)) };
        }
        irq.pause();
    }

    /// Breaks the cycle, if the caller, which began to wait at `since`, would wait for itself. Returns
    /// whether the chain goes on through a call or a join instead.
    pub(super) fn look_for_cycle(&self, since: u64, irq: &mut IrqGuard) -> Result<bool, Error> {
        let Some(me) = Handle::from_raw(sched::current().ipc.futex.handle()) else {
            return Ok(false);
        };
        let (mut waiter, mut first_timed) = (me, None);
        // The chain may lead into a cycle that another thread is about to find.
        for _ in 0..Handle::LIMIT {
            irq.pause();
            let table = self.lock(irq);
            let Some(thread) = table.find_stuck(waiter, since) else {
                return Ok(table.find_thread(waiter).is_some_and(|last| is_client(last, irq)));
            };
            let state = &thread.ipc.futex;
            let word = UserAddr(state.awaited.load(Relaxed) as u64).word().and_then(UserWord::load);
            // A thread that has been handed the lock is named in the word until it runs.
            let owner = word.ok().and_then(|word| owner_in(word.into()));
            let Some(owner) = owner.filter(|&owner| owner != waiter) else { break };
            if state.deadline.get() != Instant::NEVER {
                first_timed.get_or_insert(waiter);
            }
            if owner == me {
                let victim = first_timed.filter(|&timed| timed != me).ok_or(Error::Deadlock)?;
                table.fail_wait(victim, since, irq);
                break;
            }
            waiter = owner;
        }
        Ok(false)
    }

    /// Fails the waits for one of the locks that the calling thread owns, if it owns any.
    pub(super) fn abandon_a_lock(&self, irq: &mut IrqGuard) -> bool {
        let (me, table) = (sched::current(), self.lock(irq));
        // SAFETY: the lock is held.
        let Some(turnstile) = unsafe { &*me.ipc.futex.owned.get() }.front().get() else {
            return false;
        };
        let turnstile = table.pin(turnstile);
        table.unlist(turnstile);
        drop(table);
        for queue in &turnstile.queues {
            irq.pause();
            queue.wake_while(Error::OwnerDied as usize, irq, |()| true);
        }
        self.lock(irq).set_owner(turnstile, None, irq);
        self.leave(turnstile, irq);
        true
    }
}
