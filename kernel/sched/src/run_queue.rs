//! One CPU's threads, and what can be done to them under its lock.

use core::cell::Cell;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::{CpuId, CpuSet, Priority};
use pawl_sync::atomic::{AtomicU8, AtomicU64};
use pawl_sync::{CPUS, cpu_slot};

use crate::entity::{State, Thread};
use crate::queue::{End, Queue};
use crate::smp::SmpCell;
use crate::{Machine, Scheduler};

/// One CPU's runnable threads.
#[repr(C, align(64))]
pub struct RunQueue<Lock> {
    lock: Lock,
    /// The heir's priority.
    level: AtomicU8,
    /// The highest priority in `movable`.
    offer: AtomicU8,
    /// The level below which `Machine::level_fell` is called. It is a `u64` so that one OR tests it
    /// together with the set of overloaded CPUs.
    pub(crate) watermark: AtomicU64,

    // `lock` guards the rest.
    pub(crate) current: Cell<Thread>,
    /// The thread that should be running. No thread in `waiting` has a higher priority.
    pub(crate) heir: Cell<Thread>,
    /// During a switch, the previous thread if it is still runnable.
    pub(crate) displaced: SmpCell<Option<Thread>>,
    /// Every runnable thread except the heir. That includes the idle thread, and a preempted
    /// `current` that has not been switched out yet.
    pub(crate) waiting: Queue,
    /// The threads in `waiting` that may use another CPU, and are offered for pulling.
    pub(crate) movable: Queue,
    /// A superset of the CPUs that the threads in `movable` may use. Other CPUs need not search
    /// here.
    pub(crate) offered_to: Cell<CpuSet>,
    /// The CPUs whose search of `movable` is unfinished, and the thread that each is to look at next.
    pub(crate) searchers: Cell<CpuSet>,
    pub(crate) cursors: [Cell<Option<Thread>>; CPUS],
}

// SAFETY: the lock guards the cells.
unsafe impl<Lock: Sync> Sync for RunQueue<Lock> {}

impl<Lock> RunQueue<Lock> {
    /// The queue of a CPU that has not started.
    pub const fn new(lock: Lock) -> Self {
        Self {
            lock,
            level: AtomicU8::new(0),
            offer: AtomicU8::new(0),
            watermark: AtomicU64::new(0),
            current: Cell::new(Thread(NonNull::dangling())),
            heir: Cell::new(Thread(NonNull::dangling())),
            displaced: SmpCell::new(None),
            waiting: Queue::new(),
            movable: Queue::new(),
            offered_to: Cell::new(CpuSet::EMPTY),
            searchers: Cell::new(CpuSet::EMPTY),
            cursors: [const { Cell::new(None) }; CPUS],
        }
    }

    pub(crate) fn level(&self) -> Priority {
        Priority::new(self.level.load(SeqCst))
    }

    #[inline]
    pub(crate) fn offer(&self) -> Priority {
        Priority::new(self.offer.load(SeqCst))
    }
}

/// A run queue whose lock is held.
pub(crate) struct Locked<'a, M: Machine> {
    pub scheduler: &'a Scheduler<M::Lock>,
    pub machine: M,
    pub cpu: CpuId,
    queue: &'a RunQueue<M::Lock>,
}

impl<M: Machine> core::ops::Deref for Locked<'_, M> {
    type Target = RunQueue<M::Lock>;
    fn deref(&self) -> &Self::Target {
        self.queue
    }
}

impl<M: Machine> Drop for Locked<'_, M> {
    fn drop(&mut self) {
        // SAFETY: this guard stands for the lock.
        unsafe { self.machine.unlock(&self.queue.lock) };
    }
}

impl<Lock> Scheduler<Lock> {
    pub(crate) fn lock<M: Machine<Lock = Lock>>(&self, machine: M, cpu: CpuId) -> Locked<'_, M> {
        machine.lock(&self.queues[cpu_slot(cpu)].lock);
        // SAFETY: it has just been taken.
        unsafe { self.assume_locked(machine, cpu) }
    }

    /// # Safety
    /// The calling CPU must hold the lock of `cpu`, and have no guard for it.
    pub(crate) unsafe fn assume_locked<M: Machine<Lock = Lock>>(
        &self,
        machine: M,
        cpu: CpuId,
    ) -> Locked<'_, M> {
        Locked { scheduler: self, machine, cpu, queue: &self.queues[cpu_slot(cpu)] }
    }

    /// Locks the queue that guards `thread`.
    #[inline(always)]
    pub(crate) fn lock_home<M: Machine<Lock = Lock>>(
        &self,
        machine: M,
        thread: Thread,
    ) -> Locked<'_, M> {
        loop {
            let queue = self.lock(machine, thread.cpu());
            if thread.cpu() == queue.cpu {
                return queue;
            }
        }
    }
}

