//! Waiting for one particular task, as a caller waits for the server that has received its request.
//!
//! Such a waiter is a *client*. Each task has a queue of clients, and inherits their priority. One
//! lock guards both that queue and the task's priority, so joining or leaving takes a single lock.

use core::ptr::NonNull;

use super::queue::QueueGuard;
use super::waiter::WaiterRef;
use super::{Task, Wait, WaitError, Wakeup};
use crate::{IrqGuard, Platform};

impl<P: Platform> Task<P> {
    /// Removes the calling task's first client from its queue of clients, to be woken by the
    /// caller.
    pub fn take_client(irq: &mut IrqGuard<P>) -> Option<Wakeup<P>> {
        Self::current().take_first_client(irq)
    }

    /// Removes this task's first client from its queue of clients, to be woken by the caller.
    #[inline(always)]
    pub fn take_first_client(&self, irq: &mut IrqGuard<P>) -> Option<Wakeup<P>> {
        let queue = self.clients.lock(irq);
        let client = queue.take_first();
        if self.priority() == self.priority_without_clients.get() {
            queue.unlock();
        } else {
            unlock_and_propagate(queue, irq);
        }
        client
    }

    /// Calls `look` with the calling task's first client, which stays asleep. `look` runs under the
    /// lock of the queue of clients.
    pub fn with_client<R>(irq: &IrqGuard<P>, look: impl FnOnce(&Self) -> R) -> Option<R> {
        let queue = Self::current().clients.lock(irq);
        // SAFETY: a node is the start of its task, which cannot leave while the queue is locked.
        queue.0.waiters.first().map(|client| look(unsafe { client.cast().as_ref() }))
    }

    /// Adds `client`, which is still asleep, to the calling task's clients.
    ///
    /// # Safety
    /// As for [`QueueGuard::take_over`].
    pub(super) unsafe fn accept_client(client: NonNull<Self>, irq: &IrqGuard<P>) {
        let queue = Self::current().clients.lock(irq);
        queue.0.owner.set(Some(P::current()));
        // SAFETY: the caller's promise.
        unsafe { queue.take_over(client) };
        // The calling task is in no queue, so a change in its priority needs no propagation.
        queue.update_owner(irq);
    }
}

impl<P: Platform> Wakeup<P> {
    /// Wakes the task, and sleeps as its client. Returns the note from the waker, as
    /// [`WaitGuard::wait`](super::WaitGuard::wait) does.
    ///
    /// # Safety
    /// The woken task must not end while it has clients.
    #[inline(always)]
    pub unsafe fn wake_and_wait_as_client(
        self,
        wait: Wait,
        note: usize,
        irq: &mut IrqGuard<P>,
    ) -> Result<usize, WaitError> {
        if wait.is_due(P::now) {
            return Err(WaitError::TimedOut);
        }
        let me = P::current();
        // SAFETY: the server sleeps until `self` wakes it, and is freed no sooner than a grace
        // period after this task has left its queue of clients. This task joins that queue and then
        // sleeps, as `join` requires.
        unsafe {
            let server = self.as_ptr().as_ref();
            let queue = server.clients.lock(irq);
            queue.0.owner.set(Some(self.as_ptr()));
            let is_interrupted = queue.join(me, wait, note);
            if me.as_ref().node.priority() <= server.priority() {
                queue.unlock();
            } else {
                unlock_and_propagate(queue, irq);
            }
            me.as_ref().sleep(is_interrupted, Some(self), wait, irq)
        }
    }
}

#[inline(never)]
fn unlock_and_propagate<P: Platform>(queue: QueueGuard<P>, irq: &mut IrqGuard<P>) {
    let waiter = queue.update_owner(irq);
    queue.unlock();
    WaiterRef::propagate(waiter, irq);
}
