//! The thread.

use core::cell::Cell;
use core::mem::offset_of;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use intrusive_collections::RBTreeLink;
use pawl_abi::info::{self, ThreadInfo, ThreadState};
use pawl_abi::{CpuSet, Error, Priority};
use pawl_sched::{Activity, Entity};
use pawl_sync::atomic::{AtomicBool, AtomicI64, AtomicU8, AtomicU16, AtomicU64};

use super::group::{Member, Role};
use super::meter::Meter;
use super::{Spec, preempt, switch};
use crate::arch::context::{Context, FloatState};
use crate::arch::paging::PageTable;
use crate::arch::{clock, cpu};
use crate::mm::Ref;
use crate::mm::stack::KernelStack;
use crate::object::UserThread;
use crate::smp;
use crate::sync::{IrqGuard, Order, SpinLock, Task, Wait, WaitError, WaitLock};
use crate::time::{self, Timer};

// What a thread must attend to before it runs user code.
const KILLED: u8 = 1;
pub(super) const OVER_BUDGET: u8 = 2;

/// A kernel thread, which may also run a process's code.
#[repr(C)]
pub struct Thread {
    /// First, so that a pointer to it is a pointer to the thread.
    task: Task,
    pub(super) entity: Entity,
    /// What the layers above keep for it.
    pub(crate) user: UserThread,
    pub(super) attention: AtomicU8,
    /// Its [`Hooks`](super::Hooks). A switch reads them `Relaxed`: another CPU that sets one asks for
    /// a reschedule afterwards.
    pub(super) hooks: AtomicU16,
    /// See [`expedite`](Self::expedite).
    pub(super) is_expedited: AtomicBool,

    // Only the CPU that runs or switches to the thread touches these.
    pub(super) context: Context,
    pub(super) page_table: Option<PageTable>,
    pub(super) meter: Meter,

    // Statistics. `Relaxed`: they pair with nothing.
    /// The ticks that it has run. While it runs, the tick count at its start is taken off, which
    /// makes the value negative.
    pub(super) ticks: AtomicI64,
    pub(super) missed_deadlines: AtomicU64,
    pub(super) is_throttled: AtomicBool,

    placement: SpinLock<Placement>,
    id: u64,
    name: [u8; 16],
    pub(super) timeout: Timer,
    /// Deferred work, for when its priority changes while it waits. The first passes that on to the
    /// owner of the queue, and the second to `timeout`.
    propagation: Timer,
    refiling: Timer,
    pub(super) memberships: [Member; Role::COUNT],
    /// Whether it has ended, and those who wait for that.
    ended: WaitLock<bool>,
    /// Only its reaper touches this.
    pub(super) stack: Cell<Option<KernelStack>>,
    /// Guarded by the registry's lock.
    pub(super) registry: RBTreeLink,
    pub(super) float: FloatState,
}

struct Placement {
    affinity: CpuSet,
    /// How deep it is in [`roaming`].
    roaming: u32,
    /// The CPUs that it may use besides, while it is expedited.
    lent: CpuSet,
}

// SAFETY: the groups of fields say who may touch the cells.
unsafe impl Sync for Thread {}
// SAFETY: as above.
unsafe impl Send for Thread {}

/// The calling thread. It cannot leave that thread, which keeps it alive.
#[derive(Clone, Copy)]
pub struct Current(NonNull<Thread>);

/// The calling thread.
#[inline(always)]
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
    #[inline(always)]
    pub fn as_ptr(self) -> NonNull<Thread> {
        self.0
    }
}

impl core::ops::Deref for Current {
    type Target = Thread;
    #[inline(always)]
    fn deref(&self) -> &Thread {
        // SAFETY: a thread outlives its own execution.
        unsafe { self.0.as_ref() }
    }
}

