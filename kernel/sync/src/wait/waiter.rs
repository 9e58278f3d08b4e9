//! Priority inheritance along chains, and the counted reference that makes it safe.
//!
//! If H waits for a mutex that M holds, and M waits for a mutex that L holds, then L must run at
//! H's priority. Otherwise any thread between the two could delay H without bound. So a change in a
//! waiter's priority has to travel from the waiter to its queue, on to the queue's owner, on to the
//! queue in which that owner waits, and so forth.
//!
//! Going from a task to its queue is against the lock order, so the task's lock must be released
//! first. In that gap the task could be woken, return from its wait, and free the queue. A
//! [`WaiterRef`] closes the gap: the task cannot return from its wait while one exists. Timeouts
//! and interruptions also start from the task, and reach its queue in the same way.
//!
//! # Invariants
//!
//! - A task's priority is the highest of its base priority, its donations and its clients. A
//!   *donation* is the priority that the task inherits from one queue that it owns, or from one
//!   [`Loan`](super::Loan).
//! - Once propagation has finished, each waiter in a priority-ordered queue is at the position for
//!   its priority, and each queue donates the priority of its first waiter.
//! - One step holds the locks of one queue and of its owner, and recomputes the donation from the
//!   queue's present contents. No priority is carried from step to step, so walks that overlap or
//!   come late still reach the right result.
//!
//! Interrupts are enabled between steps. The platform may also take over the rest of a chain, and
//! follow it preemptibly: see [`Platform::defer_propagation`].
//!
//! # A boost races with an unlock
//!
//! M holds mutex A and waits for mutex B, which L holds.
//!
//! 1. On CPU 0, H joins A's queue. Under M's lock, CPU 0 raises M's priority, sees that M is
//!    waiting, and takes a `WaiterRef` to M. It then releases both locks.
//! 2. On CPU 1, L unlocks B, which removes M from B's queue and unparks M.
//! 3. M starts to run, but spins at the end of its wait because of the reference. B therefore stays
//!    valid, even if CPU 0 is about to lock B's queue.
//! 4. CPU 0 finds that M is no longer in a queue. The chain ends here, and L, which no longer
//!    delays anyone, is not boosted. CPU 0 drops the reference, and M goes on at H's priority.
//!
//! Had CPU 0 locked B's queue first, it would have moved M forward and boosted L. L's unlock would
//! then have withdrawn the boost.

use core::ptr::NonNull;

use super::queue::{Queue, QueueGuard};
use super::task::{ONE_REF, Task, WAITING};
use super::{Wait, WaitError};
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use crate::{IrqGuard, Platform, PreemptGuard};

/// A counted reference to a waiting task. The task cannot return from its wait while the reference
/// exists, so both the task and the queue that it borrows stay valid.
///
/// A woken task spins until the reference is dropped. The holder must therefore be brief, and must
/// not be preemptible.
pub(super) struct WaiterRef<P: Platform>(NonNull<Task<P>>);

impl<P: Platform> WaiterRef<P> {
    /// Takes a reference to `task`, if the task is in a wait.
    #[inline]
    pub fn new(task: &Task<P>) -> Option<Self> {
        // AcqRel: see `Task::state`.
        let state = task.state.fetch_add(ONE_REF, AcqRel);
        Some(Self(NonNull::from(task))).filter(|_| state & WAITING != 0)
    }

    #[inline]
    fn task(&self) -> &Task<P> {
        // SAFETY: the task cannot leave its wait, and so cannot be freed, while `self` exists.
        unsafe { self.0.as_ref() }
    }

    /// Locks the queue that the task is in, if it is in one.
    #[inline]
    pub fn lock_queue<'a>(&'a self, irq: &'a IrqGuard<P>) -> Option<QueueGuard<'a, P>> {
        let task = self.task();
        loop {
            // Acquire: pairs with the store in `take_over`, so that the new queue is seen
            // initialized.
            let queue: &Queue<P> = NonNull::new(task.queue.load(Acquire))
                // SAFETY: the task borrows the queue that it joined. If it has been moved to a
                // server's queue of clients, the server is freed only after an RCU grace period,
                // which `irq` holds up.
                .map(|queue| unsafe { queue.as_ref() })?;
            let guard = queue.lock(irq);
            // The task may have been woken or moved before the lock was taken, so look again.
            // Relaxed: the pointer is set to this queue under the lock that is now held.
            if core::ptr::eq(task.queue.load(Relaxed), queue) {
                return guard.holds(task).then_some(guard);
            }
        }
    }

    /// Ends the wait with the error `why`: removes the task from its queue and unparks it. Does
    /// nothing if the task has been removed already, or if `applies` rejects its present wait.
    #[inline]
    pub fn give_up(
        self,
        irq: &mut IrqGuard<P>,
        why: WaitError,
        applies: impl FnOnce(Wait) -> bool,
    ) {
        let task = self.task();
        let Some(queue) = self.lock_queue(irq).filter(|_| applies(task.wait.get())) else { return };
        // SAFETY: `lock_queue` found the task in this queue.
        unsafe { queue.remove(self.0) };
        task.given_up.set(Some(why));
        let next = queue.update_owner(irq);
        drop(queue);
        let task = self.0;
        drop(self);
        Self::propagate(next, irq);
        // SAFETY: whoever takes a task out of its queue unparks it.
        unsafe { P::unpark(task, irq) };
    }

    /// Passes a change in the priority of `waiter` along the chain of owners.
    #[inline(always)]
    pub fn propagate(waiter: Option<Self>, irq: &mut IrqGuard<P>) {
        if let Some(waiter) = waiter {
            waiter.follow_chain(irq);
        }
    }

    /// Takes one step for each queue in the chain, until a priority stays the same or an owner is
    /// not waiting. The walk also ends in a deadlock cycle, since after one lap no priority changes
    /// any more.
    #[cold]
    #[inline(never)]
    fn follow_chain(mut self, irq: &mut IrqGuard<P>) {
        let _preemption = PreemptGuard::<P>::enter();
        loop {
            let next = self.lock_queue(irq).and_then(|queue| {
                // SAFETY: `lock_queue` found the task in this queue.
                unsafe { queue.reposition(self.0) };
                queue.update_owner(irq)
            });
            let Some(next) = next else { return };
            self = next;
            irq.pause();
        }
    }
}

impl<P: Platform> Drop for WaiterRef<P> {
    #[inline]
    fn drop(&mut self) {
        // AcqRel: pairs with `Task::end_wait`.
        self.task().state.fetch_sub(ONE_REF, AcqRel);
    }
}
