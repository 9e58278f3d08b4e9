//! Reaching from a task to the line that it waits in, against the order of the locks.

use core::ptr::NonNull;

use super::line::{Line, LineGuard};
use super::task::{Task, VISIT, WAITING};
use super::{Wait, WaitError};
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use crate::{IrqGuard, Platform, PreemptGuard};

/// Keeps a task inside its wait, and so keeps alive the task and the line that it borrows.
///
/// The task spins for it, so a visit is short, and its holder cannot be preempted.
pub(super) struct Visit<P: Platform>(NonNull<Task<P>>);

impl<P: Platform> Visit<P> {
    /// Visits `task` if it is in a wait.
    #[inline]
    pub fn begin(task: &Task<P>) -> Option<Self> {
        // AcqRel: see `Task::state`.
        let state = task.state.fetch_add(VISIT, AcqRel);
        Some(Self(NonNull::from(task))).filter(|_| state & WAITING != 0)
    }

    #[inline]
    fn task(&self) -> &Task<P> {
        // SAFETY: the visit keeps the task alive.
        unsafe { self.0.as_ref() }
    }

    /// Locks the line that the task is in, if it is in one.
    #[inline]
    pub fn lock_line<'a>(&'a self, irq: &'a IrqGuard<P>) -> Option<LineGuard<'a, P>> {
        let task = self.task();
        loop {
            // Acquire: pairs with the store in `take_over`, for the line that it names.
            let line: &Line<P> = NonNull::new(task.line.load(Acquire))
                // SAFETY: the task borrows its line. One that it was moved to outlives this section.
                .map(|line| unsafe { line.as_ref() })?;
            let guard = line.lock(irq);
            // Relaxed: if it names this line, the lock orders it.
            if core::ptr::eq(task.line.load(Relaxed), line) {
                return guard.holds(task).then_some(guard);
            }
        }
    }

    /// Takes the task out of its line and unparks it, if it is still there and its wait `applies`.
    #[inline]
    pub fn give_up(
        self,
        irq: &mut IrqGuard<P>,
        why: WaitError,
        applies: impl FnOnce(Wait) -> bool,
    ) {
        let task = self.task();
        let Some(line) = self.lock_line(irq).filter(|_| applies(task.wait.get())) else { return };
        // SAFETY: `lock_line` found the task in this line.
        unsafe { line.remove(self.0) };
        task.given_up.set(Some(why));
        let next = line.settle(irq);
        drop(line);
        let task = self.0;
        drop(self);
        Self::ripple(next, irq);
        // SAFETY: whoever takes a task out of its line unparks it.
        unsafe { P::unpark(task, irq) };
    }

    /// Carries a change in the visited task's priority along the chain of owners.
    #[inline(always)]
    pub fn ripple(visit: Option<Self>, irq: &mut IrqGuard<P>) {
        if let Some(visit) = visit {
            visit.follow_chain(irq);
        }
    }

    /// A cycle ends the walk too: after one round, nothing changes any more.
    #[cold]
    #[inline(never)]
    fn follow_chain(mut self, irq: &mut IrqGuard<P>) {
        let _preemption = PreemptGuard::<P>::enter();
        loop {
            let next = self.lock_line(irq).and_then(|line| {
                // SAFETY: `lock_line` found the task in this line.
                unsafe { line.reposition(self.0) };
                line.settle(irq)
            });
            let Some(next) = next else { return };
            self = next;
            irq.pause();
        }
    }
}

impl<P: Platform> Drop for Visit<P> {
    #[inline]
    fn drop(&mut self) {
        // AcqRel: pairs with `Task::end_wait`.
        self.task().state.fetch_sub(VISIT, AcqRel);
    }
}
