//! The timer interrupt, and what each CPU's hardware timer is set for.
//!
//! The interrupt runs the highest due timer first, and no timer below the CPU's *level*, which is the
//! priority of the thread that the CPU runs. Running a timer usually wakes a thread and so raises the
//! level. That ends the interrupt, however many lower timers are due.
//!
//! Ideally the hardware would be set only for timers at or above the level. But the level changes at
//! every switch, and setting the hardware is slow. So it is simply set for the first timer of all. When
//! that turns out to be a lower one, the running thread pays for one short interrupt, in which the CPU
//! raises its *shield*: from then on it sets the hardware only for timers at or above its level. It also
//! leaves a *watermark* with the scheduler, which interrupts the CPU when its level falls below that.
//!
//! A timer behind a shield may belong to a thread that another CPU could run. The shielded CPU then
//! *shares* its queue: every CPU's timer interrupt serves that queue too, down to its own level. The
//! shielded CPU interrupts the lowest CPU, and leaves a watermark with all the others. So at each
//! deadline, if any CPU is low enough to run the thread, such a CPU has its hardware set.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use pawl_abi::{CpuId, CpuSet, Instant, Priority};
use pawl_sync::atomic::AtomicU64;
use pawl_sync::{IS_SMP, NoPreemption, per_cpu};

use super::Timer;
use super::queue::QUEUES;
use crate::arch::clock::{set_timer, stop_timer};
use crate::base::{Ipi, cpus};
use crate::sync::{IrqGuard, Kernel, PerCpu};
use crate::time::{now, now_inline};
use crate::upcall::{Probe, Upcalls};
use crate::{arch, preempt, sched};

/// A lower timer that is due within this many nanoseconds would interrupt a woken thread on its way out of
/// the wait, which for a condition variable includes taking the mutex again. So the shield is raised
/// against that timer at once.
const IMMINENT: u64 = 4_000;

/// The setting of a timer whose interrupt is on its way.
const AT_ONCE: u64 = 1;

/// One CPU's hardware timer. Only that CPU writes the fields, with interrupts off, so their `Relaxed`
/// accesses pair with nothing.
struct Hardware {
    /// When it will interrupt. It is 0 while the handler runs, so that the timers which the handler's
    /// actions start leave the hardware alone.
    programmed: AtomicU64,
    /// When the running thread's quantum or budget has to be looked at.
    meter: AtomicU64,
    interrupts: AtomicU64,
}

static HARDWARE: PerCpu<Hardware> = per_cpu!(Hardware {
    programmed: AtomicU64::new(u64::MAX),
    meter: AtomicU64::new(u64::MAX),
    interrupts: AtomicU64::new(0),
});

/// The CPUs that share their queues.
static SHARING: AtomicU64 = AtomicU64::new(0);

fn sharing() -> CpuSet {
    if IS_SMP { CpuSet::from_bits(SHARING.load(SeqCst)) } else { CpuSet::EMPTY }
}

impl Hardware {
    fn meter(&self) -> Instant {
        Instant::from_nanos(self.meter.load(Relaxed))
    }

    #[inline(always)]
    fn program_at(&self, deadline: Instant, now: Instant) {
        self.programmed.store(deadline.as_nanos().max(AT_ONCE), Relaxed);
        match deadline.as_nanos().checked_sub(now.as_nanos()) {
            _ if deadline == Instant::NEVER => stop_timer(),
            Some(nanos @ 1..) => set_timer(nanos),
            _ => interrupt_now(arch::cpu::id()),
        }
    }

    #[inline(never)]
    fn program(&self, deadline: Instant) {
        if deadline != Instant::ZERO {
            self.program_at(deadline, now());
        } else if self.programmed.load(Relaxed) != AT_ONCE {
            self.program_at(deadline, deadline);
        }
    }
}

/// Makes `cpu` look at its timers at once. Interrupts must be off.
pub(crate) fn interrupt_now(cpu: CpuId) {
    arch::smp::send(cpu, Ipi::Timer);
}

/// Makes this CPU look at its timers no later than `deadline`.
#[inline(always)]
pub(super) fn interrupt_by(deadline: Instant, irq: &IrqGuard) {
    let hardware = HARDWARE.get(irq);
    if deadline.as_nanos() < hardware.programmed.load(Relaxed) {
        hardware.program(deadline);
    }
}

/// Has `read_meter` called on this CPU at `deadline`, and no longer at an earlier setting.
pub(crate) fn set_meter(deadline: Instant, irq: &IrqGuard) {
    HARDWARE.get(irq).meter.store(deadline.as_nanos(), Relaxed);
    interrupt_by(deadline, irq);
}

pub(crate) fn clear_meter(irq: &IrqGuard) {
    HARDWARE.get(irq).meter.store(u64::MAX, Relaxed);
}

