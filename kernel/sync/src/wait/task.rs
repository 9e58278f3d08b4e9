//! A thread, as far as waiting and priority inheritance know it.

use core::ptr::{NonNull, null_mut};

use super::list::{List, Node};
use super::queue::Queue;
use super::waiter::WaiterRef;
use super::{Order, Wait, WaitError, Wakeup};
use crate::check::Held;
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use crate::sys::atomic::{AtomicPtr, AtomicU8, AtomicU32};
use crate::sys::{Cell, spin_loop};
use crate::{Instant, IrqGuard, Platform, PreemptGuard, Priority};

/// From just before the task joins a queue until it has left the wait.
pub(super) const WAITING: u32 = 1;
const INTERRUPTED: u32 = 2;
/// The bits from here up count [`WaiterRef`]s.
pub(super) const ONE_REF: u32 = 4;

/// Told when the priority of a [proxy](Task::proxy) has changed.
type OnChange<P> = fn(&Task<P>, &IrqGuard<P>);

/// The part of a thread that waits and inherits priority. A platform embeds one in each thread.
#[repr(C)]
pub struct Task<P: Platform> {
    // These belong to the queue that the task is in, then to whoever took it out, then to the task.
    /// First, so that a pointer to it is a pointer to the task.
    pub(super) node: Node,
    pub(super) round: Cell<u64>,
    pub(super) wait: Cell<Wait>,
    pub(super) note: Cell<usize>,
    pub(super) given_up: Cell<Option<WaitError>>,

    /// The queue that the task is in, or null. Changed under that queue's lock, or by the waker that
    /// took the whole queue.
    pub(super) queue: AtomicPtr<Queue<P>>,
    /// Every change is a read-modify-write that pairs with the one before. So of a task that begins
    /// to wait and someone who changes its priority or interrupts it, one sees the other.
    pub(super) state: AtomicU32,

