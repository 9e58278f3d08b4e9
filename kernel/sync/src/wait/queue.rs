//! The wait queue itself: its waiters, its owner, and the priority that it donates to the owner.

use core::ptr::{self, NonNull, null_mut};

use super::list::{List, Node};
use super::waiter::WaiterRef;
use super::{Order, Task, Wait, Wakeup, Wakeups};
use crate::sys::Cell;
use crate::sys::atomic::Ordering::{Relaxed, Release};
use crate::{IrqGuard, Platform, Priority, SpinLock};

/// Waiting tasks, and the task that inherits from them. `lock` guards all of it.
#[repr(C)]
pub(super) struct Queue<P: Platform> {
    /// The first field, so that the queue and its lock share an address, which saves a register.
    lock: SpinLock<P, ()>,
    /// Waiters are sorted by their priority ANDed with this mask. A mask of 0 gives FIFO order.
    order_mask: u8,
    /// Whether this is a task's queue of clients. Such a queue needs no donation, because its owner
    /// reads the first waiter's priority directly.
    pub holds_clients: bool,
    /// See [`WaitLock::tagged`](super::WaitLock::tagged).
    pub tag: u8,
    pub waiters: List,
    /// The number of calls to `take_all`. That method runs in constant time, so it cannot clear
    /// each waiter's `queue` pointer. A task is in this queue only if its generation matches too.
    pub generation: Cell<u64>,
    pub owner: Cell<Option<NonNull<Task<P>>>>,
    /// The priority that the owner inherits from this queue: `IDLE` if there is no owner or no
    /// waiter.
    donated: Cell<Priority>,
    /// This queue's entry in the owner's list of donations.
    donation: Node,
}

/// Holds a queue's lock. Interrupts are off for as long as it exists.
pub(super) struct QueueGuard<'a, P: Platform>(pub &'a Queue<P>);

impl<P: Platform> Queue<P> {
    const_fn! {
        #[cfg_attr(feature = "checking", track_caller)]
        pub fn new(order: Order, holds_clients: bool) -> Self {
            Self {
                lock: SpinLock::new(()),
                order_mask: if matches!(order, Order::Priority) { u8::MAX } else { 0 },
                holds_clients,
                tag: 0,
                waiters: List::new(),
                generation: Cell::new(0),
                owner: Cell::new(None),
                donated: Cell::new(Priority::IDLE),
                donation: Node::new(),
            }
        }
    }

    #[cfg_attr(feature = "checking", track_caller)]
    pub fn lock(&self, irq: &IrqGuard<P>) -> QueueGuard<'_, P> {
        core::mem::forget(self.lock.lock_in(irq));
        QueueGuard(self)
    }
}

impl<P: Platform> Drop for QueueGuard<'_, P> {
    fn drop(&mut self) {
        // SAFETY: `Queue::lock` forgot the guard.
        unsafe { self.0.lock.force_unlock() };
    }
}