/// The timer interrupt. Other interrupts get in after each action.
#[inline(always)]
pub fn expire_timers(irq: &mut IrqGuard) {
    let (cpu, hardware) = (irq.cpu(), HARDWARE.of(irq.cpu()));
    hardware.interrupts.store(hardware.interrupts.load(Relaxed) + 1, Relaxed);
    if hardware.programmed.load(Relaxed) == 0 {
        // This interrupt came in the middle of the loop below, which looks at everything again.
        return;
    }
    hardware.programmed.store(0, Relaxed);
    loop {
        let now = now_inline();
        if hardware.meter() <= now {
            hardware.meter.store(u64::MAX, Relaxed);
            sched::read_meter(now, irq);
            end_step(irq);
            continue;
        }
        sched::clear_watermark(cpu);
        let (level, mut queue) = (sched::level(cpu), QUEUES.of(cpu).lock_in(irq));
        let (brief, mut next) = (queue.check_brief(now), queue.timers().earliest());
        queue.shield = Priority::IDLE;
        if next.as_nanos() <= now.as_nanos() + IMMINENT {
            let first = core::mem::replace(&mut next, Instant::ZERO);
            // With a reschedule due, the thread that this interrupt has woken is probably the highest.
            if preempt::reschedule_pending() {
                next = queue.timers().earliest_from(level);
            }
            if next <= now {
                if let Some(due) = queue.take_due(now, level) {
                    drop(queue);
                    run(due, now, irq);
                    continue;
                }
                next = queue.timers().earliest_from(level);
            }
            if next != first {
                queue.shield = level;
            }
        }
        let is_shielded = queue.shield != Priority::IDLE;
        let shares = is_shielded && queue.has_movable() && cpus::online().has_several();
        if !shares && sharing().contains(cpu) {
            SHARING.fetch_and(!CpuSet::only(cpu).bits(), SeqCst);
        }
        drop(queue);
        if shares || !sharing().is_empty() {
            let Some(shared) = serve_shared_queues(shares, level, now, irq) else { continue };
            next = next.min(shared);
        }
        if is_shielded {
            sched::raise_watermark(cpu, level);
        }
        // Another CPU may have lowered the level before the watermark was there to notice.
        if sched::level(cpu) >= level {
            return hardware.program_at(next.min(brief).min(hardware.meter()), now);
        }
    }
}

fn run(timer: &Timer, now: Instant, irq: &mut IrqGuard) {
    (timer.action)(timer, now, irq);
    end_step(irq);
}

/// Lets other interrupts in. A higher timer that has come due is found by the next round of the loop.
fn end_step(irq: &mut IrqGuard) {
    Kernel::probe(Probe::Step);
    irq.pause();
}

/// Runs one due timer from the queues that other CPUs share. If none is at or above `level`, it returns
/// the time at which one will be due, and leaves the lower timers to the other CPUs.
#[cold]
#[inline(never)]
fn serve_shared_queues(
    shares: bool,
    level: Priority,
    now: Instant,
    irq: &mut IrqGuard,
) -> Option<Instant> {
    let (cpu, mut next, mut leaves_some) = (irq.cpu(), Instant::NEVER, false);
    for source in sharing().without(cpu).iter() {
        let mut queue = QUEUES.of(source).lock_in(irq);
        if let Some(due) = queue.take_due(now, level) {
            drop(queue);
            run(due, now, irq);
            return None;
        }
        let first = queue.timers().earliest_from(level);
        (next, leaves_some) = (next.min(first), leaves_some || queue.timers().earliest() < first);
    }
    if shares {
        share(cpu, level, irq);
    } else if leaves_some {
        pass_down(level, irq);
    }
    Some(next)
}

/// Lets the other CPUs serve the queue of `cpu`, whose shield is at `level`.
pub(super) fn share(cpu: CpuId, level: Priority, irq: &IrqGuard) {
    if cpus::online().has_several() {
        SHARING.fetch_or(CpuSet::only(cpu).bits(), SeqCst);
        pass_down(level, irq);
    }
}

/// Leaves the shared timers below `level` to the lowest CPU, and to any that falls later.
fn pass_down(level: Priority, irq: &IrqGuard) {
    cpus::online().iter().for_each(|cpu| sched::raise_watermark(cpu, level));
    let lowest = sched::lowest(cpus::online(), irq.cpu());
    lowest.filter(|&cpu| sched::level(cpu) < level).into_iter().for_each(interrupt_now);
}

/// Cancelling leaves the hardware alone. A CPU calls this before it idles, so as not to wake in vain.
pub fn drop_stale_deadline(irq: &IrqGuard) {
    let (hardware, first) = (HARDWARE.get(irq), QUEUES.get(irq).lock_in(irq).earliest());
    if first.as_nanos() > hardware.programmed.load(Relaxed) && SHARING.load(SeqCst) == 0 {
        hardware.program(first);
    }
}

/// The timer interrupts that `cpu` has taken.
pub fn timer_interrupts(cpu: CpuId) -> u64 {
    HARDWARE.of(cpu).interrupts.load(Relaxed)
}
