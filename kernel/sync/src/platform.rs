//! What the crate needs from the kernel that it runs in.

use core::ptr::NonNull;
use core::time::Duration;

use crate::sys::smp_atomic::AtomicU32;
use crate::sys::{CPUS, spin_loop};
use crate::{CacheLine, Context, CpuId, CpuSet, Instant, IrqGuard, Level, Priority, Task};
use crate::{check, cpu_slot, rcu, softirq, spin};

/// The CPUs and the scheduler.
///
/// Beside implementing this, a platform calls [`rcu::quiescent`], [`softirq::run_pending`] and
/// [`Task::expire`] where the methods below say so, and gives threads to [`rcu::work`] and
/// [`softirq::work`].
///
/// # Safety
/// Every method must behave as documented, because mutual exclusion and RCU's lifetimes depend on
/// it. In addition:
///
/// - A thread must not leave its CPU while any [`Level`] is disabled, except inside
///   [`park`](Self::park). `park` must refuse to sleep if anything is disabled apart from the guard
///   that it is given.
/// - No method may unwind, whether to refuse a call or because a handler that it runs has panicked.
/// - An NMI handler must not wake a task, wait, raise a softirq or queue an RCU callback.
///
/// With the feature `uniprocessor`, the only CPU must be [`CpuId::BOOT`], and the whole kernel must
/// keep [that feature's promise](crate#one-cpu).
pub unsafe trait Platform: Sized + 'static {
    /// The crate's global state. Every call must return the same value, which no other platform may
    /// use.
    fn shared() -> &'static Shared<Self>;

    /// The CPU that runs the caller.
    fn cpu() -> CpuId;

    /// The CPUs that run threads.
    fn online() -> CpuSet;

    /// The preemption counter of the caller's CPU. An interrupt handler runs with
    /// [`Context::HARDIRQ`] and one [`Level::Interrupts`] in it.
    fn context() -> Context;

    /// Adds one to the depth of `level` on this CPU. It is a compiler fence.
    fn disable(level: Level);

    /// Subtracts one from the depth of `level`, and does the work that the level held back: it
    /// takes pending interrupts, calls [`softirq::run_pending`] and reschedules. An interrupt
    /// handler may postpone that work until it returns. The call is a compiler fence.
    ///
    /// # Safety
    /// The call must undo a [`disable`](Self::disable) by the same thread, and nothing may rely on
    /// that `disable` any more.
    unsafe fn enable(level: Level);

    /// Makes `cpu` call [`rcu::quiescent`] as soon as it is preemptible, even if it is idle. By
    /// then `cpu` must see all that the caller wrote before this call.
    fn request_reschedule(cpu: CpuId);

    /// Whether this CPU would reschedule if it were preemptible.
    fn reschedule_pending() -> bool;

    /// The task of the calling thread. It must stay in place until the thread has ended, an RCU
    /// grace period has passed since, and [`Task::holds_mutex`] is false.
    fn current() -> NonNull<Task<Self>>;

    /// Sleeps until the matching [`unpark`](Self::unpark), or returns at once if that call has been
    /// made already. The caller then sees all that was written before the `unpark`.
    ///
    /// `park` must never return for another reason, not even at the deadline. When `deadline`
    /// passes, the platform calls [`Task::expire`], which unparks the task unless a waker was
    /// first.
    fn park(irq: &mut IrqGuard<Self>, deadline: Instant);

    /// Ends the task's [`park`](Self::park).
    ///
    /// # Safety
    /// The task must be in `park` or certain to enter it, and no other `unpark` may match that
    /// `park`.
    unsafe fn unpark(task: NonNull<Task<Self>>, irq: &IrqGuard<Self>);

    /// Unparks `next` and parks the caller. A scheduler can switch straight from one to the other.
    ///
    /// # Safety
    /// As for [`unpark`](Self::unpark).
    unsafe fn hand_off(next: NonNull<Task<Self>>, irq: &mut IrqGuard<Self>, deadline: Instant) {
        // SAFETY: the caller's promise.
        unsafe { Self::unpark(next, irq) };
        Self::park(irq, deadline);
    }

    /// Tells the scheduler the priority at which `task` is to run from now on. Calls for one task
    /// never overlap. It must not block or wake anything.
    ///
    /// # Safety
    /// Only the methods of [`Task`] may call this, with the lock of `task` held.
    unsafe fn set_priority(task: &Task<Self>, priority: Priority, irq: &IrqGuard<Self>);

    /// Lets the platform take over the next step of priority inheritance along a chain of owners,
    /// so that a chain of any length is followed preemptibly. `task` is waiting, and its priority
    /// has just changed.
    ///
    /// A platform that returns `true` must call [`Task::propagate`] soon, and before this CPU runs
    /// anything of priority `urgency` or lower.
    ///
    /// If the platform returns `false`, the chain is followed at once, with preemption off. The
    /// task's lock is held during this call, which must not block or wake anything.
    fn defer_propagation(task: &Task<Self>, urgency: Priority, irq: &IrqGuard<Self>) -> bool {
        let _ = (task, urgency, irq);
        false
    }

    /// The monotonic clock.
    fn now() -> Instant;

    /// Called by a thread whose wait has timed out. A platform may call [`Task::expire`] a little
    /// early, to make up for the time that a wake-up takes. It must then delay here until
    /// `deadline` has passed.
    fn wait_out(deadline: Instant, irq: &mut IrqGuard<Self>) {
        let _ = (deadline, irq);
    }

    /// One step of a loop that waits for another CPU.
    #[inline]
    fn relax() {
        spin_loop();
    }

    /// How many times a CPU polls a spinlock before it calls [`halt_while`](Self::halt_while).
    fn spin_limit() -> u32 {
        u32::MAX
    }

    /// Halts this CPU if `word` holds `value`, until another CPU changes the word and calls
    /// [`kick`](Self::kick) for it. The call may return early. It must not run handlers that the
    /// caller has disabled.
    fn halt_while(word: &AtomicU32, value: u32) {
        let _ = (word, value);
        Self::relax();
    }

    /// Resumes the CPUs that have halted on `word`, and returns whether there were any. The word
    /// has just changed and may have been freed since, so only its address may be used.
    fn kick(word: *const AtomicU32) -> bool {
        let _ = word;
        false
    }

    /// Reports, for tracing, that the caller found the spinlock at `address` held. It must take no
    /// lock.
    fn contended(address: usize) {
        let _ = address;
    }

    /// How long a grace period may last before [`rcu_stalled`](Self::rcu_stalled) is called.
    fn rcu_stall_timeout() -> Duration {
        Duration::from_secs(10)
    }

    /// Reports the CPUs that hold up a grace period.
    fn rcu_stalled(cpus: CpuSet) {
        let _ = cpus;
    }
}

