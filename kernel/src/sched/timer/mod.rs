//! One-shot timers, each with the priority of the work that it stands for.

pub(super) mod interrupt;

use core::cell::Cell;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use pawl_abi::{CpuId, Instant, Priority};
use pawl_sched::Timers;
use pawl_sched::trie::Node;
use pawl_sync::atomic::{AtomicBool, AtomicU8};
use pawl_sync::{IS_SMP, NoPreemption, SpinGuard, per_cpu};

use crate::sync::{IrqGuard, Kernel, PerCpu, SpinLock};

const NOT_PENDING: u8 = u8::MAX;

/// What a timer does, in the timer interrupt. It is given the time at which it was found due.
pub type Action = fn(&Timer, Instant, &mut IrqGuard);

/// Runs an action at a deadline, or later if the CPU then runs something above the timer's priority.
#[repr(C)]
pub struct Timer {
    /// First, so that a pointer to it is a pointer to the timer.
    node: Node,
    /// The CPU whose queue holds the timer, and whose lock guards `node` and `filed`.
    cpu: AtomicU8,
    /// What it is to be filed under. Whoever changes these looks at `cpu` afterwards, and whoever
    /// starts the timer reads them after setting `cpu`, so one of the two files it anew.
    priority: AtomicU8,
    is_movable: AtomicBool,
    filed: Cell<Filing>,
    action: Action,
}

// SAFETY: see `cpu`.
unsafe impl Sync for Timer {}
// SAFETY: a timer that can move is not pending.
unsafe impl Send for Timer {}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Filing {
    priority: Priority,
    is_movable: bool,
}

/// One CPU's pending timers.
struct Queue {
    pub timers: Timers,
    /// How many of them stand for work that another CPU could do.
    pub movable: usize,
    /// The hardware is not set for the timers below this. It is `IDLE` unless one of them is due.
    pub shield: Priority,
    /// One timer that is kept apart until it is due, and its deadline: see [`Timer::start_briefly`].
    brief: Option<(NonNull<Timer>, Instant)>,
}

// SAFETY: a timer can be shared.
unsafe impl Send for Queue {}

static QUEUES: PerCpu<SpinLock<Queue>> = per_cpu!(
    SpinLock::new(Queue { timers: Timers::new(), movable: 0, shield: Priority::IDLE, brief: None })
        .named("timers")
);

impl Queue {
    /// # Safety
    /// The timer's `cpu` must name this queue, which must not hold it yet.
    #[inline(always)]
    unsafe fn insert(&mut self, timer: &Timer, deadline: Instant) {
        let filing = timer.wanted();
        timer.filed.set(filing);
        self.movable += usize::from(filing.is_movable);
        // SAFETY: the caller's promise, and that of whoever started the timer.
        unsafe { self.timers.insert(&timer.node, deadline, filing.priority) };
    }

    /// # Safety
    /// The timer must be in this queue.
    #[inline(always)]
    unsafe fn remove(&mut self, timer: &Timer) {
        let filing = timer.filed.get();
        self.movable -= usize::from(filing.is_movable);
        // SAFETY: the caller's promise.
        unsafe { self.timers.remove(&timer.node, filing.priority) };
    }

    #[inline(always)]
    fn is_brief(&self, timer: &Timer) -> bool {
        self.brief.is_some_and(|(brief, _)| brief == timer.into())
    }

    /// Files the brief timer if it is due, and otherwise returns its deadline.
    #[inline(always)]
    pub fn check_brief(&mut self, now: Instant) -> Instant {
        let Some((timer, deadline)) = self.brief else { return Instant::NEVER };
        if deadline > now {
            return deadline;
        }
        self.brief = None;
        // SAFETY: it is this queue's. As an immediate one it is filed in constant time.
        unsafe { self.insert(timer.as_ref(), Instant::ZERO) };
        Instant::NEVER
    }

    /// The first deadline of all.
    pub fn earliest(&self) -> Instant {
        self.timers.earliest().min(self.brief.map_or(Instant::NEVER, |(_, deadline)| deadline))
    }

