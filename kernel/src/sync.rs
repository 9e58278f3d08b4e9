//! The kernel as a platform for `pawl-sync`, and the primitives under the names that it uses.

use core::ptr::NonNull;
use core::sync::atomic::AtomicU32;
use core::time::Duration;

use pawl_abi::trace::Kind;
use pawl_abi::{CpuId, CpuSet, Instant, Priority};
use pawl_sync::spin::Queued;
use pawl_sync::{Context, Level, Platform, Shared};
pub use pawl_sync::{Order, Wait, WaitError};

use crate::sched::{self, Thread, preempt};
use crate::{arch, cmdline, smp, time, trace};

/// The platform.
pub enum Kernel {}

macro_rules! aliases {
    ($($name:ident $(<$($parameter:ident $(= $default:ty)?),*>)? = $($path:ident)::+;)*) => {$(
        #[doc = concat!("`pawl_sync`'s `", stringify!($name), "`, on this kernel.")]
        pub type $name $(<$($parameter $(= $default)?),*>)? = pawl_sync::$($path)::+<Kernel $($(, $parameter)*)?>;
    )*};
}

aliases! {
    PreemptGuard = PreemptGuard;
    SoftirqGuard = SoftirqGuard;
    IrqGuard = IrqGuard;
    PerCpu<T> = PerCpu;
    Softirq = Softirq;
    Tasklet = Tasklet;
    SpinLock<T, A = Queued> = SpinLock;
    RwSpinLock<T> = RwSpinLock;
    Mutex<T> = Mutex;
    RwSemaphore<T> = RwSemaphore;
    Semaphore = Semaphore;
    Completion = Completion;
    Condvar = Condvar;
    WaitQueue = WaitQueue;
    RcuCell<T> = rcu::RcuCell;
    RcuList<T> = rcu::RcuList;
    Task = Task;
    WaitLock<T> = wait::WaitLock;
    Wakeup = wait::Wakeup;
}

/// `pawl_sync`'s `SeqLock`, on this kernel.
pub type SeqLock<const N: usize> = pawl_sync::SeqLock<Kernel, N>;

static SHARED: Shared<Kernel> = Shared::new();

// SAFETY: `preempt` keeps the counter, and `sched` switches threads only where that allows it.
unsafe impl Platform for Kernel {
    #[inline(always)]
    fn shared() -> &'static Shared<Self> {
        &SHARED
    }

    #[inline(always)]
    fn cpu() -> CpuId {
        arch::cpu::id()
    }

    #[inline]
    fn online() -> CpuSet {
        smp::online()
    }

    #[inline(always)]
    fn context() -> Context {
        preempt::context()
    }

    #[inline(always)]
    fn disable(level: Level) {
        preempt::disable(level);
    }

    #[inline(always)]
    unsafe fn enable(level: Level) {
        // SAFETY: the caller's promise.
        unsafe { preempt::enable(level) };
    }

    fn request_reschedule(cpu: CpuId) {
        preempt::request_reschedule(cpu, &IrqGuard::enter());
    }

    #[inline]
    fn reschedule_pending() -> bool {
        preempt::reschedule_pending()
    }

    #[inline(always)]
    fn current() -> NonNull<Task> {
        sched::current().as_ptr().cast()
    }

    #[inline(always)]
    fn park(irq: &mut IrqGuard, deadline: Instant) {
        sched::park(irq, deadline);
    }

    #[inline(always)]
    unsafe fn unpark(task: NonNull<Task>, irq: &IrqGuard) {
        // SAFETY: the caller's promise, and every task is the start of a thread.
        unsafe { sched::unpark(task.cast(), irq) };
    }

    #[inline(always)]
    unsafe fn hand_off(next: NonNull<Task>, irq: &mut IrqGuard, deadline: Instant) {
        // SAFETY: as in `unpark`.
        unsafe { sched::hand_off(next.cast(), irq, deadline) };
    }

    #[inline]
    unsafe fn set_priority(task: &Task, priority: Priority, irq: &IrqGuard) {
        sched::set_priority(Thread::of(task), priority, irq);
    }

    fn defer_propagation(task: &Task, urgency: Priority, irq: &IrqGuard) -> bool {
        Thread::of(task).defer_propagation(urgency, irq);
        true
    }

    #[inline]
    fn now() -> Instant {
        time::now()
    }

    #[inline(always)]
    fn wait_out(deadline: Instant, irq: &mut IrqGuard) {
        time::wait_out(deadline, irq);
    }

    fn spin_limit() -> u32 {
        arch::cpu::spin_limit()
    }

    fn halt_while(word: &AtomicU32, value: u32) {
        smp::halt_while(word, value);
    }

    fn kick(word: *const AtomicU32) -> bool {
        smp::kick(word)
    }

    fn contended(address: usize) {
        trace::record(Kind::Contention, || (address as u64, 0));
        crate::latency::stop_clock();
    }

    fn rcu_stall_timeout() -> Duration {
        static MILLISECONDS: spin::Once<u32> = spin::Once::new();
        let from_cmdline = || cmdline::number("rcu_stall").unwrap_or(10_000).max(1);
        Duration::from_millis((*MILLISECONDS.call_once(from_cmdline)).into())
    }

    fn rcu_stalled(cpus: CpuSet) {
        log::warn!("RCU stall: cpu {cpus} has not been preemptible");
    }
}
