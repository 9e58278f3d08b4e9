//! The line of waiters, and the lock around it.

use core::mem::ManuallyDrop;
use core::ptr::{self, NonNull, null_mut};

use super::list::{List, Node};
use super::visit::Visit;
use super::{Order, Task, Wait, WaitError, Wakeup, Wakeups};
use crate::sys::atomic::Ordering::{Relaxed, Release};
use crate::sys::{Cell, Data};
use crate::{IrqGuard, Platform, Priority, SpinLock};

/// The part of a [`WaitLock`] that does not depend on its data. `lock` guards all of it.
pub(super) struct Line<P: Platform> {
    lock: SpinLock<P, ()>,
    /// A waiter's place is its priority masked with this.
    order_mask: u8,
    waiters: List,
    /// Counts the times that all waiters were taken at once, which leaves their `line` set.
    round: Cell<u64>,
    owner: Cell<Option<NonNull<Task<P>>>>,
    /// What `donation` gives the owner. It is `IDLE` without an owner, or without waiters.
    donated: Cell<Priority>,
    donation: Node,
}

/// Holds a line's lock. Interrupts are off for as long as it exists.
pub(super) struct LineGuard<'a, P: Platform>(&'a Line<P>);

impl<P: Platform> Line<P> {
    #[inline(always)]
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn lock(&self, irq: &IrqGuard<P>) -> LineGuard<'_, P> {
        core::mem::forget(self.lock.lock_in(irq));
        LineGuard(self)
    }
}

impl<P: Platform> Drop for LineGuard<'_, P> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: `Line::lock` forgot the guard.
        unsafe { self.0.lock.force_unlock() };
    }
}

impl<P: Platform> LineGuard<'_, P> {
    /// Whether a task whose `line` names this one is still in it.
    #[inline]
    pub fn holds(&self, task: &Task<P>) -> bool {
        task.round.get() == self.0.round.get()
    }

    /// # Safety
    /// The task must be in no list, and stay in its wait until it is taken out and unparked.
    #[inline(always)]
    unsafe fn insert(&self, pointer: NonNull<Task<P>>) {
        // SAFETY: the caller's promise.
        unsafe {
            let task = pointer.as_ref();
            task.round.set(self.0.round.get());
            let place = Priority::new(task.priority().get() & self.0.order_mask);
            self.0.waiters.insert(pointer.cast(), place);
        }
    }

    /// # Safety
    /// The task must be in this line.
    #[inline]
    pub unsafe fn remove(&self, task: NonNull<Task<P>>) {
        // SAFETY: the caller's promise.
        unsafe {
            self.0.waiters.remove(task.cast());
            // Relaxed: null leads a visitor nowhere, so it pairs with nothing.
            task.as_ref().line.store(null_mut(), Relaxed);
        }
    }

    /// Moves a task to the place for its present priority.
    ///
    /// # Safety
    /// The task must be in this line.
    pub unsafe fn reposition(&self, pointer: NonNull<Task<P>>) {
        // SAFETY: the caller's promise.
        unsafe {
            let task = pointer.as_ref();
            if task.priority().get() & self.0.order_mask != task.node.priority().get() {
                self.0.waiters.remove(pointer.cast());
                self.insert(pointer);
            }
        }
    }

    /// Brings what the owner inherits up to date.
    #[inline(always)]
    pub fn settle(&self, irq: &IrqGuard<P>) -> Option<Visit<P>> {
        self.donate(self.0.owner.get()?, self.0.waiters.highest(), irq)
    }

    #[inline(always)]
    fn donate(
        &self,
        owner: NonNull<Task<P>>,
        new: Priority,
        irq: &IrqGuard<P>,
    ) -> Option<Visit<P>> {
        let old = self.0.donated.get();
        if old == new {
            return None;
        }
        self.0.donated.set(new);
        // SAFETY: `set_owner` was promised a live task. A line that donates has waiters, which
        // borrow it.
        unsafe { owner.as_ref().donate(&self.0.donation, old, new, irq) }
    }
}