    /// Written under the lock of `clients`. `Relaxed` throughout: `state` and the locks order it.
    effective: AtomicU8,
    /// Its lock guards the rest of this group too.
    pub(super) clients: Queue<P>,
    base: Cell<Priority>,
    /// A node for each other queue that the task owns and that has waiters.
    donations: List,
    /// The priority that it has without its clients.
    pub(super) floor: Cell<Priority>,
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
        /// It must become part of one of the platform's threads before any of its methods is called:
        /// the platform finds the thread from the task.
        pub unsafe fn new(priority: Priority) -> Self {
            Self::with(priority, Queue::new(Order::Priority, true), None)
        }
    }

    const_fn! {
        /// A task without a thread, which can own queues on behalf of several threads. Whenever what
        /// it inherits has changed, `on_change` is called under its lock, and may have that passed on
        /// with [`Loan`](super::Loan)s later. It must not block or wake anything.
        pub fn proxy(on_change: fn(&Self, &IrqGuard<P>)) -> Self {
            Self::with(Priority::IDLE, Queue::new(Order::Priority, true), Some(on_change))
        }
    }

    const_fn! {
        fn with(priority: Priority, clients: Queue<P>, on_change: Option<OnChange<P>>) -> Self {
            Self {
                node: Node::new(),
                round: Cell::new(0),
                wait: Cell::new(Wait::FOREVER),
                note: Cell::new(0),
                given_up: Cell::new(None),
                queue: AtomicPtr::new(null_mut()),
                state: AtomicU32::new(0),
                effective: AtomicU8::new(priority.get()),
                clients,
                base: Cell::new(priority),
                donations: List::new(),
                floor: Cell::new(priority),
                on_change,
                mutexes: Cell::new(0),
                held: Held::new(),
            }
        }
    }

    /// The caller's task. The reference must not leave the calling thread.
    #[inline(always)]
    pub(crate) fn current<'a>() -> &'a Self {
        // SAFETY: the platform keeps the task while its thread runs.
        unsafe { P::current().as_ref() }
    }

    /// The priority at which the task runs: its own, or a higher one that it inherits.
    #[inline]
    pub fn priority(&self) -> Priority {
        Priority::new(self.effective.load(Relaxed))
    }

    /// Whether it is a [proxy](Self::proxy).
    #[inline]
    pub fn is_proxy(&self) -> bool {
        self.on_change.is_some()
    }

    /// The task's own priority.
    pub fn base_priority(&self) -> Priority {
        let irq = IrqGuard::enter();
        let _line = self.clients.lock(&irq);
        self.base.get()
    }

    /// Changes the task's own priority, its place in the queue where it waits, and what others
    /// inherit from it.
    pub fn set_base_priority(&self, priority: Priority) {
        let mut irq = IrqGuard::enter();
        let waiter = self.change(&irq, || self.base.set(priority));
        WaiterRef::propagate(waiter, &mut irq);
    }

    /// Makes the task's interruptible waits fail, from the present one on, until
    /// [`clear_interrupt`](Self::clear_interrupt).
    pub fn interrupt(&self) {
        // AcqRel: see `state`.
        self.state.fetch_or(INTERRUPTED, AcqRel);
        self.give_up_if_interrupted(&mut IrqGuard::enter());
    }

    #[cold]
    #[inline(never)]
    fn give_up_if_interrupted(&self, irq: &mut IrqGuard<P>) {
        // By now the task may have noticed, cleared it and begun another wait.
        let applies = |wait: Wait| wait.interruptible && self.is_interrupted();
        self.give_up(irq, WaitError::Interrupted, applies);
    }

    /// Whether the task has been interrupted.
    #[inline]
    pub fn is_interrupted(&self) -> bool {
        // Acquire: pairs with `interrupt`.
        self.state.load(Acquire) & INTERRUPTED != 0
    }

    /// Lets the task wait again.
    pub fn clear_interrupt(&self) {
        // AcqRel: see `state`.
        self.state.fetch_and(!INTERRUPTED, AcqRel);
    }

    /// Ends the task's wait if its deadline is not after `now`. A call that comes late, when the
    /// task has been woken or waits anew, does no harm. It may [pause](crate::Section::pause) `irq`.
    #[inline]
    pub fn expire(&self, now: Instant, irq: &mut IrqGuard<P>) {
        self.give_up(irq, WaitError::TimedOut, |wait| wait.is_due(|| now));
    }

    /// Takes the step that [`Platform::defer_propagation`] accepted: moves the task to the place for
    /// its priority, and brings what the queue's owner inherits up to date. A call that comes late
    /// does no harm.
    pub fn propagate(&self, irq: &mut IrqGuard<P>) {
        WaiterRef::propagate(WaiterRef::new(self), irq);
    }

    /// Whether the task holds a [`Mutex`](crate::Mutex). A thread that forgot a guard ends so, and
    /// its task must then never be freed.
    ///
    /// # Safety
    /// The caller must be the task's thread, or that must have ended.
    pub unsafe fn holds_mutex(&self) -> bool {
        self.mutexes.get() != 0
    }

    #[inline]
    fn give_up(&self, irq: &mut IrqGuard<P>, why: WaitError, applies: impl FnOnce(Wait) -> bool) {
        // A ripple lets interrupts in, and the task must not be left out of its queue for longer.
        let _preemption = PreemptGuard::<P>::enter();
        if let Some(waiter) = WaiterRef::new(self) {
            waiter.give_up(irq, why, applies);
        }
    }

    /// Replaces what `donation` gives the task. `IDLE` stands for nothing.
    ///
    /// # Safety
    /// `old` must be what it gave until now, and it must stay in place until it gives nothing.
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

    /// Applies `change`. If that alters the priority of a waiting task, returns the visit with which
    /// the caller must ripple it on.
    #[inline(always)]
    fn change(&self, irq: &IrqGuard<P>, change: impl FnOnce()) -> Option<WaiterRef<P>> {
        let _line = self.clients.lock(irq);
        change();
        self.floor.set(self.base.get().max(self.donations.highest()));
        // SAFETY: the lock is held.
        unsafe { self.update_priority(irq) }
    }

    /// Returns a visit as `change` does.
    ///
    /// # Safety
    /// The caller must hold the lock of `clients`.
    #[inline(never)]
    pub(super) unsafe fn update_priority(&self, irq: &IrqGuard<P>) -> Option<WaiterRef<P>> {
        let priority = self.floor.get().max(self.clients.waiters.highest());
        let former = self.priority();
        if priority == former {
            return None;
        }
        self.effective.store(priority.get(), Relaxed);
        if let Some(on_change) = self.on_change {
            on_change(self, irq);
            return None;
        }
        // SAFETY: the lock keeps these calls apart.
        unsafe { P::set_priority(self, priority, irq) };
        let waiter = WaiterRef::new(self)?;
        // Relaxed: `state` orders the store that let it wait, and a null one leads nowhere.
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
            // The interrupter came too early to find it in the queue.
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
    #[inline(always)]
    pub(super) fn store_priority(&self, priority: Priority) {
        self.effective.store(priority.get(), Relaxed);
    }

    #[inline(always)]
    pub(super) fn leave_wait(&self, irq: &mut IrqGuard<P>) -> Result<usize, WaitError> {
        self.end_wait(irq);
        self.outcome(irq)
    }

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
    #[inline(always)]
    pub(super) fn begin_wait(&self) -> bool {
        // AcqRel: see `state`.
        self.state.fetch_add(WAITING, AcqRel) & INTERRUPTED != 0
    }

    /// Waits until no visitor can touch the queue any more.
    #[inline(always)]
    pub(super) fn end_wait(&self, irq: &mut IrqGuard<P>) {
        // AcqRel: pairs with the end of a waiter.
        if self.state.fetch_sub(WAITING, AcqRel) != WAITING {
            self.outwait_references(irq);
        }
    }

    /// A visitor takes interrupts and runs softirqs, so this CPU must not shut out its own meanwhile.
    #[cold]
    #[inline(never)]
    fn outwait_references(&self, irq: &mut IrqGuard<P>) {
        // Acquire: pairs with the end of a waiter.
        while self.state.load(Acquire) >= ONE_REF {
            irq.suspend(spin_loop);
        }
    }
}
