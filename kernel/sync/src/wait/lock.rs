//! A wait queue and the state of the primitive that it serves, under one spinlock.

use core::mem::ManuallyDrop;
use core::ptr::NonNull;

use super::queue::{Queue, QueueGuard};
use super::waiter::WaiterRef;
use super::{Order, Task, Wait, WaitError, Wakeup, Wakeups};
use crate::sys::Data;
use crate::{IrqGuard, Platform, Priority};

/// A spinlock over a `T` and a queue of waiting tasks.
#[repr(C)]
pub struct WaitLock<P: Platform, T> {
    queue: Queue<P>,
    data: Data<T>,
}

// SAFETY: the spinlock guards the queue and the data.
unsafe impl<P: Platform, T: Send> Sync for WaitLock<P, T> {}
// SAFETY: a queue can be moved only while it has no waiters, and then nothing points to it.
unsafe impl<P: Platform, T: Send> Send for WaitLock<P, T> {}

impl<P: Platform, T> WaitLock<P, T> {
    const_fn! {
        /// A lock with an empty queue, and no owner.
        #[cfg_attr(feature = "checking", track_caller)]
        pub fn new(order: Order, value: T) -> Self {
            Self { queue: Queue::new(order, false), data: Data::new(value) }
        }
    }

    /// Sets a tag, from which code that [observes](Task::observe) a waiter can tell what kind of
    /// primitive the task waits for. The default is 0.
    #[must_use]
    pub const fn tagged(mut self, tag: u8) -> Self {
        self.queue.tag = tag;
        self
    }

    /// Takes the lock. The guard borrows `irq` exclusively, because releasing the lock may
    /// propagate a priority along a chain of owners, with interrupts enabled between the steps.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn lock<'a>(&'a self, irq: &'a mut IrqGuard<P>) -> WaitGuard<'a, P, T> {
        core::mem::forget(self.queue.lock(irq));
        WaitGuard { lock: self, irq, former_owner: None }
    }

    #[inline(always)]
    pub(super) fn lock_if(
        &self,
        irq: &IrqGuard<P>,
        condition: impl FnOnce(&T) -> bool,
    ) -> Option<QueueGuard<'_, P>> {
        let queue = self.queue.lock(irq);
        // SAFETY: the lock is held.
        condition(unsafe { &*self.data.for_reading() }).then_some(queue)
    }

    /// Wakes waiters in order, each with `note`, for as long as `is_wanted` accepts the lock's
    /// data. Returns the number woken. If there are several waiters, the caller replaces the
    /// queue's owner while it wakes them, and the queue has no owner afterwards.
    ///
    /// The caller must be a thread, and can be interrupted or preempted between any two wake-ups.
    /// Unlike with [`WaitGuard::take_all`], the remaining waiters stay in the queue meanwhile. They
    /// can still give up, and the caller inherits from them even if their priorities change.
    pub fn wake_while(
        &self,
        note: usize,
        irq: &mut IrqGuard<P>,
        mut is_wanted: impl FnMut(&T) -> bool,
    ) -> usize {
        let mut woken = 0;
        loop {
            let mut queue = self.lock(irq);
            let waiter = if is_wanted(&queue) { queue.take_first() } else { None };
            let is_last = waiter.is_none() || queue.is_empty();
            if !is_last || queue.owner() == Some(P::current()) {
                // SAFETY: the caller is the owner only until this function returns.
                unsafe { queue.set_owner((!is_last).then(P::current)) };
            }
            drop(queue);
            woken += usize::from(waiter.map(|waiter| waiter.with_note(note).wake(irq)).is_some());
            if is_last {
                return woken;
            }
            irq.pause();
        }
    }
}

/// Holds a [`WaitLock`]. Releasing the lock updates the owner's priority for any change to the
/// queue.
#[must_use = "the lock is released when its guard is dropped"]
pub struct WaitGuard<'a, P: Platform, T> {
    lock: &'a WaitLock<P, T>,
    irq: &'a mut IrqGuard<P>,
    /// A previous owner that lost a boost while waiting. The loss is propagated after the unlock.
    former_owner: Option<WaiterRef<P>>,
}

