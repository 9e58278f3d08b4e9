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
/// Every method must do what it says: the locks' exclusion and the lifetimes of RCU rest on it. A
/// thread must not leave its CPU while any [`Level`] is disabled, except inside [`park`](Self::park),
/// which must refuse to sleep if anything but its own guard is in force. No method may unwind, not
/// even to refuse, or out of a handler that it runs. An NMI handler must not wake, wait, raise a
/// softirq or queue a callback.
///
/// With the feature `uniprocessor`, the only CPU must be [`CpuId::BOOT`], and the whole kernel must
/// keep [that feature's promise](crate#one-cpu).
pub unsafe trait Platform: Sized + 'static {
    /// The crate's own state: always the same one, and used by no other platform.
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

    /// Takes one from the depth of `level`, and does what was held back: takes interrupts, calls
    /// [`softirq::run_pending`], reschedules. It is a compiler fence. In an interrupt handler it may
    /// hold all that back until the handler returns.
    ///
    /// # Safety
    /// It must undo a [`disable`](Self::disable) of the same thread, on which nothing relies any more.
    unsafe fn enable(level: Level);

    /// Makes `cpu` call [`rcu::quiescent`] as soon as it is preemptible, also if it is idle. What
    /// the caller wrote before is visible to it by then.
    fn request_reschedule(cpu: CpuId);

    /// Whether this CPU would reschedule if it were preemptible.
    fn reschedule_pending() -> bool;

    /// The task of the calling thread. It must stay in place until the thread has ended, an RCU
    /// grace period has passed since, and [`Task::holds_mutex`] is false.
    fn current() -> NonNull<Task<Self>>;

    /// Sleeps until the one matching [`unpark`](Self::unpark), which may have come already, and
    /// acquires what that released. It never returns for another reason: when `deadline` passes,
    /// the platform calls [`Task::expire`], which may unpark the task.
    fn park(irq: &mut IrqGuard<Self>, deadline: Instant);

    /// Ends the task's [`park`](Self::park).
    ///
    /// # Safety
    /// The task must be in `park` or bound to enter it, and this must be the only call to match it.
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
    /// Only the task itself may call this, under its own lock.
    unsafe fn set_priority(task: &Task<Self>, priority: Priority, irq: &IrqGuard<Self>);

    /// Offers the platform the next step along a chain of owners: `task` waits, and its priority has
    /// changed. A platform that accepts calls [`Task::propagate`] soon, before anything of priority
    /// `urgency` or less runs on this CPU. A chain of any length is then followed preemptibly.
    ///
    /// If it declines, the chain is followed at once, with preemption off. The task's lock is held,
    /// so it must not block or wake anything.
    fn defer_propagation(task: &Task<Self>, urgency: Priority, irq: &IrqGuard<Self>) -> bool {
        let _ = (task, urgency, irq);
        false
    }

    /// The monotonic clock.
    fn now() -> Instant;

    /// Called by a thread whose wait has timed out. A platform that calls [`Task::expire`] a little
    /// early, to make up for the time that waking takes, returns from here once `deadline` has passed.
    fn wait_out(deadline: Instant, irq: &mut IrqGuard<Self>) {
        let _ = (deadline, irq);
    }

    /// How often a CPU polls a spinlock before it calls [`halt_while`](Self::halt_while).
    fn spin_limit() -> u32 {
        u32::MAX
    }

    /// Stops this CPU if `word` holds `value`, until a [`kick`](Self::kick) for that word that
    /// follows a change of it. It may return early, and must not run handlers that are disabled.
    fn halt_while(word: &AtomicU32, value: u32) {
        let _ = (word, value);
        spin_loop();
    }

    /// Resumes the CPUs that halt on `word`, which has just changed and may be freed already.
    /// Returns whether there were any.
    fn kick(word: *const AtomicU32) -> bool {
        let _ = word;
        false
    }

    /// Notes that the caller found the spinlock at `address` held. It must take no lock.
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
