//! The thread.

use core::cell::Cell;
use core::mem::offset_of;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicI64, AtomicU8, AtomicU64};

use intrusive_collections::RBTreeLink;
use pawl_abi::info::{self, ThreadInfo, ThreadState};
use pawl_abi::{CpuSet, Error, Priority};
use pawl_sched::{Activity, Entity};
use pawl_sync::rcu::Callback;

use super::allowance::Allowance;
use super::{Spec, preempt, switch};
use crate::arch::context::{Context, FloatState};
use crate::arch::paging::PageTable;
use crate::arch::{clock, cpu};
use crate::mm::Ref;
use crate::mm::stack::KernelStack;
use crate::object::UserThread;
use crate::smp;
use crate::sync::{Completion, IrqGuard, SpinLock, Task, Wait, WaitError};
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

    // Only the CPU that runs or switches to the thread touches these.
    pub(super) hooks: Cell<u8>,
    pub(super) context: Context,
    pub(super) page_table: Option<PageTable>,
    pub(super) allowance: Allowance,
    pub(super) stack: Cell<Option<KernelStack>>,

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
    pub(super) ended: Completion,
    /// Guarded by the registry's lock.
    pub(super) registry: RBTreeLink,
    pub(super) reaper: Callback,
    pub(super) float: FloatState,
}

struct Placement {
    affinity: CpuSet,
    /// How deep it is in [`roaming`].
    roaming: u32,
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
        let allowance = Allowance::new(spec.quantum, spec.budget);
        Self {
            // SAFETY: the task is part of a thread.
            task: unsafe { Task::new(spec.priority) },
            entity: Entity::new(spec.priority, spec.affinity),
            attention: AtomicU8::new(0),
            hooks: Cell::new(if allowance.is_limited() { switch::Hooks::ALLOWANCE } else { 0 }),
            context,
            page_table: user.page_table(),
            user,
            allowance,
            stack: Cell::new(stack),
            ticks: AtomicI64::new(0),
            missed_deadlines: AtomicU64::new(0),
            is_throttled: AtomicBool::new(false),
            placement: SpinLock::new(Placement { affinity: spec.affinity, roaming: 0 })
                .named("placement"),
            id: NEXT_ID.fetch_add(1, SeqCst),
            name: spec.name,
            timeout: Timer::new(|timer, now, irq| {
                // SAFETY: the timer is a field of a thread.
                unsafe { Ref::<Self>::around(timer, offset_of!(Self, timeout)) }
                    .task
                    .expire(now, irq)
            }),
            ended: Completion::new(),
            registry: RBTreeLink::new(),
            reaper: Callback::new(),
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
        self.task.set_base_priority(priority);
        Ok(())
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
        switch::set_affinity(
            self,
            if placement.roaming > 0 { smp::online() } else { placement.affinity },
            &irq,
        );
    }

    /// Ends its interruptible waits, and keeps it from running user code again. A thread that stays in
    /// the kernel is to return when it finds itself [killed](Self::is_killed).
    pub fn kill(&self) {
        self.bar_from_user_mode();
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

    /// Waits until it has ended. An RCU barrier after that frees its stack.
    pub fn join(&self, wait: Wait) -> Result<(), WaitError> {
        self.ended.wait_with(wait)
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
            _ if self.ended.is_done() => ThreadState::Ended,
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
    current().place(&|placement| placement.roaming += 1);
    let result = work();
    current().place(&|placement| placement.roaming -= 1);
    result
}

pub(super) fn check_online(cpus: CpuSet) -> Result<(), Error> {
    if !cpus.is_empty() && smp::online().covers(cpus) { Ok(()) } else { Err(Error::NoSuchCpu) }
}