    /// Takes out the highest timer that is due, unless it is below `level`.
    #[inline(always)]
    pub fn take_due(&mut self, now: Instant, level: Priority) -> Option<Due> {
        let (_, node) = self.timers.highest_due(now).filter(|&(priority, _)| priority >= level)?;
        // SAFETY: the queue holds only timers, and this one is in it.
        let timer = unsafe {
            let timer = node.cast::<Timer>();
            self.remove(timer.as_ref());
            timer.as_ref().release();
            timer
        };
        Some(Due(timer))
    }
}

/// A timer that has expired, and whose action is yet to run in this interrupt.
struct Due(NonNull<Timer>);

impl Due {
    #[inline(always)]
    pub fn run(self, now: Instant, irq: &mut IrqGuard) {
        // SAFETY: an interrupt handler is an RCU read section, which the timer outlasts.
        let timer = unsafe { self.0.as_ref() };
        (timer.action)(timer, now, irq);
    }
}

impl Timer {
    /// A timer that is not pending, and that no thread outranks.
    pub const fn new(action: Action) -> Self {
        Self {
            node: Node::new(),
            cpu: AtomicU8::new(NOT_PENDING),
            priority: AtomicU8::new(Priority::MAX.get()),
            is_movable: AtomicBool::new(true),
            filed: Cell::new(Filing { priority: Priority::MAX, is_movable: true }),
            action,
        }
    }

    /// Sets the priority of its work. A pending timer follows at the next [`refile`](Self::refile).
    #[inline(always)]
    pub(crate) fn set_priority(&self, priority: Priority) {
        self.priority.store(priority.get(), SeqCst);
    }

    /// [`set_priority`](Self::set_priority), where no other CPU can be starting the timer.
    #[inline(always)]
    pub(crate) fn set_own_priority(&self, priority: Priority) {
        // Relaxed: the run queue's lock orders it before the thread's next start.
        self.priority.store(priority.get(), Relaxed);
    }

    /// The priority that was set last.
    #[inline(always)]
    pub(crate) fn priority(&self) -> Priority {
        Priority::new(self.priority.load(SeqCst))
    }

    /// Says likewise whether a CPU other than the one that starts the timer could do its work.
    pub(crate) fn set_movable(&self, is_movable: bool) {
        self.is_movable.store(is_movable, SeqCst);
    }

    #[inline(always)]
    fn wanted(&self) -> Filing {
        Filing { priority: self.priority(), is_movable: IS_SMP && self.is_movable.load(SeqCst) }
    }

    #[inline(always)]
    pub(crate) fn is_pending(&self) -> bool {
        self.cpu.load(SeqCst) != NOT_PENDING
    }

    #[inline(always)]
    fn release(&self) {
        // Release: pairs with the exchange by which the next queue takes the timer.
        self.cpu.store(NOT_PENDING, Release);
    }

    /// Makes the timer expire at `deadline`, and no longer at an earlier setting.
    pub fn start(&'static self, deadline: Instant) {
        // SAFETY: it lasts for ever.
        unsafe { self.start_in_place(deadline, &IrqGuard::enter()) };
    }

    /// # Safety
    /// The timer must stay in place until it is no longer pending, and until its action has returned.
    /// An RCU grace period ensures the second.
    pub(crate) unsafe fn start_in_place(&self, deadline: Instant, irq: &IrqGuard) {
        // SAFETY: the caller's promise.
        while !unsafe { self.try_start(deadline, None, irq) } {
            self.cancel(irq);
        }
    }

    /// Has the action run as deferred work of `priority`: before this CPU runs anything that is not
    /// above that, or else on a CPU that is low enough. Returns whether it was pending, in which case
    /// it runs once, at the higher of the two priorities.
    ///
    /// # Safety
    /// As for `start_in_place`.
    pub(crate) unsafe fn defer(&self, mut priority: Priority, irq: &IrqGuard) -> bool {
        if let Some((_, mut queue)) = self.lock_queue(irq).filter(|(cpu, _)| *cpu == irq.cpu()) {
            if self.filed.get().priority < priority {
                self.set_priority(priority);
                // SAFETY: it is in this queue, and stays this queue's.
                unsafe {
                    queue.remove(self);
                    queue.insert(self, Instant::ZERO);
                }
                interrupt::interrupt_by(Instant::ZERO, irq);
            }
            return true;
        }
        let mut was_pending = false;
        // SAFETY: the caller's promise.
        while !unsafe { self.try_start(Instant::ZERO, Some(priority), irq) } {
            if let Some(former) = self.take_out(irq) {
                (priority, was_pending) = (priority.max(former), true);
            }
        }
        was_pending
    }