/// A spinlock over a `T` and a line of waiting tasks.
pub struct WaitLock<P: Platform, T> {
    line: Line<P>,
    data: Data<T>,
}

// SAFETY: the spinlock guards the line and the data.
unsafe impl<P: Platform, T: Send> Sync for WaitLock<P, T> {}
// SAFETY: a line that can move has no waiters, and nothing points to it.
unsafe impl<P: Platform, T: Send> Send for WaitLock<P, T> {}

impl<P: Platform, T> WaitLock<P, T> {
    const_fn! {
        /// A lock with an empty line, and no owner.
        #[cfg_attr(feature = "checking", track_caller)]
        pub fn new(order: Order, value: T) -> Self {
            let line = Line {
                lock: SpinLock::new(()),
                order_mask: if matches!(order, Order::Priority) { u8::MAX } else { 0 },
                waiters: List::new(),
                round: Cell::new(0),
                owner: Cell::new(None),
                donated: Cell::new(Priority::IDLE),
                donation: Node::new(),
            };
            Self { line, data: Data::new(value) }
        }
    }

    /// Takes the lock. The guard borrows `irq` exclusively, since releasing it may let interrupts in
    /// between the steps of a ripple.
    #[inline(always)]
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn lock<'a>(&'a self, irq: &'a mut IrqGuard<P>) -> WaitGuard<'a, P, T> {
        core::mem::forget(self.line.lock(irq));
        WaitGuard { lock: self, irq, former_owner: None }
    }
}

/// Holds a [`WaitLock`]. When it ends, the owner's priority follows what was done to the line.
#[must_use = "the lock is released when its guard is dropped"]
pub struct WaitGuard<'a, P: Platform, T> {
    lock: &'a WaitLock<P, T>,
    irq: &'a mut IrqGuard<P>,
    former_owner: Option<Visit<P>>,
}

