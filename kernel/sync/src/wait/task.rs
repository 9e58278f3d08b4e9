//! The part of a thread that waits and inherits priority.
//!
//! The [parent module](super) explains the life of a wait, and [`waiter`](super::waiter) explains
//! how a change of priority travels from task to task.

use core::ptr::{NonNull, null_mut};

use super::list::{List, Node};
use super::queue::Queue;
use super::waiter::WaiterRef;
use super::{Order, Wait, WaitError, Wakeup};
use crate::check::Held;
use crate::sys::Cell;
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use crate::sys::atomic::{AtomicPtr, AtomicU8, AtomicU32};
use crate::{Instant, IrqGuard, Platform, PreemptGuard, Priority};

/// Set in `Task::state` from just before the task joins a queue until it leaves the wait.
pub(super) const WAITING: u32 = 1;
/// Set in `Task::state` from `interrupt` until `clear_interrupt`.
const INTERRUPTED: u32 = 2;
/// This bit of `Task::state` and those above it count [`WaiterRef`]s.
pub(super) const ONE_REF: u32 = 4;

/// The function that is called when the priority of a [proxy](Task::proxy) has changed.
type OnChange<P> = fn(&Task<P>, &IrqGuard<P>);

/// The part of a thread that waits and inherits priority. A platform embeds one in each thread.
#[repr(C)]
pub struct Task<P: Platform> {
    // While the task is queued, the queue's lock guards this group of fields. They then belong to
    // whoever removed the task, and after the unpark to the task itself.
    /// The task's link in a wait queue. It is the first field, so that a pointer to the node is
    /// also a pointer to the task.
    pub(super) node: Node,
    /// The queue's generation when the task joined. If the two differ, `take_all` has removed the
    /// task.
    pub(super) generation: Cell<u64>,
    pub(super) wait: Cell<Wait>,
    /// The waiter's word for its waker, and then the waker's result.
    pub(super) note: Cell<usize>,
    /// Why the wait failed, if it did.
    pub(super) given_up: Cell<Option<WaitError>>,

    /// The queue that the task is in, or null. It changes under that queue's lock, except after
    /// `take_all`, when the waker clears it without the lock.
    pub(super) queue: AtomicPtr<Queue<P>>,
    /// `WAITING`, `INTERRUPTED` and the count of [`WaiterRef`]s.
    ///
    /// Every change is an `AcqRel` read-modify-write that pairs with the previous change. So if the
    /// task begins to wait while another CPU interrupts it or changes its priority, either the task
    /// sees the change or the other CPU sees `WAITING`.
    pub(super) state: AtomicU32,

    /// The priority at which the task runs. It is written under the task's lock. Every access is
    /// `Relaxed`, because `state` and the locks provide the ordering.
    effective: AtomicU8,
    /// The tasks that wait for this one in particular. This queue's lock is *the task's lock*, and
    /// also guards the other fields of this group.
    pub(super) clients: Queue<P>,
    base: Cell<Priority>,
    /// One node for each loan to the task, and for each queue other than `clients` that the task
    /// owns and that has waiters.
    donations: List,
    /// The higher of `base` and the highest donation. It is cached so that a server which replies
    /// can drop its client's priority with one load.
    pub(super) priority_without_clients: Cell<Priority>,
    /// Set in a proxy, which has no thread to schedule.
    on_change: Option<OnChange<P>>,

    // Only the task's own thread touches these.
    pub(crate) mutexes: Cell<usize>,
    pub(crate) held: Held,
}

// SAFETY: each cell has one owner at a time, as the groups of fields say.
unsafe impl<P: Platform> Sync for Task<P> {}
// SAFETY: while anything points to a task, that borrows it.
unsafe impl<P: Platform> Send for Task<P> {}

impl<P: Platform> Task<P> {
    const_fn! {
        /// The task of a new thread.
        ///
        /// # Safety
        /// The task must be embedded in one of the platform's threads before any of its methods is
        /// called, because the platform finds the thread from the task's address.
        pub unsafe fn new(priority: Priority) -> Self {
            Self::with(priority, Queue::new(Order::Priority, true), None)
        }
    }

    const_fn! {
        /// A task without a thread, which can own queues on behalf of several threads.
        ///
        /// Whenever the proxy's inherited priority changes, `on_change` is called under the proxy's
        /// lock. The function must not block or wake anything, but may arrange for the priority to
        /// be passed on later through [`Loan`](super::Loan)s.
        pub fn proxy(on_change: fn(&Self, &IrqGuard<P>)) -> Self {
            Self::with(Priority::IDLE, Queue::new(Order::Priority, true), Some(on_change))
        }
    }

