//! Tasks that have been taken out of a queue, and are yet to be woken.

use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::{NonNull, null_mut};

use super::Task;
use super::list::{List, Node};
use crate::sys::atomic::Ordering::Relaxed;
use crate::{IrqGuard, Level, Platform, Priority};

/// A task that has been removed from its queue, and that the holder of this value must wake.
/// Nothing else can end the task's sleep any more, not even its deadline.
///
/// Release the queue's lock before waking the task, because the task may free the lock as soon as
/// it runs. Dropping a `Wakeup` also wakes the task.
#[must_use = "release the lock, then wake the task"]
pub struct Wakeup<P: Platform>(NonNull<Task<P>>);

impl<P: Platform> Wakeup<P> {
    /// # Safety
    /// The caller must have taken the task out of its queue.
    #[inline(always)]
    pub(super) unsafe fn new(task: NonNull<Task<P>>) -> Self {
        let wakeup = Self(task);
        // Relaxed: nobody follows a null pointer, so this store pairs with nothing.
        wakeup.task().queue.store(null_mut(), Relaxed);
        wakeup
    }

    /// The task.
    pub fn task(&self) -> &Task<P> {
        // SAFETY: the task sleeps until this wakes it.
        unsafe { self.0.as_ref() }
    }

    /// The task, as [`Platform::current`] gave it.
    pub fn as_ptr(&self) -> NonNull<Task<P>> {
        self.0
    }

    /// The note that the task waits with.
    pub fn note(&self) -> usize {
        self.task().note.get()
    }

    /// The conditions under which the task would have given up its wait.
    pub fn wait(&self) -> super::Wait {
        self.task().wait.get()
    }

    /// Replaces the note that the task's wait will return.
    pub fn with_note(self, note: usize) -> Self {
        self.task().note.set(note);
        self
    }

    /// Wakes the task.
    pub fn wake(self, irq: &IrqGuard<P>) {
        // SAFETY: only the holder of the `Wakeup` may unpark the task, and this call consumes it.
        unsafe { P::unpark(self.into_task(), irq) };
    }

    pub(super) fn into_task(self) -> NonNull<Task<P>> {
        ManuallyDrop::new(self).0
    }
}

impl<P: Platform> Drop for Wakeup<P> {
    #[inline(never)]
    fn drop(&mut self) {
        Self(self.0).wake(&IrqGuard::enter());
    }
}

/// Any number of [`Wakeup`]s. Dropping it wakes them.
#[must_use = "release the lock, then wake the tasks"]
pub struct Wakeups<P: Platform>(List, PhantomData<Wakeup<P>>);

impl<P: Platform> Default for Wakeups<P> {
    fn default() -> Self {
        Self(List::new(), PhantomData)
    }
}

impl<P: Platform> Wakeups<P> {
    /// # Safety
    /// The list must hold tasks that the caller has taken out of their queue.
    pub(super) unsafe fn from_list(list: List) -> Self {
        Self(list, PhantomData)
    }

    /// Adds a task to be woken.
    pub fn push(&mut self, wakeup: Wakeup<P>) {
        let priority = wakeup.task().priority();
        // SAFETY: the task is in no list, and sleeps until it is popped and woken.
        unsafe { self.0.insert(wakeup.into_task().cast(), priority) };
    }

    fn pop(&mut self) -> Option<Wakeup<P>> {
        // SAFETY: the list holds tasks that have left their queue.
        self.0.pop().map(|node| unsafe { Wakeup::new(node.cast()) })
    }

    /// Wakes the tasks in order, each with `note`, and returns their number.
    ///
    /// The caller can be interrupted or preempted between any two wake-ups. Meanwhile it inherits
    /// the priority of the next task, so that a thread of lower priority cannot delay the remaining
    /// tasks by preempting the caller.
    #[inline]
    pub fn wake(mut self, note: usize, irq: &mut IrqGuard<P>) -> usize {
        if self.0.first().is_none() { 0 } else { self.wake_each(note, irq) }
    }

    fn wake_each(&mut self, note: usize, irq: &mut IrqGuard<P>) -> usize {
        let is_preemptible = P::context().is_only(Level::Interrupts);
        let (donation, mut donated, mut woken) = (Node::new(), Priority::IDLE, 0);
        while let Some(wakeup) = self.pop() {
            wakeup.with_note(note).wake(irq);
            woken += 1;
            // SAFETY: the tasks in the list sleep.
            let next = self.0.first().map(|node| unsafe { node.cast::<Task<P>>().as_ref() });
            let priority = next.map_or(Priority::IDLE, Task::priority);
            if is_preemptible && priority != donated {
                // SAFETY: the last iteration donates `IDLE`, which unlinks the node before it goes
                // out of scope. The caller is in no queue, so there is nothing to propagate.
                unsafe { Task::<P>::current().donate(&donation, donated, priority, irq) };
                donated = priority;
            }
            if next.is_some() {
                irq.pause();
            }
        }
        woken
    }
}

impl<P: Platform> Drop for Wakeups<P> {
    #[inline]
    fn drop(&mut self) {
        if self.0.first().is_some() {
            self.wake_each(0, &mut IrqGuard::enter());
        }
    }
}
