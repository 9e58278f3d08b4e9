//! The wait-queue half of the IPC fast path: a client and a server trade places in one step.
//!
//! On the ordinary path, a call removes a server from the queue of idle servers, adds the caller to
//! that server's clients, and boosts the server. A reply removes the client, drops the boost, and
//! returns the server to the queue. Those operations lock, propagate and wake one by one. Usually
//! their whole effect is that one task stops and the other runs on the same CPU, and an
//! [`Exchange`] produces that effect directly.
//!
//! # States
//!
//! | state | reached by | what holds |
//! | --- | --- | --- |
//! | begun | [`WaitLock::begin_call`], [`WaitLock::begin_reply`] | Both queues are locked, and nothing has changed. |
//! | sealed | [`Exchange::seal`] | The calling task is marked as waiting, and must commit. |
//! | committed | [`Exchange::commit`] | The tasks have traded places, and both queues are unlocked. |
//!
//! Before sealing, the kernel checks that the scheduler would switch straight to the other task. If
//! not, it drops the exchange and takes the ordinary path. A commit leaves both queues and both
//! priorities just as the ordinary path would, so either path, a timeout or an interruption can end
//! the new wait.
//!
//! # A call races with a kill
//!
//! Client C calls on CPU 0, while CPU 1 calls [`Task::interrupt`] on C. Both CPUs change C's
//! `state` atomically, so one of them is first.
//!
//! If CPU 1 is first, `seal` finds the flag and fails. Nothing has changed, and the ordinary path
//! handles the interruption. If CPU 0 is first:
//!
//! 1. `seal` points C at the server's queue of clients, and marks C as waiting.
//! 2. CPU 1 sees that C is waiting, and spins for the lock of that queue, which the exchange holds.
//! 3. CPU 0 commits, which puts C in the queue and unlocks it.
//! 4. CPU 1 finds an ordinary waiter. It removes C, withdraws the server's boost and unparks C.

use core::mem::ManuallyDrop;
use core::ptr::{self, NonNull, null_mut};

use super::queue::QueueGuard;
use super::task::WAITING;
use super::{Task, Wait, WaitError, WaitLock};
use crate::sys::atomic::Ordering::{AcqRel, Relaxed};
use crate::{IrqGuard, Platform, Priority};

/// A call or reply in progress, between the calling task and the task that is to run in its place.
/// It holds the locks of the queue of idle servers and of the server's queue of clients.
pub struct Exchange<'a, P: Platform, const IS_CALL: bool> {
    servers: QueueGuard<'a, P>,
    clients: QueueGuard<'a, P>,
    me: &'a Task<P>,
    next: &'a Task<P>,
}

impl<P: Platform, T> WaitLock<P, T> {
    /// Begins a call to the first task in the queue. Returns `None` if the queue is empty or
    /// `is_open` rejects the lock's data. Whenever `is_open` accepts, the queue must be in priority
    /// order and have no owner.
    #[inline(always)]
    pub fn begin_call<'a>(
        &'a self,
        me: &'a Task<P>,
        irq: &'a IrqGuard<P>,
        is_open: impl FnOnce(&T) -> bool,
    ) -> Option<Exchange<'a, P, true>> {
        let servers = self.lock_if(irq, is_open)?;
        // SAFETY: a waiter cannot leave while the lock is held.
        let next: &Task<P> = unsafe { servers.0.waiters.first()?.cast().as_ref() };
        Some(Exchange { clients: next.clients.lock(irq), servers, me, next })
    }

    /// Begins a reply to the calling task's only client, after which the calling task will wait in
    /// this queue. Returns `None` if the task has no client, or has had several at once since it
    /// last had none. `is_open` is as for [`begin_call`](Self::begin_call).
    #[inline(always)]
    pub fn begin_reply<'a>(
        &'a self,
        me: &'a Task<P>,
        irq: &'a IrqGuard<P>,
        is_open: impl FnOnce(&T) -> bool,
    ) -> Option<Exchange<'a, P, false>> {
        let (servers, clients) = (self.lock_if(irq, is_open)?, me.clients.lock(irq));
        // SAFETY: as in `begin_call`.
        let next: &Task<P> = unsafe { clients.0.waiters.lone()?.cast().as_ref() };
        Some(Exchange { servers, clients, me, next })
    }
}