impl Thread {
    pub(super) fn new(
        spec: Spec,
        user: UserThread,
        context: Context,
        stack: Option<KernelStack>,
    ) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let meter = Meter::new(spec.quantum, spec.budget);
        Self {
            // SAFETY: the task is part of a thread.
            task: unsafe { Task::new(spec.priority) },
            entity: Entity::new(spec.priority, spec.affinity),
            attention: AtomicU8::new(0),
            hooks: AtomicU16::new(meter.hooks()),
            is_expedited: AtomicBool::new(false),
            context,
            page_table: user.page_table(),
            user,
            meter,
            stack: Cell::new(stack),
            ticks: AtomicI64::new(0),
            missed_deadlines: AtomicU64::new(0),
            is_throttled: AtomicBool::new(false),
            placement: SpinLock::new(Placement {
                affinity: spec.affinity,
                roaming: 0,
                lent: CpuSet::EMPTY,
            })
            .named("placement"),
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
            refiling: Timer::new(|timer, _, irq| {
                // SAFETY: the timer is a field of a thread.
                unsafe { Ref::<Self>::around(timer, offset_of!(Self, refiling)) }
                    .timeout
                    .refile(irq);
            }),
            memberships: [const { Member::new() }; Role::COUNT],
            ended: WaitLock::new(Order::Priority, false),
            registry: RBTreeLink::new(),
            float: FloatState::new(),
        }
    }

    /// The thread that a task belongs to.
    #[inline(always)]
    pub(crate) fn of(task: &Task) -> &Self {
        // SAFETY: the kernel makes tasks only as part of threads.
        unsafe { Ref::around(task, offset_of!(Self, task)) }
    }

    /// The part of it that waits, and inherits priority.
    #[inline(always)]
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
        // Keeps two callers from leaving the scheduler with one base, and the task with another.
        let _placement = self.placement.lock_in(&irq);
        switch::set_base(self, priority, &irq);
        self.task.set_base_priority(priority);
        self.review_slices(&irq);
        Ok(())
    }

    /// Has the change in the priority of this thread, which waits, passed on as deferred work. That
    /// ranks no lower than the running thread, which so sees the effect of its own change.
    pub(crate) fn defer_propagation(&self, urgency: Priority, irq: &IrqGuard) {
        let urgency = urgency.max(current().priority());
        // SAFETY: the thread cannot leave its wait meanwhile, and cancels both before it ends.
        unsafe {
            self.propagation.defer(urgency, irq);
            if self.timeout.is_pending() {
                self.refiling.defer(urgency, irq);
            }
        }
    }

    /// Changes the CPUs that it may use.
    pub fn set_affinity(&self, cpus: CpuSet) -> Result<(), Error> {
        check_online(cpus)?;
        self.place(&|placement| placement.affinity = cpus);
        Ok(())
    }

    fn place(&self, change: &dyn Fn(&mut Placement)) {
        let irq = IrqGuard::enter();
        let mut placement = self.placement.lock_in(&irq);
        change(&mut placement);
        let own = if placement.roaming > 0 { smp::online() } else { placement.affinity };
        switch::set_affinity(self, own | placement.lent, &irq);
        self.timeout.set_movable((own | placement.lent).has_several());
        drop(placement);
        drop(irq);
        self.timeout.refile(&IrqGuard::enter());
    }

    /// Helps it out of a short critical section that others wait for, until it calls
    /// [`relax`](Self::relax): it may overdraw its budget a little, and use `cpus` besides its own.
    /// Returns whether it was throttled.
    pub(crate) fn expedite(&self, cpus: CpuSet, irq: &mut IrqGuard) -> bool {
        if self.is_expedited.swap(true, SeqCst) {
            return false;
        }
        if cpus.has_several() {
            self.place(&|placement| placement.lent = cpus);
        }
        self.meter.budget.as_ref().is_some_and(|budget| budget.admit(self, irq))
    }

    /// Ends [`expedite`](Self::expedite). It must be the calling thread.
    pub(crate) fn relax(&self, irq: &IrqGuard) {
        if !self.is_expedited.swap(false, SeqCst) {
            return;
        }
        if smp::online().has_several() {
            self.place(&|placement| placement.lent = CpuSet::EMPTY);
        }
        if self.meter.budget.is_some() {
            self.restart_meter(irq);
        }
    }

    /// Ends its interruptible waits, and keeps it from running user code again. A thread that stays in
    /// the kernel is to return when it finds itself [killed](Self::is_killed).
    pub fn kill(&self) {
        self.bar_from_user_mode();
        self.inherit_from_joiners();
        self.task.interrupt();
        // Should it move on from that CPU, it passes the check on its way back to user mode.
        preempt::request_reschedule(self.entity.cpu(), &IrqGuard::enter());
    }

    /// The part of a kill that no other thread can notice.
    pub(crate) fn bar_from_user_mode(&self) {
        self.attention.fetch_or(KILLED, SeqCst);
    }

    /// Whether it has been killed.
    pub fn is_killed(&self) -> bool {
        self.attention.load(SeqCst) & KILLED != 0
    }

    #[inline(always)]
    pub(crate) fn needs_attention(&self) -> bool {
        self.attention.load(SeqCst) != 0
    }

    /// Waits until it has ended. It inherits from the caller once it has been killed or is exiting.
    pub fn join(&self, wait: Wait) -> Result<(), WaitError> {
        pawl_sync::might_sleep::<crate::sync::Kernel>();
        let mut irq = IrqGuard::enter();
        let has_ended = self.ended.lock(&mut irq);
        if *has_ended {
            return Ok(());
        }
        has_ended.wait(wait, 0)?;
        // The thread wakes only the highest joiner, and each wakes the next.
        irq.pause();
        self.wake_a_joiner(&mut irq);
        Ok(())
    }

    /// From now on, joining it lends it the joiner's priority.
    pub(super) fn inherit_from_joiners(&self) {
        let mut irq = IrqGuard::enter();
        let mut has_ended = self.ended.lock(&mut irq);
        if !*has_ended {
            // SAFETY: the task lasts as long as the queue.
            unsafe { has_ended.set_owner(Some(self.task().into())) };
        }
    }

    /// The calling thread's last step.
    pub(super) fn mark_ended(&self, irq: &mut IrqGuard) {
        self.propagation.cancel(irq);
        self.refiling.cancel(irq);
        self.wake_a_joiner(irq);
    }

    fn wake_a_joiner(&self, irq: &mut IrqGuard) {
        let mut has_ended = self.ended.lock(irq);
        *has_ended = true;
        let joiner = has_ended.take_first();
        // SAFETY: there is no task to keep.
        unsafe { has_ended.set_owner(None) };
        drop(has_ended);
        joiner.into_iter().for_each(|joiner| joiner.wake(irq));
    }

    pub(super) fn has_ended(&self) -> bool {
        *self.ended.lock(&mut IrqGuard::enter())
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
        let (activity, _) = switch::inspect(self, &IrqGuard::enter());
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
            process: self.user.process_id,
            cpu: self.entity.cpu().index() as u8,
            priority: self.task.base_priority().get(),
            effective_priority: self.priority().get(),
            state: state as u8,
            name: self.name,
        }
    }
}

/// Lets the calling thread use every CPU for the time of `work`.
///
/// It is for the rare work that sleeps with a lock of the whole machine held. Priority inheritance
/// cannot help a holder that is pinned behind a still higher thread, and all others would wait for it.
pub fn roaming<R>(work: impl FnOnce() -> R) -> R {
    if !smp::online().has_several() {
        return work();
    }
    current().place(&|placement| placement.roaming += 1);
    let result = work();
    current().place(&|placement| placement.roaming -= 1);
    result
}

pub(super) fn check_online(cpus: CpuSet) -> Result<(), Error> {
    if !cpus.is_empty() && smp::online().covers(cpus) { Ok(()) } else { Err(Error::NoSuchCpu) }
}
