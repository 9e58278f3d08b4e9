//! The machine's run queues, which `pawl-sched` keeps, and what that crate needs of the kernel.

use pawl_abi::{CpuId, CpuSet, Priority};
use pawl_sched::{Activity, Machine, RunQueue, Scheduler};
use pawl_sync::{CPUS, NoPreemption, per_cpu};

use super::switch::is_steering;
use super::timer::{Pinned, interrupt};
use super::{Thread, Timer, current};
use crate::preempt;
use crate::sync::{IrqGuard, Kernel, PerCpu, SpinLock};
use crate::upcall::Upcalls;

pub(super) static SCHEDULER: Scheduler<SpinLock<()>> =
    Scheduler::new([const { RunQueue::new(SpinLock::new(()).named("run queue")) }; CPUS]);

/// Deferred work for each CPU, which goes on with its unfinished search for a thread to pull.
static PULLS: PerCpu<Timer> = per_cpu!(Timer::new(|timer, _, irq| {
    let cpus = PULLS.iter().filter(|&(_, pull)| core::ptr::eq(pull, timer));
    cpus.for_each(|(cpu, _)| SCHEDULER.resume_pull(Here(irq), cpu));
}));

/// The calling CPU, as `pawl-sched` sees it.
#[derive(Clone, Copy)]
pub(super) struct Here<'a>(pub &'a IrqGuard);

// SAFETY: the guard keeps the caller on its CPU.
unsafe impl Machine for Here<'_> {
    type Lock = SpinLock<()>;

    fn cpu(self) -> CpuId {
        self.0.cpu()
    }

    fn lock(self, lock: &Self::Lock) {
        core::mem::forget(lock.lock_in(self.0));
    }

    unsafe fn unlock(self, lock: &Self::Lock) {
        // SAFETY: `lock` forgot the guard.
        unsafe { lock.force_unlock() };
    }

    fn request_reschedule(self, cpu: CpuId) {
        preempt::request_reschedule(cpu, self.0);
    }

    fn reschedule_here(self) {
        preempt::request_reschedule_here();
    }

    #[inline(always)]
    fn running_priority_changed(self, cpu: CpuId) {
        if is_steering() {
            self.request_reschedule(cpu);
        }
    }

    fn level_fell(self, cpu: CpuId) {
        // The interrupt will set a new watermark. Until then, further falls need no further interrupts.
        SCHEDULER.clear_watermark(cpu);
        interrupt::interrupt_now(cpu);
    }

    fn defer_pull(self, cpu: CpuId, urgency: Priority) {
        Pinned::from(PULLS.of(cpu)).defer(urgency, self.0);
    }
}

pub fn set_priority(thread: &Thread, priority: Priority, irq: &IrqGuard) {
    thread.timeout.set_priority(priority);
    SCHEDULER.set_priority(Here(irq), &thread.entity, priority);
    // Interrupt routes follow another thread's change at once, without waiting for its CPU to take the
    // IPI. The caller's own change waits for the reschedule, because a server that replies drops its
    // priority only just before its client takes over.
    if is_steering() && !core::ptr::eq(thread, &*current()) {
        Kernel::steer(irq);
    }
}

pub(super) fn set_base(thread: &Thread, priority: Priority, irq: &IrqGuard) {
    SCHEDULER.set_base(Here(irq), &thread.entity, priority);
}

/// Has `cpu` look at its timers when its level falls below `level`.
pub fn raise_watermark(cpu: CpuId, level: Priority) {
    SCHEDULER.raise_watermark(cpu, level);
}

pub fn clear_watermark(cpu: CpuId) {
    SCHEDULER.clear_watermark(cpu);
}

pub(super) fn set_affinity(thread: &Thread, cpus: CpuSet, irq: &IrqGuard) {
    SCHEDULER.set_affinity(Here(irq), &thread.entity, cpus);
}

pub(super) fn inspect(thread: &Thread, irq: &IrqGuard) -> (Activity, CpuSet) {
    SCHEDULER.inspect(Here(irq), &thread.entity)
}

/// The priority of the thread that `cpu` runs, or is about to.
#[inline]
pub fn level(cpu: CpuId) -> Priority {
    SCHEDULER.level(cpu)
}

/// Which of `cpus` runs the lowest priority. Among equals it is `favourite`.
pub fn lowest(cpus: CpuSet, favourite: CpuId) -> Option<CpuId> {
    SCHEDULER.lowest(cpus, favourite).map(|(cpu, _)| cpu)
}