/// The state that the crate keeps for one [`Platform`], which declares it as a static.
pub struct Shared<P: Platform> {
    cpus: [CacheLine<Local<P>>; CPUS],
    pub(crate) rcu: rcu::State<P>,
}

/// One CPU's part of [`Shared`].
pub(crate) struct Local<P: Platform> {
    pub nodes: spin::Nodes,
    pub softirqs: softirq::Queue<P>,
    #[cfg_attr(not(feature = "checking"), expect(dead_code))]
    pub held: check::Held,
}

// SAFETY: the cells in `softirqs` and `held` are touched only by their CPU, with interrupts off.
unsafe impl<P: Platform> Sync for Local<P> {}

impl<P: Platform> Local<P> {
    const_fn! {
        fn new() -> Self {
            Self { nodes: spin::Nodes::new(), softirqs: softirq::Queue::new(), held: check::Held::new() }
        }
    }

    #[inline]
    pub fn of(cpu: CpuId) -> &'static Self {
        &P::shared().cpus[cpu_slot(cpu)].0
    }

    /// The caller must be unable to migrate.
    #[inline]
    pub fn here() -> &'static Self {
        Self::of(P::cpu())
    }
}

impl<P: Platform> Shared<P> {
    const_fn! {
        /// The state at boot.
        pub fn new() -> Self {
            Self { cpus: array![CacheLine(Local::new()); CPUS], rcu: rcu::State::new() }
        }
    }
}

impl<P: Platform> Default for Shared<P> {
    fn default() -> Self {
        Self::new()
    }
}
