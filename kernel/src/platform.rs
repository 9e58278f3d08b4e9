//! Implements the calls from lower layers to higher ones: those of `pawl-sync`, and the kernel's own [`Upcalls`].

use core::fmt;
use core::ptr::NonNull;
use core::sync::atomic::AtomicU32;
use core::time::Duration;

use pawl_abi::trace::Kind;
use pawl_abi::{CpuId, CpuSet, Instant, Priority};
use pawl_sync::{Context, Level, Platform, Shared};

use crate::base::{cmdline, cpus};
use crate::diag::{probe, trace};
use crate::sched::{self, Parked, Thread};
use crate::sync::{IrqGuard, Kernel, Task};
use crate::upcall::{Identity, Probe, Upcalls};
use crate::{arch, boot, ipc, irq, object, preempt, smp, time};

static SHARED: Shared<Kernel> = Shared::new();

// SAFETY: `preempt` maintains the counter, and `sched` switches threads only when the counter allows it.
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
        cpus::online()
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
        // SAFETY: the caller's promise, and every task is the first field of a thread.
        sched::unpark(unsafe { Parked::new(task.cast().as_ref()) }, irq);
    }

    #[inline(always)]
    unsafe fn hand_off(next: NonNull<Task>, irq: &mut IrqGuard, deadline: Instant) {
        // SAFETY: as in `unpark`.
        sched::hand_off(unsafe { Parked::new(next.cast().as_ref()) }, irq, deadline);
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

    #[inline(always)]
    fn relax() {
        arch::cpu::relax();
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
        probe::stop_clock();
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

impl Upcalls for Kernel {
    type IpcState = ipc::IpcState;
    type ProcessState = object::UserThread;
    type Capability = object::Capability;

    #[inline(always)]
    fn reschedule(irq: &mut IrqGuard) {
        sched::reschedule(irq);
    }

    fn running_thread() -> Identity {
        sched::current().identity()
    }

    fn may_go_on() -> bool {
        sched::throttle_if_due();
        !sched::current().task().is_interrupted()
    }

    fn steer(irq: &IrqGuard) {
        irq::steer(irq);
    }

    #[inline(always)]
    fn steer_after_switch(irq: &IrqGuard) {
        irq::steer_after_switch(irq);
    }

    #[inline(always)]
    fn trace(kind: Kind, describe: impl FnOnce() -> (u64, u32)) {
        trace::record(kind, describe);
    }

    #[inline(always)]
    fn probe(event: Probe) {
        match event {
            Probe::Raised(amount) => probe::changed(amount, true),
            Probe::Lowering(amount) => probe::changed(amount, false),
            Probe::Step => probe::preemption_point(),
        }
    }

    fn refuse(cause: fmt::Arguments) -> ! {
        boot::refuse(cause)
    }
}
