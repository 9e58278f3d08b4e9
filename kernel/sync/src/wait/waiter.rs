//! Reaching from a task to the queue that it waits in, against the order of the locks.

use core::ptr::NonNull;

use super::queue::{Queue, QueueGuard};
use super::task::{ONE_REF, Task, WAITING};
use super::{Wait, WaitError};
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use crate::{IrqGuard, Platform, PreemptGuard};

/// Keeps a task inside its wait, and so keeps alive the task and the queue that it borrows.
///
/// The task spins for it, so a visit is short, and its holder cannot be preempted.
pub(super) struct WaiterRef<P: Platform>(NonNull<Task<P>>);

impl<P: Platform> WaiterRef<P> {
    /// Visits `task` if it is in a wait.
    #[inline]
    pub fn new(task: &Task<P>) -> Option<Self> {
        // AcqRel: see `Task::state`.
        let state = task.state.fetch_add(ONE_REF, AcqRel);
        Some(Self(NonNull::from(task))).filter(|_| state & WAITING != 0)
    }

    #[inline]
    fn task(&self) -> &Task<P> {
        // SAFETY: the visit keeps the task alive.
        unsafe { self.0.as_ref() }
    }

    /// Locks the queue that the task is in, if it is in one.
    #[inline]
    pub fn lock_queue<'a>(&'a self, irq: &'a IrqGuard<P>) -> Option<QueueGuard<'a, P>> {
        let task = self.task();
        loop {
            // Acquire: pairs with the store in `take_over`, for the queue that it names.
            let queue: &Queue<P> = NonNull::new(task.queue.load(Acquire))
                // SAFETY: the task borrows its queue. One that it was moved to outlives this section.
                .map(|queue| unsafe { queue.as_ref() })?;
            let guard = queue.lock(irq);
            // Relaxed: if it names this queue, the lock orders it.
            if core::ptr::eq(task.queue.load(Relaxed), queue) {
                return guard.holds(task).then_some(guard);
            }
        }
    }

    /// Takes the task out of its queue and unparks it, if it is still there and its wait `applies`.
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

    /// Carries a change in the visited task's priority along the chain of owners.
    #[inline(always)]
    pub fn propagate(waiter: Option<Self>, irq: &mut IrqGuard<P>) {
        if let Some(waiter) = waiter {
            waiter.follow_chain(irq);
        }
    }

    /// A cycle ends the walk too: after one round, nothing changes any more.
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
