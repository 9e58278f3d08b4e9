//! One-shot timers, in a red-black tree on each CPU.

use core::cell::Cell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU8, AtomicU64};

use intrusive_collections::{KeyAdapter, RBTree, RBTreeLink, UnsafeRef, intrusive_adapter};
use pawl_abi::{CpuId, Instant};
use pawl_sync::{NoPreemption, per_cpu};

use super::now;
use crate::arch::clock::{set_timer, stop_timer};
use crate::sync::{IrqGuard, PerCpu, SpinLock};

const NOT_PENDING: u8 = u8::MAX;

/// What a timer does, in the timer interrupt. It is given the time at which that began.
pub type Action = fn(&Timer, Instant, &mut IrqGuard);

/// Runs an action at a deadline, on the CPU that started it.
pub struct Timer {
    /// The CPU whose queue holds the timer and guards its cells. Taking it acquires, and pairs with
    /// the release by which the queue before gave it up.
    cpu: AtomicU8,
    link: RBTreeLink,
    deadline: Cell<Instant>,
    action: Action,
}

// SAFETY: see `cpu`.
unsafe impl Sync for Timer {}

intrusive_adapter!(ByDeadline = UnsafeRef<Timer>: Timer { link => RBTreeLink });

impl KeyAdapter<'_> for ByDeadline {
    type Key = Instant;
    fn get_key(&self, timer: &Timer) -> Instant {
        timer.deadline.get()
    }
}

struct Queue {
    timers: RBTree<ByDeadline>,
    /// What the hardware is set for: never later than the first timer. While the interrupt handler
    /// runs it is `ZERO`, which keeps others from setting the hardware.
    programmed: Instant,
}

static QUEUES: PerCpu<SpinLock<Queue>> = per_cpu!(
    SpinLock::new(Queue { timers: RBTree::new(ByDeadline::NEW), programmed: Instant::NEVER })
        .named("timers")
);
/// `Relaxed`: a statistic, which pairs with nothing.
static INTERRUPTS: PerCpu<AtomicU64> = per_cpu!(AtomicU64::new(0));

impl Queue {
    fn first_deadline(&self) -> Instant {
        self.timers.front().get().map_or(Instant::NEVER, |timer| timer.deadline.get())
    }

    /// Only the queue's own CPU may call it.
    fn program(&mut self, deadline: Instant) {
        self.programmed = deadline.max(Instant::from_nanos(1));
        match deadline {
            Instant::NEVER => stop_timer(),
            _ => set_timer(deadline.as_nanos().saturating_sub(now().as_nanos())),
        }
    }

    /// # Safety
    /// The timer must be in this queue.
    #[inline(never)]
    unsafe fn remove(&mut self, timer: &Timer) {
        // SAFETY: the caller's promise.
        unsafe { self.timers.cursor_mut_from_ptr(timer) }.remove();
        timer.cpu.store(NOT_PENDING, Release);
    }
}

impl Timer {
    /// A timer that is not pending.
    pub const fn new(action: Action) -> Self {
        Self {
            cpu: AtomicU8::new(NOT_PENDING),
            link: RBTreeLink::new(),
            deadline: Cell::new(Instant::NEVER),
            action,
        }
    }

    /// Makes the timer expire at `deadline`, and no longer at an earlier setting.
    pub fn start(&'static self, deadline: Instant) {
        // SAFETY: it lasts for ever.
        unsafe { self.start_in_place(deadline, &IrqGuard::enter()) };
    }

    /// # Safety
    /// The timer must stay in place until it is no longer pending, and for an RCU grace period after.
    pub(crate) unsafe fn start_in_place(&self, deadline: Instant, irq: &IrqGuard) {
        loop {
            let mut queue = QUEUES.get(irq).lock_in(irq);
            if self
                .cpu
                .compare_exchange(NOT_PENDING, irq.cpu().index() as u8, Acquire, Relaxed)
                .is_ok()
            {
                self.deadline.set(deadline);
                // SAFETY: the caller's promise.
                queue.timers.insert(unsafe { UnsafeRef::from_raw(self) });
                if deadline < queue.programmed {
                    queue.program(deadline);
                }
                return;
            }
            drop(queue);
            self.cancel(irq);
        }
    }

    /// Returns whether the timer was pending. If not, its action may still be running on another CPU.
    #[inline]
    pub fn cancel(&self, irq: &IrqGuard) -> bool {
        // Relaxed, twice: only the value under that CPU's lock counts.
        while let Some(cpu) = CpuId::new(self.cpu.load(Relaxed).into()) {
            let mut queue = QUEUES.of(cpu).lock_in(irq);
            if usize::from(self.cpu.load(Relaxed)) == cpu.index() {
                // SAFETY: it is in this queue.
                unsafe { queue.remove(self) };
                return true;
            }
        }
        false
    }
}

/// The timer interrupt. Other interrupts get in after each action.
pub fn expire_timers(irq: &mut IrqGuard) {
    INTERRUPTS.get(irq).fetch_add(1, Relaxed);
    let (timers, now) = (QUEUES.of(irq.cpu()), now());
    let mut queue = timers.lock_in(irq);
    if core::mem::replace(&mut queue.programmed, Instant::ZERO) == Instant::ZERO {
        // This interrupt came in the middle of the loop below, which sets the hardware again.
        return;
    }
    while let Some(timer) = queue.timers.front().get_ptr() {
        // SAFETY: an interrupt handler is an RCU read section, which the timer outlasts.
        let timer = unsafe { timer.as_ref() };
        if timer.deadline.get() > now {
            return queue.program(timer.deadline.get());
        }
        // SAFETY: it is the first in the queue.
        unsafe { queue.remove(timer) };
        drop(queue);
        (timer.action)(timer, now, irq);
        irq.pause();
        queue = timers.lock_in(irq);
    }
    queue.programmed = Instant::NEVER;
}

/// Cancelling leaves the hardware alone. A CPU calls this before it idles, so as not to wake in vain.
pub fn drop_stale_deadline(irq: &IrqGuard) {
    let mut queue = QUEUES.get(irq).lock_in(irq);
    let first = queue.first_deadline();
    if first != queue.programmed {
        queue.program(first);
    }
}

/// The timer interrupts that `cpu` has taken.
pub fn interrupt_count(cpu: CpuId) -> u64 {
    INTERRUPTS.of(cpu).load(Relaxed)
}
