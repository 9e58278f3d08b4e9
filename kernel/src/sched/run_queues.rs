//! The machine's run queues, which `pawl-sched` keeps, and what that crate needs of the kernel.

use core::mem::offset_of;
use core::ptr::NonNull;

use pawl_abi::{CpuId, CpuSet, Priority};
use pawl_sched::{Activity, Entity, Machine, RunQueue, Scheduler};
use pawl_sync::{CPUS, NoPreemption, per_cpu};

use super::switch::is_steering;
use super::timer::interrupt;
use super::{Thread, Timer, current};
use crate::preempt;
use crate::sync::{IrqGuard, Kernel, PerCpu, SpinLock};
use crate::upcall::Upcalls;

pub(super) static SCHEDULER: Scheduler<SpinLock<()>> =
    Scheduler::new([const { RunQueue::new(SpinLock::new(()).named("run queue")) }; CPUS]);

/// Each goes on with an unfinished search for a thread that its CPU can pull.
static PULLS: PerCpu<Timer> = per_cpu!(Timer::new(|timer, _, irq| {
    let cpus = PULLS.iter().filter(|&(_, pull)| core::ptr::eq(pull, timer));
    cpus.for_each(|(cpu, _)| SCHEDULER.resume_pull(Here(irq), cpu));
}));

#[derive(Clone, Copy)]
pub(super) struct Here<'a>(pub &'a IrqGuard);

// SAFETY: the guard keeps the caller on its CPU.
unsafe impl Machine for Here<'_> {
    type Lock = SpinLock<()>;

    #[inline(always)]
    fn cpu(self) -> CpuId {
        self.0.cpu()
    }

    #[inline(always)]
    fn lock(self, lock: &Self::Lock) {
        core::mem::forget(lock.lock_in(self.0));
    }

    #[inline(always)]
    unsafe fn unlock(self, lock: &Self::Lock) {
        // SAFETY: `lock` forgot the guard.
        unsafe { lock.force_unlock() };
    }

    #[inline(always)]
    fn request_reschedule(self, cpu: CpuId) {
        preempt::request_reschedule(cpu, self.0);
    }

    #[inline(always)]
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
        // The interrupt sets the watermark anew. Until then, one is enough.
        SCHEDULER.clear_watermark(cpu);
        interrupt::interrupt_now(cpu);
    }

    fn defer_pull(self, cpu: CpuId, urgency: Priority) {
        // SAFETY: the timer is a static.
        unsafe { PULLS.of(cpu).defer(urgency, self.0) };
    }
}

#[inline(always)]
pub(super) fn entity_of(thread: NonNull<Thread>) -> NonNull<Entity> {
    // SAFETY: the field lies within the thread.
    unsafe { thread.byte_add(offset_of!(Thread, entity)) }.cast()
}

pub fn set_priority(thread: &Thread, priority: Priority, irq: &IrqGuard) {
    thread.timeout.set_priority(priority);
    SCHEDULER.set_priority(Here(irq), &thread.entity, priority);
    // At once, and not only when the thread's own CPU has taken its IPI. The caller's own change waits
    // for the reschedule: a server that replies drops its priority just before its client takes over.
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

#[inline(always)]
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
