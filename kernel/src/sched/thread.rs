//! The thread.

use core::cell::Cell;
use core::mem::offset_of;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use intrusive_collections::RBTreeLink;
use pawl_abi::info::{self, ThreadInfo, ThreadState};
use pawl_abi::trace::Kind;
use pawl_abi::{Error, Priority};
use pawl_sched::{Activity, Entity};
use pawl_sync::atomic::{AtomicBool, AtomicI64, AtomicU8, AtomicU16, AtomicU64};

use super::affinity::Placement;
use super::group::{Group, Member, Role};
use super::meter::Meter;
use super::timer::Pinned;
use super::{Owner, Spec, Timer, run_queues};
use crate::arch::context::{Context, FloatState};
use crate::arch::paging::PageTable;
use crate::arch::{clock, cpu};
use crate::mm::Ref;
use crate::mm::stack::KernelStack;
use crate::sync::{IrqGuard, Kernel, Order, SpinLock, Task, WaitLock};
use crate::time;
use crate::upcall::{Identity, Upcalls};

/// A kernel thread, which may also run a process's code.
#[repr(C)]
pub struct Thread {
    /// First, so that a pointer to it is a pointer to the thread.
    task: Task,
    pub(super) entity: Entity,
    pub(crate) ipc: <Kernel as Upcalls>::IpcState,
    pub(crate) user: <Kernel as Upcalls>::ProcessState,
    /// 0 for a kernel thread.
    pub(crate) process_id: u32,
    /// What it has to do before it runs user code: see [`user_mode`](super::user_mode).
    pub(super) pending_work: AtomicU8,
    /// Its [`Hooks`](super::Hooks). A switch may read them `Relaxed`, because another CPU that sets one
    /// asks for a reschedule afterwards.
    pub(super) hooks: AtomicU16,
    /// See [`expedite`](Self::expedite).
    pub(super) is_expedited: AtomicBool,

    // Only the CPU that runs or switches to the thread touches these.
    pub(super) context: Context,
    pub(super) page_table: Option<PageTable>,
    pub(super) meter: Meter,

    // Statistics. `Relaxed`: they pair with nothing.
    /// The ticks that it has run. A switch to the thread subtracts the tick count, and a switch away adds
    /// it. So the value is negative exactly while the thread runs.
    pub(super) ticks: AtomicI64,
    pub(super) missed_deadlines: AtomicU64,
    pub(super) is_throttled: AtomicBool,

    pub(super) placement: SpinLock<Placement>,
    id: u64,
    name: [u8; 16],
    pub(super) timeout: Timer,
    /// Deferred work, for when the thread's priority changes while it waits. The first passes the change
    /// on to the owner of the wait queue. The second passes it on to `timeout`, and then starts the first.
    pub(super) propagation: Timer,
    pub(super) requeueing: Timer,
    pub(super) memberships: [Member; Role::COUNT],
    /// The groups that it is in as a sibling and as a keeper, which it leaves when it ends. Only the
    /// thread itself touches these, once it has started.
    pub(super) siblings: Cell<Option<&'static Group>>,
    pub(super) kept: Cell<Option<&'static Group>>,
    /// Whether it has ended, and those who wait for that.
    pub(super) ended: WaitLock<bool>,
    /// Only its reaper touches this.
    pub(super) stack: Cell<Option<KernelStack>>,
    /// Guarded by the registry's lock.
    pub(super) registry: RBTreeLink,
    pub(super) float: FloatState,
}

// SAFETY: the groups of fields say who may touch the cells.
unsafe impl Sync for Thread {}
// SAFETY: as above.
unsafe impl Send for Thread {}

/// A reference to the calling thread. It cannot be sent to another thread, and so is always valid.
#[derive(Clone, Copy)]
pub struct Current(NonNull<Thread>);

/// The calling thread.
pub fn current() -> Current {
    // SAFETY: nothing that runs before a CPU has its idle thread asks.
    Current(unsafe { NonNull::new_unchecked(cpu::current().cast_mut().cast()) })
}

/// The calling thread, unless the CPU is still starting.
pub fn try_current() -> Option<Current> {
    (!cpu::current().is_null()).then(current)
}

impl Current {
    /// Where the thread is.
    pub fn as_ptr(self) -> NonNull<Thread> {
        self.0
    }
}

impl core::ops::Deref for Current {
    type Target = Thread;
    fn deref(&self) -> &Thread {
        // SAFETY: a thread outlives its own execution.
        unsafe { self.0.as_ref() }
    }
}