    /// Starts a timer that will probably be cancelled soon, and says whether it has. Each CPU can keep
    /// one such timer apart, which spares filing it. The hardware is left as it is at the cancellation,
    /// and so is usually set early enough already for the next one.
    ///
    /// # Safety
    /// As for `start_in_place`. It must not be pending, and nobody else may start it.
    #[inline(always)]
    pub(crate) unsafe fn start_briefly(&self, deadline: Instant, irq: &IrqGuard) -> bool {
        let mut queue = QUEUES.get(irq).lock_in(irq);
        if queue.brief.is_some() {
            return false;
        }
        queue.brief = Some((self.into(), deadline));
        self.cpu.store(irq.cpu().index() as u8, SeqCst);
        drop(queue);
        interrupt::interrupt_by(deadline, irq);
        true
    }

    /// Starts the timer unless it is pending.
    #[inline(never)]
    unsafe fn try_start(&self, deadline: Instant, at: Option<Priority>, irq: &IrqGuard) -> bool {
        let (cpu, mut queue) = (irq.cpu().index() as u8, QUEUES.get(irq).lock_in(irq));
        if self.cpu.compare_exchange(NOT_PENDING, cpu, SeqCst, Relaxed).is_err() {
            return false;
        }
        at.into_iter().for_each(|priority| self.set_priority(priority));
        // SAFETY: the exchange has given the timer to this queue.
        unsafe { queue.insert(self, deadline) };
        drop(queue);
        interrupt::interrupt_by(deadline, irq);
        true
    }

    /// Locks the queue that holds the timer, if it is pending.
    #[inline(always)]
    fn lock_queue<'a>(
        &self,
        irq: &'a IrqGuard,
    ) -> Option<(CpuId, SpinGuard<'a, Kernel, Queue, &'a IrqGuard>)> {
        loop {
            let cpu = CpuId::new(self.cpu.load(SeqCst).into())?;
            let queue = QUEUES.of(cpu).lock_in(irq);
            // Relaxed: if it names this queue, the lock orders it.
            if usize::from(self.cpu.load(Relaxed)) == cpu.index() {
                return Some((cpu, queue));
            }
        }
    }

    /// Returns whether the timer was pending. If not, its action may still be running on another CPU.
    #[inline(always)]
    pub fn cancel(&self, irq: &IrqGuard) -> bool {
        self.is_pending() && self.take_out(irq).is_some()
    }

    /// Cancels the timer if this CPU keeps it apart, which is quick, and returns whether it did.
    #[inline(always)]
    pub(crate) fn cancel_if_brief(&self, irq: &IrqGuard) -> bool {
        let mut queue = QUEUES.get(irq).lock_in(irq);
        let is_brief = queue.is_brief(self);
        if is_brief {
            queue.brief = None;
            self.release();
        }
        is_brief
    }

    /// Returns the priority at which it was pending.
    #[inline(never)]
    fn take_out(&self, irq: &IrqGuard) -> Option<Priority> {
        let (_, mut queue) = self.lock_queue(irq)?;
        let priority = self.filed.get().priority;
        if queue.is_brief(self) {
            queue.brief = None;
        } else {
            // SAFETY: it is in this queue.
            unsafe { queue.remove(self) };
        }
        self.release();
        Some(priority)
    }

    /// Makes a pending timer follow a change of its priority or movability. Returns whether it is
    /// pending.
    #[inline(never)]
    pub(crate) fn refile(&self, irq: &IrqGuard) -> bool {
        let Some((cpu, mut queue)) = self.lock_queue(irq) else { return false };
        if self.filed.get() != self.wanted() && !queue.is_brief(self) {
            // SAFETY: it is in this queue, and stays this queue's.
            unsafe {
                queue.remove(self);
                queue.insert(self, Instant::from_nanos(self.node.key()));
            }
            let (filing, shield) = (self.filed.get(), queue.shield);
            drop(queue);
            if filing.priority < shield && filing.is_movable {
                interrupt::share(cpu, shield, irq);
            } else if filing.priority >= shield && shield != Priority::IDLE {
                interrupt::interrupt_now(cpu);
            }
        }
        true
    }
}
