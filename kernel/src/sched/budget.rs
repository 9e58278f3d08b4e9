//! CPU time for each period, and the line of the threads that have used it up.

use core::mem::offset_of;
use core::time::Duration;

use pawl_abi::syscall::MIN_INTERVAL;
use pawl_abi::{Error, Instant};

use crate::mm::{Account, Ref};
use crate::sync::{IrqGuard, Order, SpinLock, Wait, WaitLock};
use crate::time::{self, Timer};

/// How long a thread that was woken may fail to run before the next one is woken.
const PATIENCE: Duration = Duration::from_micros(100);

/// CPU time that one or more threads may use in each period.
///
/// Time is charged as it is used, in the kernel too, but a thread is stopped only on its way back to
/// user mode. What it overdraws is taken from the next periods.
///
/// Waking costs time too. If a refill woke every throttled thread, a crowd of them would spend it
/// all on that, for ever. So it wakes the highest, and each one that gets to run wakes the next.
pub struct Budget {
    amount: i64,
    period: u64,
    balance: SpinLock<Balance>,
    throttled: WaitLock<()>,
    /// Set under the lock of `throttled`, and only for a thread that will call `admit_next`.
    alarm: Timer,
}

#[derive(Clone, Copy)]
pub(super) struct Balance {
    pub nanos: i64,
    pub refill: Instant,
}

impl Budget {
    /// `amount` nanoseconds in each `period`, the first of which starts now.
    pub fn new(amount: u64, period: u64, account: &'static Account) -> Result<Ref<Self>, Error> {
        if !(MIN_INTERVAL..=period).contains(&amount) {
            return Err(Error::InvalidArgument);
        }
        let amount = i64::try_from(amount).unwrap_or(i64::MAX);
        let balance = Balance { nanos: amount, refill: time::now() + Duration::from_nanos(period) };
        Ref::new_with(account, || Self {
            amount,
            period,
            balance: SpinLock::new(balance).named("budget"),
            throttled: WaitLock::new(Order::Priority, ()),
            alarm: Timer::new(|alarm, _, irq| {
                // SAFETY: the timer is a field of a budget.
                unsafe { Ref::<Self>::around(alarm, offset_of!(Self, alarm)) }.admit_next(irq)
            }),
        })
    }

    pub(super) fn charge(&self, used: u64, now: Instant, irq: &IrqGuard) -> Balance {
        let mut balance = self.balance.lock_in(irq);
        balance.nanos = balance.nanos.saturating_sub_unsigned(used);
        if let Some(overdue) = now.as_nanos().checked_sub(balance.refill.as_nanos()) {
            let periods = overdue / self.period + 1;
            let refills = periods.saturating_mul(self.amount as u64);
            balance.nanos = balance.nanos.saturating_add_unsigned(refills).min(self.amount);
            balance.refill =
                balance.refill + Duration::from_nanos(periods.saturating_mul(self.period));
        }
        *balance
    }

    /// The first refill that leaves time in the budget, if there is none now.
    pub(super) fn solvent_at(&self, balance: Balance) -> Option<Instant> {
        let further_periods =
            (balance.nanos <= 0).then(|| balance.nanos.unsigned_abs() / self.amount as u64)?;
        Some(balance.refill + Duration::from_nanos(further_periods.saturating_mul(self.period)))
    }

    /// Sleeps until it is the caller's turn, which is not before `solvent_at`, or until it is killed.
    ///
    /// # Safety
    /// The calling thread must hold a reference to the budget until it is freed.
    pub(super) unsafe fn wait_for_turn(&self, solvent_at: Instant, irq: &mut IrqGuard) {
        let line = self.throttled.lock(irq);
        self.set_alarm(solvent_at, line.irq());
        _ = line.wait(Wait::FOREVER.interruptible(), 0);
        irq.pause();
        self.admit_next(irq);
    }

    /// Wakes the highest throttled thread if there is time for it. That one may be unable to run, so
    /// the alarm stays set for those behind it.
    fn admit_next(&self, irq: &mut IrqGuard) {
        let mut line = self.throttled.lock(irq);
        let now = time::now();
        let solvent_at = self.solvent_at(self.charge(0, now, line.irq()));
        let next = if solvent_at.is_none() { line.take_first() } else { None };
        if line.is_empty() {
            self.alarm.cancel(line.irq());
        } else {
            self.set_alarm(solvent_at.unwrap_or(now + PATIENCE), line.irq());
        }
        drop(line);
        if let Some(next) = next {
            next.wake(irq);
        }
    }

    fn set_alarm(&self, deadline: Instant, irq: &IrqGuard) {
        // SAFETY: the last thread to leave the line cancels the alarm. It keeps the budget until it is
        // freed, which is a grace period after its end.
        unsafe { self.alarm.start_in_place(deadline, irq) };
    }
}
