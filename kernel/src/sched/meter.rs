//! Measuring a running thread's time against its round-robin quantum and its budget.
//!
//! There is no tick. When a thread with such a limit is switched to, its *meter* works out when the first
//! limit will be reached, and has the CPU's timer interrupt then. The time used is charged at that
//! interrupt, and when the thread is switched out. A thread without limits pays nothing for any of this.

use core::cell::Cell;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::time::Duration;

use pawl_abi::Instant;
use pawl_abi::syscall::MIN_INTERVAL;
use pawl_sync::NoPreemption;

use super::budget::Budget;
use super::timer::interrupt;
use super::user_mode::OVER_BUDGET;
use super::{Hooks, Thread, current};
use crate::mm::Ref;
use crate::sync::IrqGuard;
use crate::{preempt, time};

/// The nanoseconds that a thread runs on its [group's](super::group) priority before it lets the
/// other members have a turn.
const SLICE: u64 = 100_000;

/// Why the running thread is to go behind its equals.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Turn {
    GoesOn,
    SliceSpent,
    QuantumSpent,
}

/// One thread's limits. Only the CPU that runs it touches the cells, with interrupts off.
pub(super) struct Meter {
    /// In nanoseconds, with `u64::MAX` for FIFO.
    quantum: u64,
    quantum_left: Cell<u64>,
    slice_left: Cell<u64>,
    turn: Cell<Turn>,
    pub budget: Option<Ref<Budget>>,
    charged_until: Cell<Instant>,
}

impl Meter {
    pub fn new(quantum: Option<Duration>, budget: Option<Ref<Budget>>) -> Self {
        let quantum = quantum
            .map_or(u64::MAX, |quantum| (Instant::ZERO + quantum).as_nanos().max(MIN_INTERVAL));
        Self {
            quantum,
            quantum_left: Cell::new(quantum),
            slice_left: Cell::new(SLICE),
            turn: Cell::new(Turn::GoesOn),
            budget,
            charged_until: Cell::new(Instant::ZERO),
        }
    }

    /// The thread's hooks at birth.
    pub fn hooks(&self) -> u16 {
        let hook = |is_needed, hook| if is_needed { hook } else { 0 };
        hook(self.quantum != u64::MAX, Hooks::QUANTUM) | hook(self.budget.is_some(), Hooks::BUDGET)
    }

    #[inline(always)]
    pub fn take_turn(&self) -> Turn {
        match self.turn.get() {
            Turn::GoesOn => Turn::GoesOn,
            _ => self.turn.replace(Turn::GoesOn),
        }
    }
}

impl Thread {
    /// Charges the time up to `now`.
    #[inline(always)]
    fn charge(&self, now: Instant) {
        let meter = &self.meter;
        let used = now.as_nanos().saturating_sub(meter.charged_until.replace(now).as_nanos());
        if let Some(budget) = &meter.budget {
            budget.spend(used);
        }
        if self.hooks.load(Relaxed) & (Hooks::QUANTUM | Hooks::SLICES | Hooks::GRACE) != 0 {
            for left in [&meter.quantum_left, &meter.slice_left] {
                left.update(|left| left.saturating_sub(used));
            }
            if self.hooks.fetch_and(!Hooks::GRACE, SeqCst) & Hooks::GRACE != 0
                && let Some(budget) = &meter.budget
            {
                budget.spend_grace(used);
            }
        }
    }

    #[inline(always)]
    pub(super) fn start_meter(&self, now: Instant, irq: &IrqGuard) {
        self.meter.charged_until.set(now);
        self.set_meter(now, irq);
    }

    #[inline(always)]
    pub(super) fn stop_meter(&self, now: Instant, irq: &IrqGuard) {
        self.charge(now);
        interrupt::clear_meter(irq);
    }

    /// Follows a change in the running thread's limits.
    pub(super) fn restart_meter(&self, irq: &IrqGuard) {
        let now = time::now();
        if self.meter.hooks() != 0 {
            self.charge(now);
        }
        self.start_meter(now, irq);
    }

    #[inline(always)]
    fn set_meter(&self, now: Instant, irq: &IrqGuard) {
        // The usual case: a budget alone, with time in it.
        if self.hooks.load(Relaxed) & Hooks::METERED == Hooks::BUDGET
            && let Some(runs_out) =
                self.meter.budget.as_ref().and_then(|budget| budget.lasts_until(now))
        {
            return interrupt::set_meter(runs_out, irq);
        }
        self.set_meter_for_all_limits(now, irq);
    }

    #[inline(never)]
    fn set_meter_for_all_limits(&self, now: Instant, irq: &IrqGuard) {
        let meter = &self.meter;
        let (mut left, mut latest) = (meter.quantum_left.get(), Instant::NEVER);
        if self.hooks.load(Relaxed) & Hooks::SLICES != 0 {
            left = left.min(meter.slice_left.get());
        }
        if let Some(budget) = &meter.budget {
            let balance = budget.balance(now, irq);
            latest = balance.refill;
            if balance.nanos > 0 {
                left = left.min(balance.nanos as u64);
            } else if let Some(grace) = budget.grace(self) {
                self.hooks.fetch_or(Hooks::GRACE, SeqCst);
                left = left.min(grace);
            } else {
                self.pending_work.fetch_or(OVER_BUDGET, SeqCst);
            }
        }
        interrupt::set_meter(
            latest.min(Instant::from_nanos(now.as_nanos().saturating_add(left))),
            irq,
        );
    }
}

/// Called in the timer interrupt, when the running thread may have reached a limit.
#[inline(never)]
pub fn read_meter(now: Instant, irq: &IrqGuard) {
    let thread = current();
    let meter = &thread.meter;
    if thread.hooks.load(Relaxed) & Hooks::METERED == 0 {
        return;
    }
    thread.charge(now);
    if meter.slice_left.get() == 0 {
        meter.slice_left.set(SLICE);
        if thread.runs_on_a_groups_priority() && meter.turn.get() == Turn::GoesOn {
            meter.turn.set(Turn::SliceSpent);
        }
    }
    if meter.quantum_left.get() == 0 {
        meter.quantum_left.set(meter.quantum);
        meter.turn.set(Turn::QuantumSpent);
    }
    if meter.turn.get() != Turn::GoesOn {
        preempt::request_reschedule(irq.cpu(), irq);
    }
    thread.set_meter(now, irq);
}

/// Sleeps if the caller's budget is used up: until its turn comes, or it is killed.
pub fn throttle() {
    let (thread, mut irq) = (current(), IrqGuard::enter());
    thread.pending_work.fetch_and(!OVER_BUDGET, SeqCst);
    thread.restart_meter(&irq);
    if let Some(budget) = &thread.meter.budget
        && thread.pending_work.fetch_and(!OVER_BUDGET, SeqCst) & OVER_BUDGET != 0
    {
        thread.is_throttled.store(true, Relaxed);
        budget.wait_for_turn(&mut irq);
        thread.is_throttled.store(false, Relaxed);
        thread.restart_meter(&irq);
    }
}
