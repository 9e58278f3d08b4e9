//! A call or a reply in which the two tasks trade places, as one step.
//!
//! Taken apart, a call takes the server out of its queue, joins the server's clients, and boosts it. A
//! reply takes the client out of those, drops the boost, and joins the queue again. An [`Exchange`] holds
//! both locks at once and changes nothing until it is committed, so a kernel can first check that the
//! scheduler would switch straight to the other task, and otherwise go the long way.

use core::mem::ManuallyDrop;
use core::ptr::{self, NonNull, null_mut};

use super::queue::QueueGuard;
use super::task::WAITING;
use super::{Task, Wait, WaitError, WaitLock};
use crate::sys::atomic::Ordering::{AcqRel, Relaxed};
use crate::{IrqGuard, Platform, Priority};

/// The calling task, and the one that is to run in its place.
pub struct Exchange<'a, P: Platform, const IS_CALL: bool> {
    servers: QueueGuard<'a, P>,
    clients: QueueGuard<'a, P>,
    me: &'a Task<P>,
    next: &'a Task<P>,
}

impl<P: Platform, T> WaitLock<P, T> {
    /// Begins a call to the first task in the queue, if there is one and the data `is_open`. The queue
    /// must then be in priority order, and have no owner.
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

    /// Begins a reply to the calling task's one client, after which the task waits in this queue, if
    /// the data `is_open` as above.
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
    #[inline(always)]
    pub fn next(&self) -> &'a Task<P> {
        self.next
    }

    /// The note that it waits with, and when it gives up.
    #[inline(always)]
    pub fn next_wait(&self) -> (usize, Wait) {
        (self.next.note.get(), self.next.wait.get())
    }

    /// The server's priority once the exchange is committed.
    #[inline(always)]
    pub fn server_priority(&self) -> Priority {
        if !IS_CALL {
            return self.me.floor.get();
        }
        let (own, clients) = (self.next.priority(), self.me.priority());
        if clients > own {
            // A branch is shorter than what the compiler makes of `max` for bytes.
            core::hint::cold_path();
            return clients;
        }
        own
    }

    /// Marks the calling task as waiting, unless it has been interrupted. After a success the exchange
    /// must be [committed](Self::commit).
    ///
    /// # Safety
    /// `me` must be the calling task. The caller must hold a lock that [`Platform::set_priority`] takes
    /// for that task, from before it asks for any priority until it has committed.
    #[inline(always)]
    pub unsafe fn seal(&self) -> bool {
        let joined = if IS_CALL { self.clients.0 } else { self.servers.0 };
        // Relaxed: the exchange below publishes it, and null leads a visitor nowhere.
        self.me.queue.store(ptr::from_ref(joined).cast_mut(), Relaxed);
        // AcqRel: see `Task::state`.
        let is_sealed = self.me.state.compare_exchange(0, WAITING, AcqRel, Relaxed).is_ok();
        if !is_sealed {
            self.me.queue.store(null_mut(), Relaxed);
        }
        is_sealed
    }

    /// Makes the calling task wait with `note`, which must not be 0, ends the other's wait with a note of 0, and gives the
    /// server `priority`, which must be the [`server_priority`](Self::server_priority).
    ///
    /// # Safety
    /// It must be sealed. The caller tells the scheduler of that priority, unparks the other task,
    /// parks, and then calls [`Task::end_exchange`]. A server must not end while it has a client.
    #[inline(always)]
    pub unsafe fn commit(self, priority: Priority, wait: Wait, note: usize) {
        let this = ManuallyDrop::new(self);
        let (me, next, servers, clients) = (this.me, this.next, this.servers.0, this.clients.0);
        me.wait.set(wait);
        me.note.set(note);
        me.round.set(if IS_CALL { clients } else { servers }.round.get());
        // Relaxed: null leads a visitor nowhere, so it pairs with nothing.
        next.queue.store(null_mut(), Relaxed);
        next.note.set(0);
        // SAFETY: the other task is the first of the queue that it leaves, and this one is in none.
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
    /// Returns the note from the waker, as [`WaitGuard::wait`](super::WaitGuard::wait) does.
    ///
    /// # Safety
    /// This must be the calling task, which has committed an [`Exchange`] and been unparked since.
    #[inline(always)]
    pub unsafe fn end_exchange(&self, irq: &mut IrqGuard<P>) -> Result<usize, WaitError> {
        self.end_wait(irq);
        // A wait that was given up has kept its own note.
        if self.note.get() == 0 {
            return Ok(0);
        }
        core::hint::cold_path();
        self.outcome(irq)
    }
}
