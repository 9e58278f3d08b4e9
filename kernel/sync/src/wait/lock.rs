//! A line, together with the state of the primitive that it serves.

use core::mem::ManuallyDrop;
use core::ptr::NonNull;

use super::line::{Line, LineGuard};
use super::visit::Visit;
use super::{Order, Task, Wait, WaitError, Wakeup, Wakeups};
use crate::sys::Data;
use crate::{IrqGuard, Platform, Priority};

/// A spinlock over a `T` and a line of waiting tasks.
#[repr(C)]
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
            Self { line: Line::new(order, false), data: Data::new(value) }
        }
    }

    /// The same, with a number by which whoever [observes](Task::observe) a waiter can tell what kind
    /// of lock it is. Without this, the number is 0.
    #[inline(always)]
    #[must_use]
    pub const fn tagged(mut self, tag: u8) -> Self {
        self.line.tag = tag;
        self
    }

    /// Takes the lock. The guard borrows `irq` exclusively, since releasing it may let interrupts in
    /// between the steps of a ripple.
    #[inline(always)]
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn lock<'a>(&'a self, irq: &'a mut IrqGuard<P>) -> WaitGuard<'a, P, T> {
        core::mem::forget(self.line.lock(irq));
        WaitGuard { lock: self, irq, former_owner: None }
    }

    #[inline(always)]
    pub(super) fn lock_if(
        &self,
        irq: &IrqGuard<P>,
        condition: impl FnOnce(&T) -> bool,
    ) -> Option<LineGuard<'_, P>> {
        let line = self.line.lock(irq);
        // SAFETY: the lock is held.
        condition(unsafe { &*self.data.for_reading() }).then_some(line)
    }

    /// Wakes waiters with `note`, in order, for as long as `is_wanted` says so under the lock. Returns
    /// their number. If there are several, it replaces the line's owner, and leaves it without one.
    ///
    /// Interrupts and preemption get in between any two. Unlike with [`WaitGuard::take_all`], the
    /// others stay in the line meanwhile: they can still give up, and the caller, which must be a
    /// thread, inherits from them even if their priorities change.
    pub fn wake_while(
        &self,
        note: usize,
        irq: &mut IrqGuard<P>,
        mut is_wanted: impl FnMut(&T) -> bool,
    ) -> usize {
        let mut woken = 0;
        loop {
            let mut line = self.lock(irq);
            let waiter = if is_wanted(&line) { line.take_first() } else { None };
            let is_last = waiter.is_none() || line.is_empty();
            if !is_last || line.owner() == Some(P::current()) {
                // SAFETY: the caller is the owner only until this function returns.
                unsafe { line.set_owner((!is_last).then(P::current)) };
            }
            drop(line);
            woken += usize::from(waiter.map(|waiter| waiter.with_note(note).wake(irq)).is_some());
            if is_last {
                return woken;
            }
            irq.pause();
        }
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
        self.line().take_first()
    }

    /// Whether `task` waits in this line.
    pub fn contains(&self, task: &Task<P>) -> bool {
        self.line().contains(task)
    }

    /// Takes `task` out of the line, if it is in it.
    pub fn take(&mut self, task: &Task<P>) -> Option<Wakeup<P>> {
        // SAFETY: the task is in this line, and then has just left it.
        self.contains(task).then(|| unsafe {
            self.line().remove(task.into());
            Wakeup::new(task.into())
        })
    }

    /// Takes all waiters out of the line, in constant time.
    pub fn take_all(&mut self) -> Wakeups<P> {
        self.line().take_all()
    }

    /// Makes the first waiter, if there is one, a [client](Task::take_client) of the calling task. Its
    /// wait goes on.
    ///
    /// # Safety
    /// The calling task must not end while it has clients.
    pub unsafe fn accept_first(&mut self) {
        if let Some(task) = self.lock.line.waiters.pop() {
            // SAFETY: the task has just left this line, whose lock is held.
            unsafe { Task::accept_client(task.cast(), self.irq) };
        }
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
        if line.donates() && self.owner() != owner {
            // Only `release` donates, so this happens once in the life of a guard.
            self.former_owner = line.donate(Priority::IDLE, self.irq);
        }
        line.0.owner.set(owner);
    }

    /// Joins the line, releases the lock and sleeps. Returns the note from the waker.
    ///
    /// The guard's `irq` must be all that keeps the caller from being preemptible.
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
    #[inline(always)]
    pub fn wake_and_wait(
        self,
        next: Option<Wakeup<P>>,
        wait: Wait,
        note: usize,
    ) -> Result<usize, WaitError> {
        self.into_held().wake_and_wait(next, wait, note)
    }

    /// Releases the lock. Unlike a drop, it is always inlined.
    #[inline(always)]
    pub fn unlock(self) {
        self.into_held().release();
    }

    #[inline(always)]
    fn into_held(self) -> Held<'a, P> {
        let mut guard = ManuallyDrop::new(self);
        // SAFETY: the guard is not used again, so the exclusive borrow moves.
        let irq = unsafe { core::ptr::read(&guard.irq) };
        Held {
            line: &guard.lock.line,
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
            line: &Line<P>,
            irq: &mut IrqGuard<P>,
            former_owner: Option<Visit<P>>,
        ) {
            Held { line, irq, former_owner: ManuallyDrop::new(former_owner) }.release();
        }
        release(&self.lock.line, self.irq, self.former_owner.take());
    }
}

/// What is left of a guard that is ending, without its type of data.
struct Held<'a, P: Platform> {
    line: &'a Line<P>,
    irq: &'a mut IrqGuard<P>,
    former_owner: ManuallyDrop<Option<Visit<P>>>,
}

impl<'a, P: Platform> Held<'a, P> {
    #[inline(always)]
    fn release(self) -> &'a mut IrqGuard<P> {
        let (line, former_owner) =
            (LineGuard(self.line), ManuallyDrop::into_inner(self.former_owner));
        if former_owner.is_none() && self.line.owner.get().is_none() {
            core::mem::forget(former_owner);
            line.unlock();
        } else {
            Self::release_and_ripple(line, former_owner, self.irq);
        }
        self.irq
    }

    #[inline(never)]
    fn release_and_ripple(
        line: LineGuard<P>,
        former_owner: Option<Visit<P>>,
        irq: &mut IrqGuard<P>,
    ) {
        let owner = line.settle(irq);
        line.unlock();
        Visit::ripple(former_owner, irq);
        Visit::ripple(owner, irq);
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
        // SAFETY: the task joins the line and then sleeps, with interrupts off or preemption disabled
        // all the way.
        unsafe {
            let is_interrupted = ManuallyDrop::new(LineGuard(self.line)).join(me, wait, note);
            me.as_ref().sleep(is_interrupted, next, wait, self.release())
        }
    }
}