guard_derefs!(mut [P: Platform, T] WaitGuard<'_, P, T>);

impl<'a, P: Platform, T> WaitGuard<'a, P, T> {
    #[inline(always)]
    fn line(&self) -> ManuallyDrop<LineGuard<'a, P>> {
        ManuallyDrop::new(LineGuard(&self.lock.line))
    }

    /// The section in which the lock is held, for taking spinlocks inside it.
    #[inline(always)]
    pub fn irq(&self) -> &IrqGuard<P> {
        self.irq
    }

    /// Whether nobody waits.
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.lock.line.waiters.first().is_none()
    }

    /// The first waiter, and the note that it waits with.
    #[inline(always)]
    pub fn first(&self) -> Option<(&Task<P>, usize)> {
        // SAFETY: a waiter cannot leave while the lock is held.
        let task: &Task<P> = unsafe { self.lock.line.waiters.first()?.cast().as_ref() };
        Some((task, task.note.get()))
    }

    /// Takes the first waiter out of the line. Its wait can no longer be given up.
    #[inline(always)]
    pub fn take_first(&mut self) -> Option<Wakeup<P>> {
        // SAFETY: the task has just left the line.
        self.lock.line.waiters.pop().map(|node| unsafe { Wakeup::new(node.cast()) })
    }

    /// Takes all waiters out of the line, in constant time.
    pub fn take_all(&mut self) -> Wakeups<P> {
        let line = &self.lock.line;
        line.round.set(line.round.get() + 1);
        // SAFETY: with the round over, no visitor touches these nodes.
        unsafe { Wakeups::from_list(line.waiters.take()) }
    }

    /// Moves the first waiter, if there is one, to the line of `other`, where its wait goes on.
    ///
    /// # Safety
    /// `other` must be a different lock, without an owner that waits. It must stay in place until the
    /// task has left its line and an RCU grace period has passed.
    #[inline]
    pub unsafe fn move_first_to<U>(&mut self, other: &WaitLock<P, U>) {
        let Some(task) = self.lock.line.waiters.pop().map(NonNull::cast::<Task<P>>) else { return };
        let line = other.line.lock(self.irq);
        // SAFETY: the task has just left this line, and is still in its wait.
        unsafe {
            // Release: pairs with `Visit::lock_line`.
            task.as_ref().line.store(ptr::from_ref(&other.line).cast_mut(), Release);
            line.insert(task);
        }
        line.settle(self.irq);
    }

    /// The task that inherits from the waiters.
    #[inline(always)]
    pub fn owner(&self) -> Option<NonNull<Task<P>>> {
        self.lock.line.owner.get()
    }

    /// Makes `owner` the task that inherits from the waiters, if they are in [`Order::Priority`].
    ///
    /// # Safety
    /// The task must stay in place for as long as it is the owner, and until then no guard of this
    /// lock may be forgotten.
    #[inline(always)]
    pub unsafe fn set_owner(&mut self, owner: Option<NonNull<Task<P>>>) {
        let line = self.line();
        if line.0.donated.get() != Priority::IDLE
            && let Some(former) = self.owner().filter(|&former| Some(former) != owner)
        {
            // Only `release` donates, so this happens once in the life of a guard.
            self.former_owner = Self::withdraw(&line, former, self.irq);
        }
        line.0.owner.set(owner);
    }

    #[inline(never)]
    fn withdraw(
        line: &LineGuard<P>,
        former: NonNull<Task<P>>,
        irq: &IrqGuard<P>,
    ) -> Option<Visit<P>> {
        line.donate(former, Priority::IDLE, irq)
    }

    /// Joins the line, releases the lock and sleeps. Returns the note from the waker.
    ///
    /// The guard's `irq` must be all that keeps the caller from being preemptible.
    #[inline(always)]
    pub fn wait(self, wait: Wait, note: usize) -> Result<usize, WaitError> {
        self.wake_and_wait(None, wait, note)
    }

    /// [`wait`](Self::wait), but first wakes `next`, to which the CPU may pass directly.
    #[inline(always)]
    pub fn wake_and_wait(
        self,
        next: Option<Wakeup<P>>,
        wait: Wait,
        note: usize,
    ) -> Result<usize, WaitError> {
        if wait.is_due(P::now) {
            drop(self);
            return Err(WaitError::TimedOut);
        }
        let (me, line) = (P::current(), self.line());
        let (task, mut guard) = (Task::<P>::current(), ManuallyDrop::new(self));
        // Relaxed: `begin_wait` publishes it.
        task.line.store(ptr::from_ref(line.0).cast_mut(), Relaxed);
        if task.begin_wait() && wait.interruptible {
            // Relaxed: a visitor that saw the line checks again under the lock.
            task.line.store(null_mut(), Relaxed);
            // SAFETY: the guard is not dropped, and only its `irq` is used afterwards.
            unsafe { guard.release() };
            // Before `end_wait`, where this thread can be preempted.
            drop(next);
            task.end_wait(guard.irq);
            return Err(WaitError::Interrupted);
        }
        task.wait.set(wait);
        task.note.set(note);
        task.given_up.set(None);
        // SAFETY: the task is running, so in no list, and parks below.
        unsafe { line.insert(me) };

        // SAFETY: the guard is not dropped, and only its `irq` is used afterwards.
        unsafe { guard.release() };
        match next {
            // SAFETY: a `Wakeup` is the right to unpark its task.
            Some(next) => unsafe { P::hand_off(next.into_task(), guard.irq, wait.deadline) },
            None => P::park(guard.irq, wait.deadline),
        }
        task.end_wait(guard.irq);
        task.given_up.get().map_or(Ok(task.note.get()), Err)
    }

    /// # Safety
    /// This must be the last use of the lock through the guard.
    #[inline(always)]
    unsafe fn release(&mut self) {
        let line = ManuallyDrop::into_inner(self.line());
        let owner = line.settle(self.irq);
        drop(line);
        Visit::ripple(self.former_owner.take(), self.irq);
        Visit::ripple(owner, self.irq);
    }
}

impl<P: Platform, T> Drop for WaitGuard<'_, P, T> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the guard ends here.
        unsafe { self.release() };
    }
}