guard_derefs!(mut [P: Platform, T] WaitGuard<'_, P, T>);

impl<'a, P: Platform, T> WaitGuard<'a, P, T> {
    fn queue(&self) -> ManuallyDrop<QueueGuard<'a, P>> {
        ManuallyDrop::new(QueueGuard(&self.lock.queue))
    }

    /// The section in which the lock is held, for taking spinlocks inside it.
    pub fn irq(&self) -> &IrqGuard<P> {
        self.irq
    }

    /// Whether nobody waits.
    pub fn is_empty(&self) -> bool {
        self.lock.queue.waiters.first().is_none()
    }

    /// The first waiter, and the note that it waits with.
    pub fn first(&self) -> Option<(&Task<P>, usize)> {
        // SAFETY: a waiter cannot leave while the lock is held.
        let task: &Task<P> = unsafe { self.lock.queue.waiters.first()?.cast().as_ref() };
        Some((task, task.note.get()))
    }

    /// Takes the first waiter out of the queue. Its wait can no longer be given up.
    pub fn take_first(&mut self) -> Option<Wakeup<P>> {
        self.queue().take_first()
    }

    /// Whether `task` waits in this queue.
    pub fn contains(&self, task: &Task<P>) -> bool {
        self.queue().contains(task)
    }

    /// Takes `task` out of the queue, if it is in it.
    pub fn take(&mut self, task: &Task<P>) -> Option<Wakeup<P>> {
        // SAFETY: the task is in this queue, and then has just left it.
        self.contains(task).then(|| unsafe {
            self.queue().remove(task.into());
            Wakeup::new(task.into())
        })
    }

    /// Takes all waiters out of the queue, in constant time.
    pub fn take_all(&mut self) -> Wakeups<P> {
        self.queue().take_all()
    }

    /// Moves the first waiter, if there is one, to the calling task's queue of
    /// [clients](Task::take_client). The waiter stays asleep.
    ///
    /// # Safety
    /// The calling task must not end while it has clients.
    pub unsafe fn accept_first(&mut self) {
        if let Some(task) = self.lock.queue.waiters.pop() {
            // SAFETY: the task has just left this queue, whose lock is held.
            unsafe { Task::accept_client(task.cast(), self.irq) };
        }
    }

    /// The task that inherits from the waiters.
    pub fn owner(&self) -> Option<NonNull<Task<P>>> {
        self.lock.queue.owner.get()
    }

    /// Makes `owner` the task that inherits from the waiters, if they are in [`Order::Priority`].
    ///
    /// # Safety
    /// The task must stay in place for as long as it is the owner, and during that time no guard of
    /// this lock may be leaked.
    #[inline(always)]
    pub unsafe fn set_owner(&mut self, owner: Option<NonNull<Task<P>>>) {
        let queue = self.queue();
        if queue.donates() && self.owner() != owner {
            // A new donation is made only when the lock is released. So this branch runs at most
            // once for each guard, and never overwrites a reference.
            self.former_owner = queue.donate(Priority::IDLE, self.irq);
        }
        queue.0.owner.set(owner);
    }

    /// Leaves the waiters with no task that inherits from them.
    pub fn clear_owner(&mut self) {
        // SAFETY: there is no task to keep in place.
        unsafe { self.set_owner(None) };
    }

    /// Joins the queue, releases the lock and sleeps. `note` is left for the waker to read. Returns
    /// the note as the waker left it: see [`Wakeup::with_note`].
    ///
    /// Apart from the guard's `irq`, the caller must be preemptible.
    #[inline(always)]
    pub fn wait(self, wait: Wait, note: usize) -> Result<usize, WaitError> {
        #[inline(never)]
        fn wait_in<P: Platform>(
            held: Held<P>,
            wait: Wait,
            note: usize,
        ) -> Result<usize, WaitError> {
            held.wake_and_wait(None, wait, note)
        }
        wait_in(self.into_held(), wait, note)
    }

    /// [`wait`](Self::wait), but first wakes `next`, to which the CPU may pass directly.
    pub fn wake_and_wait(
        self,
        next: Option<Wakeup<P>>,
        wait: Wait,
        note: usize,
    ) -> Result<usize, WaitError> {
        self.into_held().wake_and_wait(next, wait, note)
    }

    /// Releases the lock. Unlike a drop, it is always inlined.
    pub fn unlock(self) {
        self.into_held().release();
    }

    #[inline(always)]
    fn into_held(self) -> Held<'a, P> {
        let mut guard = ManuallyDrop::new(self);
        // SAFETY: the guard is not used again, so the exclusive borrow moves.
        let irq = unsafe { core::ptr::read(&guard.irq) };
        Held {
            queue: &guard.lock.queue,
            irq,
            former_owner: ManuallyDrop::new(guard.former_owner.take()),
        }
    }
}

impl<P: Platform, T> Drop for WaitGuard<'_, P, T> {
    #[inline(always)]
    fn drop(&mut self) {
        #[inline(never)]
        fn release<P: Platform>(
            queue: &Queue<P>,
            irq: &mut IrqGuard<P>,
            former_owner: Option<WaiterRef<P>>,
        ) {
            Held { queue, irq, former_owner: ManuallyDrop::new(former_owner) }.release();
        }
        release(&self.lock.queue, self.irq, self.former_owner.take());
    }
}

/// A [`WaitGuard`] that is about to release its lock. It does not depend on the type of the data,
/// so all primitives share one copy of this code.
struct Held<'a, P: Platform> {
    queue: &'a Queue<P>,
    irq: &'a mut IrqGuard<P>,
    former_owner: ManuallyDrop<Option<WaiterRef<P>>>,
}

impl<'a, P: Platform> Held<'a, P> {
    #[inline(always)]
    fn release(self) -> &'a mut IrqGuard<P> {
        let (queue, former_owner) =
            (QueueGuard(self.queue), ManuallyDrop::into_inner(self.former_owner));
        if former_owner.is_none() && self.queue.owner.get().is_none() {
            core::mem::forget(former_owner);
            queue.unlock();
        } else {
            Self::release_and_propagate(queue, former_owner, self.irq);
        }
        self.irq
    }

    #[inline(never)]
    fn release_and_propagate(
        queue: QueueGuard<P>,
        former_owner: Option<WaiterRef<P>>,
        irq: &mut IrqGuard<P>,
    ) {
        let owner = queue.update_owner(irq);
        queue.unlock();
        WaiterRef::propagate(former_owner, irq);
        WaiterRef::propagate(owner, irq);
    }

    #[inline(always)]
    fn wake_and_wait(
        self,
        next: Option<Wakeup<P>>,
        wait: Wait,
        note: usize,
    ) -> Result<usize, WaitError> {
        if wait.is_due(P::now) {
            self.release();
            return Err(WaitError::TimedOut);
        }
        let me = P::current();
        // SAFETY: the task joins the queue and then sleeps, with interrupts off or preemption disabled
        // all the way.
        unsafe {
            let is_interrupted = ManuallyDrop::new(QueueGuard(self.queue)).join(me, wait, note);
            me.as_ref().sleep(is_interrupted, next, wait, self.release())
        }
    }
}