impl<P: Platform> QueueGuard<'_, P> {
    /// Releases the lock. Unlike a drop, it is always inlined.
    pub fn unlock(self) {
        // SAFETY: `Queue::lock` forgot its guard, and this one is not dropped.
        unsafe { core::mem::ManuallyDrop::new(self).0.lock.force_unlock() };
    }

    /// Puts the calling task in the queue, and returns whether it has been interrupted.
    ///
    /// # Safety
    /// The task must go on to [`Task::sleep`], with nothing in between that could preempt it.
    #[inline(always)]
    pub unsafe fn join(&self, me: NonNull<Task<P>>, wait: Wait, note: usize) -> bool {
        // SAFETY: the task is running, so it is in no list. The caller promises that it will stay
        // in its wait.
        unsafe {
            let task = me.as_ref();
            // Relaxed: `begin_wait` publishes this store.
            task.queue.store(ptr::from_ref(self.0).cast_mut(), Relaxed);
            let is_interrupted = task.begin_wait();
            task.wait.set(wait);
            task.note.set(note);
            self.insert(me);
            is_interrupted
        }
    }

    /// Adds a task that is being moved here from another queue, without ending its wait.
    ///
    /// # Safety
    /// The task must have just left that queue, whose lock the caller still holds.
    #[inline]
    pub unsafe fn take_over(&self, task: NonNull<Task<P>>) {
        // SAFETY: the caller's promise.
        unsafe {
            // Release: pairs with `WaiterRef::lock_queue`.
            task.as_ref().queue.store(ptr::from_ref(self.0).cast_mut(), Release);
            self.insert(task);
        }
    }

    pub fn take_first(&self) -> Option<Wakeup<P>> {
        // SAFETY: the task has just left the queue.
        Some(unsafe { Wakeup::new(self.0.waiters.pop()?.cast()) })
    }

    pub fn take_all(&self) -> Wakeups<P> {
        self.0.generation.set(self.0.generation.get() + 1);
        // SAFETY: the generation has changed, so a timeout, interruption or propagation now finds
        // that these tasks have left the queue, and does not touch their nodes.
        unsafe { Wakeups::from_list(self.0.waiters.take()) }
    }

    /// Whether `task` is in this queue.
    pub fn contains(&self, task: &Task<P>) -> bool {
        // Relaxed: the pointer is set to this queue under the lock that is held here.
        ptr::eq(task.queue.load(Relaxed), self.0) && self.holds(task)
    }

    /// Whether a task whose `queue` points here is still queued, and was not removed by `take_all`.
    #[inline]
    pub fn holds(&self, task: &Task<P>) -> bool {
        task.generation.get() == self.0.generation.get()
    }

    /// # Safety
    /// The task must be in no list, and stay in its wait until it is taken out and unparked.
    #[inline(always)]
    unsafe fn insert(&self, pointer: NonNull<Task<P>>) {
        // SAFETY: the caller's promise.
        unsafe {
            let task = pointer.as_ref();
            task.generation.set(self.0.generation.get());
            let place = Priority::new(task.priority().get() & self.0.order_mask);
            self.0.waiters.insert(pointer.cast(), place);
        }
    }

    /// # Safety
    /// The task must be in this queue.
    #[inline]
    pub unsafe fn remove(&self, task: NonNull<Task<P>>) {
        // SAFETY: the caller's promise.
        unsafe {
            self.0.waiters.remove(task.cast());
            // Relaxed: nobody follows a null pointer, so this store pairs with nothing.
            task.as_ref().queue.store(null_mut(), Relaxed);
        }
    }

    /// Moves a task to the position for its present priority.
    ///
    /// # Safety
    /// The task must be in this queue.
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

    /// Makes the owner inherit the priority of the present first waiter. If the result is a
    /// reference, the caller must unlock the queue and pass it to [`WaiterRef::propagate`].
    #[inline(never)]
    pub fn update_owner(&self, irq: &IrqGuard<P>) -> Option<WaiterRef<P>> {
        if self.0.holds_clients {
            // SAFETY: the queue is part of its owner, and its lock is held.
            unsafe { self.0.owner.get()?.as_ref().update_priority(irq) }
        } else {
            self.donate(self.0.waiters.highest(), irq)
        }
    }

    /// Whether the owner inherits anything from this queue.
    pub fn donates(&self) -> bool {
        self.0.donated.get() != Priority::IDLE
    }

    /// Sets the priority that the owner inherits from this queue. Returns as `update_owner` does.
    #[inline(never)]
    pub fn donate(&self, new: Priority, irq: &IrqGuard<P>) -> Option<WaiterRef<P>> {
        let (owner, old) = (self.0.owner.get()?, self.0.donated.get());
        if old == new {
            return None;
        }
        self.0.donated.set(new);
        // SAFETY: the caller of `set_owner` keeps the owner in place. The node stays in place too,
        // because a queue donates only while it has waiters, and they borrow the queue.
        unsafe { owner.as_ref().donate(&self.0.donation, old, new, irq) }
    }
}