impl Thread {
    pub(super) fn new(
        spec: Spec,
        owner: Owner,
        context: Context,
        stack: Option<KernelStack>,
    ) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let meter = Meter::new(spec.quantum, spec.budget);
        Self {
            // SAFETY: the task is part of a thread.
            task: unsafe { Task::new(spec.priority) },
            entity: Entity::new(spec.priority, spec.affinity),
            pending_work: AtomicU8::new(0),
            hooks: AtomicU16::new(meter.hooks()),
            is_expedited: AtomicBool::new(false),
            context,
            page_table: owner.page_table,
            process_id: owner.process_id,
            ipc: owner.ipc,
            user: owner.user,
            meter,
            stack: Cell::new(stack),
            ticks: AtomicI64::new(0),
            missed_deadlines: AtomicU64::new(0),
            is_throttled: AtomicBool::new(false),
            placement: SpinLock::new(Placement::new(spec.affinity)).named("placement"),
            id: NEXT_ID.fetch_add(1, SeqCst),
            name: spec.name,
            timeout: Timer::new(|timer, now, irq| {
                // SAFETY: the timer is a field of a thread.
                unsafe { Ref::<Self>::around(timer, offset_of!(Self, timeout)) }
                    .task
                    .expire(time::horizon(now), irq)
            }),
            propagation: Timer::new(|timer, _, irq| {
                // SAFETY: the timer is a field of a thread.
                unsafe { Ref::<Self>::around(timer, offset_of!(Self, propagation)) }
                    .task
                    .propagate(irq)
            }),
            requeueing: Timer::new(|timer, _, irq| {
                // SAFETY: the timer is a field of a thread.
                unsafe { Ref::<Self>::around(timer, offset_of!(Self, requeueing)) }
                    .requeue_timeout(irq)
            }),
            memberships: [const { Member::new() }; Role::COUNT],
            siblings: Cell::new(None),
            kept: Cell::new(None),
            ended: WaitLock::new(Order::Priority, false),
            registry: RBTreeLink::new(),
            float: FloatState::new(),
        }
    }

    /// The thread that a task belongs to.
    pub(crate) fn of(task: &Task) -> &Self {
        // SAFETY: the kernel makes tasks only as part of threads.
        unsafe { Ref::around(task, offset_of!(Self, task)) }
    }

    /// A new counted reference to the thread.
    pub(crate) fn to_ref(&self) -> Ref<Self> {
        // SAFETY: every thread is made inside a `Ref`. A thread holds one to itself from its start until
        // it is reaped, and no queue, group or table lends out a thread beyond that.
        unsafe { Ref::clone_from_raw(self.into()) }
    }

    /// The part of it that waits, and inherits priority.
    pub fn task(&self) -> &Task {
        &self.task
    }

    /// A number that no other thread has had.
    #[inline]
    pub fn id(&self) -> u64 {
        self.id
    }

    /// Its name.
    pub fn name(&self) -> &str {
        info::name(&self.name)
    }

    pub(crate) fn identity(&self) -> Identity {
        Identity { process: self.process_id, id: self.id, name: self.name }
    }

    /// Records in the trace whose thread it is, and its name.
    pub(crate) fn trace_identity(&self) {
        // The records belong together.
        let _irq = IrqGuard::enter();
        Kernel::trace(Kind::Thread, || (self.id, self.process_id));
        for part in self.name.as_chunks().0 {
            Kernel::trace(Kind::Name, || (self.id, u32::from_le_bytes(*part)));
        }
    }

    /// Records in the trace that this CPU now runs it.
    pub(crate) fn trace_running(&self) {
        Kernel::trace(Kind::Switch, || (self.id, self.priority().get().into()));
    }

    /// The priority at which it runs, with what it inherits.
    #[inline]
    pub fn priority(&self) -> Priority {
        self.task.priority()
    }

    /// Changes its own priority, which must not be the idle threads'.
    pub fn set_priority(&self, priority: Priority) -> Result<(), Error> {
        if priority == Priority::IDLE {
            return Err(Error::InvalidArgument);
        }
        let irq = IrqGuard::enter();
        // Without the lock, two callers could leave the scheduler with one's priority and the task with
        // the other's.
        let _placement = self.placement.lock_in(&irq);
        run_queues::set_base(self, priority, &irq);
        self.task.set_base_priority(priority);
        self.review_slices(&irq);
        Ok(())
    }

    /// One of the thread's own timers.
    fn pinned<'a>(&'a self, timer: &'a Timer) -> Pinned<'a> {
        // SAFETY: a thread cancels its timeout after each wait, and its other timers before it ends. It
        // is freed a grace period after its end.
        unsafe { Pinned::new(timer) }
    }

    pub(super) fn timeout(&self) -> Pinned<'_> {
        self.pinned(&self.timeout)
    }

    /// Has a change in the priority of this thread, which is waiting, passed on as deferred work. The work
    /// ranks no lower than the running thread, so a thread that sets a priority sees the whole effect.
    /// The caller keeps the thread from leaving its wait meanwhile.
    pub(crate) fn defer_propagation(&self, urgency: Priority, irq: &IrqGuard) {
        let first = if self.timeout.is_pending() { &self.requeueing } else { &self.propagation };
        self.pinned(first).defer(urgency.max(current().priority()), irq);
    }

    /// Moves the thread's timeout to its new priority, and leaves the propagation to the next step.
    fn requeue_timeout(&self, irq: &IrqGuard) {
        self.timeout.requeue(irq);
        // A thread that has left its wait has nothing to propagate, and may be ending.
        self.task.observe(irq, |_| {
            self.pinned(&self.propagation).defer(self.requeueing.priority(), irq)
        });
    }

    /// The nanoseconds that it has run.
    pub fn cpu_time(&self) -> u64 {
        let _irq = IrqGuard::enter();
        let ticks = self.ticks.load(Relaxed);
        let running = if ticks < 0 { clock::ordered_ticks() } else { 0 };
        time::ticks_to_nanos(running.saturating_add_signed(ticks))
    }

    /// What `ps` shows of it.
    pub fn info(&self) -> ThreadInfo {
        let (activity, _) = run_queues::inspect(self, &IrqGuard::enter());
        let affinity = self.placement.lock_irq().affinity;
        let state = match activity {
            _ if self.has_ended() => ThreadState::Ended,
            Activity::Running => ThreadState::Running,
            Activity::Ready => ThreadState::Ready,
            Activity::Blocked if self.is_throttled.load(Relaxed) => ThreadState::Throttled,
            Activity::Blocked => ThreadState::Blocked,
        };
        ThreadInfo {
            id: self.id,
            cpu_time: self.cpu_time(),
            missed_deadlines: self.missed_deadlines.load(Relaxed),
            affinity: affinity.bits(),
            process: self.process_id,
            cpu: self.entity.cpu().index() as u8,
            priority: self.task.base_priority().get(),
            effective_priority: self.priority().get(),
            state: state as u8,
            name: self.name,
        }
    }
}