    const_fn! {
        fn with(priority: Priority, clients: Queue<P>, on_change: Option<OnChange<P>>) -> Self {
            Self {
                node: Node::new(),
                generation: Cell::new(0),
                wait: Cell::new(Wait::FOREVER),
                note: Cell::new(0),
                given_up: Cell::new(None),
                queue: AtomicPtr::new(null_mut()),
                state: AtomicU32::new(0),
                effective: AtomicU8::new(priority.get()),
                clients,
                base: Cell::new(priority),
                donations: List::new(),
                priority_without_clients: Cell::new(priority),
                on_change,
                mutexes: Cell::new(0),
                held: Held::new(),
            }
        }
    }

    /// The caller's task. The reference must not leave the calling thread.
    pub(crate) fn current<'a>() -> &'a Self {
        // SAFETY: the platform keeps the task while its thread runs.
        unsafe { P::current().as_ref() }
    }

    /// The priority at which the task runs: its own, or a higher one that it inherits.
    #[inline]
    pub fn priority(&self) -> Priority {
        Priority::new(self.effective.load(Relaxed))
    }

    /// Whether the task is a [proxy](Self::proxy).
    #[inline]
    pub fn is_proxy(&self) -> bool {
        self.on_change.is_some()
    }

    /// The task's own priority.
    pub fn base_priority(&self) -> Priority {
        let irq = IrqGuard::enter();
        let _lock = self.clients.lock(&irq);
        self.base.get()
    }

    /// Changes the task's own priority. If the task is waiting, this also updates its position in
    /// the queue and the priority that the queue's owner inherits.
    pub fn set_base_priority(&self, priority: Priority) {
        let mut irq = IrqGuard::enter();
        let waiter = self.change(&irq, || self.base.set(priority));
        WaiterRef::propagate(waiter, &mut irq);
    }

    /// Makes the task's present wait fail if that wait is interruptible, and likewise every later
    /// one until [`clear_interrupt`](Self::clear_interrupt).
    pub fn interrupt(&self) {
        // AcqRel: see `state`.
        self.state.fetch_or(INTERRUPTED, AcqRel);
        self.give_up_if_interrupted(&mut IrqGuard::enter());
    }

    #[cold]
    #[inline(never)]
    fn give_up_if_interrupted(&self, irq: &mut IrqGuard<P>) {
        // Test the flag again: the task may have seen it, cleared it and begun another wait by now.
        let applies = |wait: Wait| wait.interruptible && self.is_interrupted();
        self.give_up(irq, WaitError::Interrupted, applies);
    }

    /// Whether the task has been interrupted.
    #[inline]
    pub fn is_interrupted(&self) -> bool {
        // Acquire: pairs with `interrupt`.
        self.state.load(Acquire) & INTERRUPTED != 0
    }

    /// Undoes [`interrupt`](Self::interrupt), so that interruptible waits block again.
    pub fn clear_interrupt(&self) {
        // AcqRel: see `state`.
        self.state.fetch_and(!INTERRUPTED, AcqRel);
    }

    /// Times out the task's wait if its deadline is at or before `now`.
    ///
    /// A late call, made after the task has been woken or has begun another wait, is harmless. The
    /// call may [pause](crate::Section::pause) `irq`.
    #[inline]
    pub fn expire(&self, now: Instant, irq: &mut IrqGuard<P>) {
        self.give_up(irq, WaitError::TimedOut, |wait| wait.is_due(|| now));
    }

    /// Continues a propagation that [`Platform::defer_propagation`] accepted: moves the task to the
    /// position for its priority in its queue, and updates what the queue's owner inherits. A late
    /// call is harmless.
    pub fn propagate(&self, irq: &mut IrqGuard<P>) {
        WaiterRef::propagate(WaiterRef::new(self), irq);
    }

    /// Whether the task holds a [`Mutex`](crate::Mutex). A thread that leaks a guard can end with
    /// the mutex held. The mutex still points to the task, so the task must then never be freed.
    ///
    /// # Safety
    /// The caller must be the task's thread, or the task's thread must have ended.
    pub unsafe fn holds_mutex(&self) -> bool {
        self.mutexes.get() != 0
    }

    #[inline]
    fn give_up(&self, irq: &mut IrqGuard<P>, why: WaitError, applies: impl FnOnce(Wait) -> bool) {
        // Propagation enables interrupts after the task has been removed and before it is unparked.
        // Being preempted there would leave the task asleep, with nobody else able to wake it.
        let _preemption = PreemptGuard::<P>::enter();
        if let Some(waiter) = WaiterRef::new(self) {
            waiter.give_up(irq, why, applies);
        }
    }

    /// Changes the priority that `donation` gives the task from `old` to `new`, where `IDLE` means
    /// no donation. Returns a reference to propagate, as `change` does.
    ///
    /// # Safety
    /// `old` must be the node's present donation to this task. The node must stay in place until
    /// its donation is `IDLE` again.
    pub(super) unsafe fn donate(
        &self,
        donation: &Node,
        old: Priority,
        new: Priority,
        irq: &IrqGuard<P>,
    ) -> Option<WaiterRef<P>> {
        // SAFETY: the caller's promise tells whether the node is in the list.
        self.change(irq, || unsafe {
            if old != Priority::IDLE {
                self.donations.remove(NonNull::from(donation));
            }
            if new != Priority::IDLE {
                self.donations.insert(NonNull::from(donation), new);
            }
        })
    }