impl<'a, P: Platform, const IS_CALL: bool> Exchange<'a, P, IS_CALL> {
    /// The task that is to run.
    pub fn next(&self) -> &'a Task<P> {
        self.next
    }

    /// The note and the [`Wait`] of the task that is to run.
    pub fn next_wait(&self) -> (usize, Wait) {
        (self.next.note.get(), self.next.wait.get())
    }

    /// The server's priority once the exchange is committed.
    #[inline(always)]
    pub fn server_priority(&self) -> Priority {
        if !IS_CALL {
            return self.me.priority_without_clients.get();
        }
        let (own, clients) = (self.next.priority(), self.me.priority());
        if clients > own {
            // This branch takes fewer instructions than the compiler's code for `max` on bytes.
            core::hint::cold_path();
            return clients;
        }
        own
    }

    /// Marks the calling task as waiting, and returns whether it could. It fails if the task has
    /// been interrupted, or if another CPU is checking at this moment whether the task waits. After
    /// a success the exchange must be [committed](Self::commit).
    ///
    /// # Safety
    /// `me` must be the calling task. The caller must hold a lock that [`Platform::set_priority`]
    /// takes for that task, from before it reads any priority until it has committed. A concurrent
    /// change of priority is then either seen here, or finds the task queued and is propagated.
    #[inline(always)]
    pub unsafe fn seal(&self) -> bool {
        let joined = if IS_CALL { self.clients.0 } else { self.servers.0 };
        // Relaxed: the compare-and-exchange below publishes this store. The null that undoes it
        // after a failure is never followed, and so pairs with nothing.
        self.me.queue.store(ptr::from_ref(joined).cast_mut(), Relaxed);
        // AcqRel: see `Task::state`.
        let is_sealed = self.me.state.compare_exchange(0, WAITING, AcqRel, Relaxed).is_ok();
        if !is_sealed {
            self.me.queue.store(null_mut(), Relaxed);
        }
        is_sealed
    }

    /// Trades the two tasks' places. The calling task waits with `note`, which must not be 0, and
    /// the other task's wait ends with a note of 0. The server gets `priority`, which must be the
    /// [`server_priority`](Self::server_priority).
    ///
    /// # Safety
    /// The exchange must be sealed. The caller must then tell the scheduler the server's priority,
    /// unpark the other task, park, and call [`Task::end_exchange`]. A server must not end while it
    /// has a client.
    #[inline(always)]
    pub unsafe fn commit(self, priority: Priority, wait: Wait, note: usize) {
        let this = ManuallyDrop::new(self);
        let (me, next, servers, clients) = (this.me, this.next, this.servers.0, this.clients.0);
        me.wait.set(wait);
        me.note.set(note);
        me.generation.set(if IS_CALL { clients } else { servers }.generation.get());
        // Relaxed: nobody follows a null pointer, so this store pairs with nothing.
        next.queue.store(null_mut(), Relaxed);
        next.note.set(0);
        // SAFETY: `next` is the first task of the queue that it leaves, and `me` is in no queue.
        unsafe {
            if IS_CALL {
                next.store_priority(priority);
                clients.owner.set(Some(next.into()));
                clients.waiters.insert(NonNull::from(me).cast(), me.priority());
                servers.waiters.remove(NonNull::from(next).cast());
            } else {
                me.store_priority(priority);
                clients.waiters.remove_lone();
                servers.waiters.insert(NonNull::from(me).cast(), priority);
            }
        }
        QueueGuard(clients).unlock();
        QueueGuard(servers).unlock();
    }
}

impl<P: Platform> Task<P> {
    /// Finishes the wait that an exchange began. Returns the note from the waker, as
    /// [`WaitGuard::wait`](super::WaitGuard::wait) does.
    ///
    /// # Safety
    /// This must be the calling task, which has committed an [`Exchange`] and been unparked since.
    #[inline(always)]
    pub unsafe fn end_exchange(&self, irq: &mut IrqGuard<P>) -> Result<usize, WaitError> {
        self.end_wait(irq);
        // A wait that was given up still has the waiter's note, which is never 0. So 0 means
        // success.
        if self.note.get() == 0 {
            return Ok(0);
        }
        core::hint::cold_path();
        self.outcome(irq)
    }
}
