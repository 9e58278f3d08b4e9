//! One CPU's pending timers.

use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use pawl_abi::{CpuId, Instant, Priority};
use pawl_sched::Timers;
use pawl_sync::{NoPreemption, SpinGuard, per_cpu};

use super::{NOT_PENDING, Pinned, Timer};
use crate::sync::{IrqGuard, Kernel, PerCpu, SpinLock};

pub static QUEUES: PerCpu<SpinLock<Queue>> = per_cpu!(
    SpinLock::new(Queue { timers: Timers::new(), movable: 0, shield: Priority::IDLE, brief: None })
        .named("timers")
);

/// # Invariants
/// It holds exactly the timers whose `cpu` names it, each either in `timers` or as `brief`. All of them
/// were [`Pinned`].
pub struct Queue {
    timers: Timers,
    /// How many of them stand for work that another CPU could do.
    movable: usize,
    /// The hardware is not set for timers below this priority. It is `IDLE` unless one of them is due.
    pub shield: Priority,
    /// One timer that is kept apart until it is due, and its deadline: see [`Pinned::start_briefly`].
    brief: Option<(NonNull<Timer>, Instant)>,
}

// SAFETY: a timer can be shared.
unsafe impl Send for Queue {}

impl Queue {
    /// The timer's `cpu` must name this queue, and the timer be in neither of its two places.
    #[inline(always)]
    fn insert(&mut self, timer: &Timer, deadline: Instant) {
        let key = timer.wanted_key();
        timer.key.set(key);
        self.movable += usize::from(key.is_movable);
        // SAFETY: this file's callers keep the invariants.
        unsafe { self.timers.insert(&timer.node, deadline, key.priority) };
    }

    /// The timer must be in `timers`.
    #[inline(always)]
    fn remove(&mut self, timer: &Timer) {
        let key = timer.key.get();
        self.movable -= usize::from(key.is_movable);
        // SAFETY: this file's callers keep the invariants.
        unsafe { self.timers.remove(&timer.node, key.priority) };
    }

    fn is_brief(&self, timer: &Timer) -> bool {
        self.brief.is_some_and(|(brief, _)| brief == timer.into())
    }

    /// The timers other than the brief one.
    pub fn timers(&self) -> &Timers {
        &self.timers
    }

    pub fn has_movable(&self) -> bool {
        self.movable != 0
    }

    /// The first deadline of all.
    pub fn earliest(&self) -> Instant {
        self.timers.earliest().min(self.brief.map_or(Instant::NEVER, |(_, deadline)| deadline))
    }

    /// Puts the brief timer with the others if it is due. Otherwise returns its deadline.
    #[inline(always)]
    pub fn check_brief(&mut self, now: Instant) -> Instant {
        let Some((timer, deadline)) = self.brief else { return Instant::NEVER };
        if deadline > now {
            return deadline;
        }
        self.brief = None;
        // With a deadline of zero, inserting it takes constant time.
        self.insert(pending_timer(timer), Instant::ZERO);
        Instant::NEVER
    }

    /// Takes out the highest timer that is due, unless it is below `level`. The timer can be used for as
    /// long as interrupts stay off, since its owner is freed no sooner than an RCU grace period later.
    #[inline(always)]
    pub fn take_due<'a>(&mut self, now: Instant, level: Priority) -> Option<&'a Timer> {
        let (_, node) = self.timers.highest_due(now).filter(|&(priority, _)| priority >= level)?;
        let timer = pending_timer(node.cast());
        self.remove(timer);
        release(timer);
        Some(timer)
    }
}

fn pending_timer<'a>(timer: NonNull<Timer>) -> &'a Timer {
    // SAFETY: the callers have just found it in a queue, so it is pinned.
    unsafe { timer.as_ref() }
}

fn release(timer: &Timer) {
    // Release: pairs with the exchange by which the next queue takes the timer.
    timer.cpu.store(NOT_PENDING, Release);
}

/// Adds a timer to this CPU's queue and returns true, unless the timer is pending. A `priority` replaces
/// the timer's own.
#[inline(always)]
pub fn add(timer: Pinned, deadline: Instant, priority: Option<Priority>, irq: &IrqGuard) -> bool {
    let (cpu, mut queue) = (irq.cpu().index() as u8, QUEUES.get(irq).lock_in(irq));
    if timer.0.cpu.compare_exchange(NOT_PENDING, cpu, SeqCst, Relaxed).is_err() {
        return false;
    }
    priority.into_iter().for_each(|priority| timer.0.set_priority(priority));
    queue.insert(timer.0, deadline);
    true
}

/// Makes a timer this CPU's brief one and returns true, unless there is one already, or the timer is
/// pending. Only one thread may ever start the timer.
#[inline(always)]
pub fn add_brief(timer: Pinned, deadline: Instant, irq: &IrqGuard) -> bool {
    let mut queue = QUEUES.get(irq).lock_in(irq);
    if queue.brief.is_some() || timer.0.is_pending() {
        return false;
    }
    queue.brief = Some((timer.0.into(), deadline));
    timer.0.cpu.store(irq.cpu().index() as u8, SeqCst);
    true
}

/// Puts this CPU's brief timer with the others.
pub fn evict_brief(irq: &IrqGuard) {
    let mut queue = QUEUES.get(irq).lock_in(irq);
    if let Some((timer, deadline)) = queue.brief.take() {
        queue.insert(pending_timer(timer), deadline);
    }
}

/// Takes out a timer and returns true, if it is this CPU's brief one.
#[inline(always)]
pub fn remove_brief(timer: &Timer, irq: &IrqGuard) -> bool {
    let mut queue = QUEUES.get(irq).lock_in(irq);
    let is_brief = queue.is_brief(timer);
    if is_brief {
        queue.brief = None;
        release(timer);
    }
    is_brief
}

/// A pending timer, with the lock of the queue that holds it.
pub struct Pending<'a> {
    pub cpu: CpuId,
    timer: &'a Timer,
    queue: SpinGuard<'a, Kernel, Queue, &'a IrqGuard>,
}

impl<'a> Pending<'a> {
    /// `None` if the timer is not pending.
    #[inline(always)]
    pub fn lock(timer: &'a Timer, irq: &'a IrqGuard) -> Option<Self> {
        loop {
            let cpu = CpuId::new(timer.cpu.load(SeqCst).into())?;
            let queue = QUEUES.of(cpu).lock_in(irq);
            // Relaxed: if it names this queue, the lock orders it.
            if usize::from(timer.cpu.load(Relaxed)) == cpu.index() {
                return Some(Self { cpu, timer, queue });
            }
        }
    }

    pub fn shield(&self) -> Priority {
        self.queue.shield
    }

    /// Takes the timer out.
    #[inline(always)]
    pub fn remove(mut self) {
        if self.queue.is_brief(self.timer) {
            self.queue.brief = None;
        } else {
            self.queue.remove(self.timer);
        }
        release(self.timer);
    }

    /// Moves the timer to the place for its present priority and movability. Returns whether that is a
    /// change.
    #[inline(always)]
    pub fn requeue(&mut self) -> bool {
        let moves =
            self.timer.key.get() != self.timer.wanted_key() && !self.queue.is_brief(self.timer);
        if moves {
            self.queue.remove(self.timer);
            self.queue.insert(self.timer, Instant::from_nanos(self.timer.node.key()));
        }
        moves
    }
}