    /// Calls `change` under the task's lock, and recomputes the task's priority. If the result is a
    /// reference, the caller must release its locks and pass it to [`WaiterRef::propagate`].
    #[inline(always)]
    fn change(&self, irq: &IrqGuard<P>, change: impl FnOnce()) -> Option<WaiterRef<P>> {
        let _lock = self.clients.lock(irq);
        change();
        self.priority_without_clients.set(self.base.get().max(self.donations.highest()));
        // SAFETY: the lock is held.
        unsafe { self.update_priority(irq) }
    }

    /// Recomputes the task's priority, and reports a change to the scheduler. Returns a reference
    /// if the caller must propagate the change: the task is in a queue, and the platform has not
    /// taken that work over.
    ///
    /// # Safety
    /// The caller must hold the lock of `clients`.
    #[inline(never)]
    pub(super) unsafe fn update_priority(&self, irq: &IrqGuard<P>) -> Option<WaiterRef<P>> {
        let priority = self.priority_without_clients.get().max(self.clients.waiters.highest());
        let former = self.priority();
        if priority == former {
            return None;
        }
        self.effective.store(priority.get(), Relaxed);
        if let Some(on_change) = self.on_change {
            on_change(self, irq);
            return None;
        }
        // SAFETY: the task's lock is held, so calls for this task cannot overlap.
        unsafe { P::set_priority(self, priority, irq) };
        let waiter = WaiterRef::new(self)?;
        // Relaxed: the access to `state` above orders this load after the store by which the task
        // joined its queue. Null means that the task has been removed, so nothing is left to do.
        let is_done = self.queue.load(Relaxed).is_null()
            || P::defer_propagation(self, priority.max(former), irq);
        (!is_done).then_some(waiter)
    }

    /// Wakes `next`, and sleeps until the wait is over.
    ///
    /// # Safety
    /// This must be the calling task, and have just [joined](super::queue::QueueGuard::join) a queue.
    #[inline(always)]
    pub(super) unsafe fn sleep(
        &self,
        is_interrupted: bool,
        next: Option<Wakeup<P>>,
        wait: Wait,
        irq: &mut IrqGuard<P>,
    ) -> Result<usize, WaitError> {
        if is_interrupted {
            // The interruption came before the task joined the queue, so the task removes itself.
            self.give_up_if_interrupted(irq);
        }
        match next {
            // SAFETY: a `Wakeup` is the right to unpark its task.
            Some(next) => unsafe { P::hand_off(next.into_task(), irq, wait.deadline) },
            None => P::park(irq, wait.deadline),
        }
        self.leave_wait(irq)
    }

    /// Sets the priority of a task that is in no queue. The caller holds the lock of `clients`.
    pub(super) fn store_priority(&self, priority: Priority) {
        self.effective.store(priority.get(), Relaxed);
    }

    #[inline(always)]
    pub(super) fn leave_wait(&self, irq: &mut IrqGuard<P>) -> Result<usize, WaitError> {
        self.end_wait(irq);
        self.outcome(irq)
    }

    /// The result of the wait that has just ended: the waker's note, or the reason for giving up.
    #[inline(always)]
    pub(super) fn outcome(&self, irq: &mut IrqGuard<P>) -> Result<usize, WaitError> {
        match self.given_up.get() {
            None => Ok(self.note.get()),
            Some(why) => {
                core::hint::cold_path();
                self.given_up.set(None);
                if why == WaitError::TimedOut {
                    P::wait_out(self.wait.get().deadline, irq);
                }
                Err(why)
            }
        }
    }

    /// Marks the task as waiting, and returns whether it has been interrupted.
    pub(super) fn begin_wait(&self) -> bool {
        // AcqRel: see `state`.
        self.state.fetch_add(WAITING, AcqRel) & INTERRUPTED != 0
    }

    /// Clears `WAITING`, and spins until every [`WaiterRef`] to the task is gone. After that, no
    /// other CPU can reach the queue through this task.
    #[inline(always)]
    pub(super) fn end_wait(&self, irq: &mut IrqGuard<P>) {
        // AcqRel: pairs with the drop of a `WaiterRef`.
        if self.state.fetch_sub(WAITING, AcqRel) != WAITING {
            self.spin_until_unreferenced(irq);
        }
    }

    /// Spins with interrupts enabled. The holder of a reference may take an interrupt or run a
    /// softirq whose handler waits for this CPU, so spinning with interrupts off could deadlock.
    #[cold]
    #[inline(never)]
    fn spin_until_unreferenced(&self, irq: &mut IrqGuard<P>) {
        // Acquire: pairs with the drop of a `WaiterRef`.
        while self.state.load(Acquire) >= ONE_REF {
            irq.suspend(P::relax);
        }
    }
}
