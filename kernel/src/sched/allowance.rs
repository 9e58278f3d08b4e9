//! Limits on a thread's time: the round-robin quantum, the budget, and the period.

use core::cell::Cell;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::time::Duration;

use pawl_abi::syscall::MIN_INTERVAL;
use pawl_abi::trace::Kind;
use pawl_abi::{Error, Instant};
use pawl_sync::{NoPreemption, per_cpu};

use super::budget::{Balance, Budget};
use super::thread::OVER_BUDGET;
use super::{Thread, current, preempt};
use crate::mm::Ref;
use crate::sync::{IrqGuard, PerCpu};
use crate::time::{self, Timer};
use crate::trace;

/// Expires when the running thread's quantum or budget runs out.
static METERS: PerCpu<Timer> = per_cpu!(Timer::new(read_meter));

/// One thread's limits. Only the CPU that runs it touches the cells, with interrupts off.
pub(super) struct Allowance {
    /// In nanoseconds, with `u64::MAX` for FIFO.
    quantum: u64,
    quantum_left: Cell<u64>,
    is_quantum_spent: Cell<bool>,
    budget: Option<Ref<Budget>>,
    charged_until: Cell<Instant>,
}

impl Allowance {
    pub fn new(quantum: Option<Duration>, budget: Option<Ref<Budget>>) -> Self {
        let quantum = quantum
            .map_or(u64::MAX, |quantum| (Instant::ZERO + quantum).as_nanos().max(MIN_INTERVAL));
        Self {
            quantum,
            quantum_left: Cell::new(quantum),
            is_quantum_spent: Cell::new(false),
            budget,
            charged_until: Cell::new(Instant::ZERO),
        }
    }

    pub fn is_limited(&self) -> bool {
        self.quantum != u64::MAX || self.budget.is_some()
    }

    #[inline(always)]
    pub fn take_spent_quantum(&self) -> bool {
        self.is_quantum_spent.get() && self.is_quantum_spent.take()
    }

    /// Charges the time up to `now`, and returns what is left of the budget.
    fn charge(&self, now: Instant, irq: &IrqGuard) -> Option<Balance> {
        let used = now.as_nanos().saturating_sub(self.charged_until.replace(now).as_nanos());
        self.quantum_left.update(|left| left.saturating_sub(used));
        self.budget.as_ref().map(|budget| budget.charge(used, now, irq))
    }
}

impl Thread {
    pub(super) fn start_meter(&self, irq: &IrqGuard) {
        let now = time::now();
        self.allowance.charged_until.set(now);
        self.set_meter(self.allowance.charge(now, irq), now, irq);
    }

    pub(super) fn stop_meter(&self, irq: &IrqGuard) {
        self.allowance.charge(time::now(), irq);
        METERS.get(irq).cancel(irq);
    }

    fn set_meter(&self, balance: Option<Balance>, now: Instant, irq: &IrqGuard) {
        let mut deadline = now + Duration::from_nanos(self.allowance.quantum_left.get());
        if let Some(Balance { nanos, refill }) = balance {
            deadline = deadline.min(refill);
            match u64::try_from(nanos) {
                Ok(left @ 1..) => deadline = deadline.min(now + Duration::from_nanos(left)),
                _ => _ = self.attention.fetch_or(OVER_BUDGET, SeqCst),
            }
        }
        // SAFETY: the timer is a static.
        unsafe { METERS.get(irq).start_in_place(deadline, irq) };
    }
}

fn read_meter(_: &Timer, now: Instant, irq: &mut IrqGuard) {
    let thread = current();
    let allowance = &thread.allowance;
    let balance = allowance.charge(now, irq);
    if allowance.quantum_left.get() == 0 {
        allowance.quantum_left.set(allowance.quantum);
        allowance.is_quantum_spent.set(true);
        preempt::request_reschedule(irq.cpu(), irq);
    }
    thread.set_meter(balance, now, irq);
}

/// Sleeps if the caller's budget is used up: until its turn comes, or it is killed.
pub fn throttle() {
    let (thread, mut irq) = (current(), IrqGuard::enter());
    let now = time::now();
    let balance = thread.allowance.charge(now, &irq);
    thread.attention.fetch_and(!OVER_BUDGET, SeqCst);
    thread.set_meter(balance, now, &irq);
    if let (Some(budget), Some(balance)) = (&thread.allowance.budget, balance)
        && let Some(solvent_at) = budget.solvent_at(balance)
    {
        thread.is_throttled.store(true, Relaxed);
        // SAFETY: the budget is the thread's.
        unsafe { budget.wait_for_turn(solvent_at, &mut irq) };
        thread.is_throttled.store(false, Relaxed);
    }
}

/// Ends the job that was released at `release`, and sleeps until the first later release that has
/// not passed. Returns that, and the number of releases that were missed. Releases never drift.
#[inline]
pub fn next_period(release: Instant, period: u64) -> Result<(Instant, u64), Error> {
    if period < MIN_INTERVAL {
        return Err(Error::InvalidArgument);
    }
    let periods = time::now().as_nanos().saturating_sub(release.as_nanos()).div_ceil(period).max(1);
    let (next, missed) =
        (release + Duration::from_nanos(periods.saturating_mul(period)), periods - 1);
    if missed > 0 {
        current().missed_deadlines.fetch_add(missed, Relaxed);
        trace::record(Kind::MissedDeadline, || {
            (current().id(), missed.try_into().unwrap_or(u32::MAX))
        });
    }
    time::sleep_interruptibly(next)?;
    Ok((next, missed))
}