impl<M: Machine> Locked<'_, M> {
    /// Releases the lock. Unlike a drop, it is always inlined.
    pub fn unlock(self) {
        let this = core::mem::ManuallyDrop::new(self);
        // SAFETY: the guard stands for the lock, and is not dropped.
        unsafe { this.machine.unlock(&this.queue.lock) };
    }

    pub fn queue(&self) -> &RunQueue<M::Lock> {
        self.queue
    }

    #[inline(always)]
    pub fn enqueue(&self, thread: Thread, end: End) {
        self.waiting.insert(thread.waiting(), thread.priority.get(), end);
        self.offer_if_movable(thread, end);
    }

    #[inline(always)]
    pub fn offer_if_movable(&self, thread: Thread, end: End) {
        if thread.movable.get() {
            self.out_of_line(move |this| this.offer_to_others(thread, end));
        }
    }

    #[inline(always)]
    pub fn dequeue(&self, thread: Thread) {
        self.waiting.remove(thread.waiting(), thread.priority.get());
        if thread.movable.get() {
            self.out_of_line(move |this| this.withdraw_offer(thread));
        }
    }

    /// Calls `work` on a cold path. `work` gets a copy of the guard, so that the address of `self`
    /// is never taken and its fields can stay in registers.
    #[inline(always)]
    fn out_of_line(&self, work: impl FnOnce(&Self)) {
        let &Self { scheduler, machine, cpu, queue } = self;
        core::hint::cold_path();
        work(&core::mem::ManuallyDrop::new(Self { scheduler, machine, cpu, queue }));
    }

    #[inline(never)]
    fn offer_to_others(&self, thread: Thread, end: End) {
        let was_empty = self.movable.first().is_none();
        self.movable.insert(thread.offered(), thread.priority.get(), end);
        self.offered_to.update(|reach| reach | thread.affinity.get());
        self.offer.store(self.movable.highest().get(), SeqCst);
        if was_empty {
            self.scheduler.overloaded.fetch_or(CpuSet::only(self.cpu).bits(), SeqCst);
        }
    }

    #[inline(never)]
    fn withdraw_offer(&self, thread: Thread) {
        self.advance_cursors(thread);
        self.movable.remove(thread.offered(), thread.priority.get());
        self.offer.store(self.movable.highest().get(), SeqCst);
        if self.movable.first().is_none() {
            self.offered_to.set(CpuSet::EMPTY);
            self.scheduler.overloaded.fetch_and(!CpuSet::only(self.cpu).bits(), SeqCst);
        }
    }

    pub fn set_heir(&self, thread: Thread) {
        self.set_heir_at(thread, thread.priority.get());
    }

    /// [`set_heir`](Self::set_heir), for a caller that has read the thread's priority already.
    pub fn set_heir_at(&self, thread: Thread, priority: Priority) {
        self.heir.set(thread);
        self.level.store(priority.get(), SeqCst);
    }

    /// Makes the first waiting thread the heir. The caller must requeue, block or move the old
    /// heir.
    #[inline(always)]
    pub fn promote_first(&self) {
        let first = self.waiting.first().expect("the idle thread is always runnable");
        let first = Thread::of_waiting(first);
        self.dequeue(first);
        self.set_heir(first);
    }

    /// Removes a runnable thread from this CPU, and returns whether it was the heir.
    #[inline(always)]
    pub fn detach(&self, thread: Thread) -> bool {
        let was_heir = self.heir.get() == thread;
        if was_heir {
            self.promote_first();
        } else {
            self.dequeue(thread);
        }
        was_heir
    }

    /// Makes a woken or migrating thread runnable on this CPU. Returns the thread that has to wait
    /// as a result: either the new thread, or the heir that it preempts.
    pub fn admit(&self, thread: Thread) -> Thread {
        self.admit_with(thread, || self.machine.request_reschedule(self.cpu))
    }

    /// [`admit`](Self::admit), with the caller's way to make this queue's CPU reschedule.
    #[inline(always)]
    pub fn admit_with(&self, thread: Thread, request_reschedule: impl FnOnce()) -> Thread {
        thread.state.set(State::Runnable);
        let heir = self.heir.get();
        let (loser, end) = if thread.priority.get() > heir.priority.get() {
            self.set_heir(thread);
            request_reschedule();
            (heir, End::Front)
        } else {
            (thread, End::Back)
        };
        self.enqueue(loser, end);
        self.bookmark_at_back(thread);
        loser
    }
}
