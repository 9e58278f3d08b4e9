//! Budgets of CPU time, and the wait queue of the threads that have used theirs up.

use core::mem::offset_of;
use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use pawl_abi::syscall::MIN_INTERVAL;
use pawl_abi::{Error, Instant, Priority};
use pawl_sync::atomic::{AtomicBool, AtomicI64, AtomicU64};

use super::timer::Pinned;
use super::{Thread, Timer, current};
use crate::mm::{Account, Ref};
use crate::sync::{IrqGuard, Order, SpinLock, Task, Wait, WaitLock};
use crate::time;

/// How long a thread that was woken may fail to run before the next one is woken.
const PATIENCE: Duration = Duration::from_micros(100);
/// The nanoseconds by which threads may overdraw a budget in order to leave a monitor that others wait
/// for. All threads of the budget share this time. Otherwise a process could gain more by making threads.
const GRACE: i64 = 100_000;
/// By how many nanoseconds a refill precedes the release that it is aligned with. It exceeds the lead of
/// any wake-up, so the thread finds its budget full, and no timer interrupts the start of its job.
const AHEAD_OF_RELEASE: u64 = 3_000;

/// CPU time that one or more threads may use in each period.
///
/// Time is charged as it is used, in the kernel too, but a thread is stopped only on its way back to
/// user mode. What it overdraws is taken from the next periods.
///
/// Waking a thread costs time too. If a refill woke every throttled thread, a large crowd would spend each
/// refill on waking up and never do any work. So a refill wakes only the highest thread, and each thread
/// that gets to run wakes the next.
pub struct Budget {
    amount: i64,
    period: u64,
    /// Negative once it is overdrawn.
    nanos: AtomicI64,
    /// What is left of [`GRACE`]. A refill that leaves time in the budget grants it anew.
    grace: AtomicI64,
    /// The end of the present period. It moves on under `refilling`, after `nanos` has been refilled.
    refill: AtomicU64,
    refilling: SpinLock<()>,
    /// Whether [`align`](Self::align) may still move the periods.
    may_align: AtomicBool,
    throttled: WaitLock<()>,
    /// Owns `throttled`, and keeps the alarm at the priority of the highest thread in it.
    proxy: Task,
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
        Ref::new_with(account, || Self {
            amount,
            period,
            nanos: AtomicI64::new(amount),
            grace: AtomicI64::new(GRACE),
            refill: AtomicU64::new((time::now() + Duration::from_nanos(period)).as_nanos()),
            refilling: SpinLock::new(()).named("budget"),
            may_align: AtomicBool::new(true),
            throttled: WaitLock::new(Order::Priority, ()),
            proxy: Task::proxy(|proxy, irq| {
                // SAFETY: the proxy is a field of a budget.
                let alarm = &unsafe { Ref::<Self>::around(proxy, offset_of!(Self, proxy)) }.alarm;
                if proxy.priority() != Priority::IDLE {
                    alarm.set_priority(proxy.priority());
                    alarm.requeue(irq);
                }
            }),
            alarm: Timer::new(|alarm, _, irq| {
                // SAFETY: the timer is a field of a budget.
                unsafe { Ref::<Self>::around(alarm, offset_of!(Self, alarm)) }.admit_next(irq)
            }),
        })
    }

    /// Starts the first period anew. No thread may have used the budget yet.
    pub fn begin(&self) {
        self.refill.store((time::now() + Duration::from_nanos(self.period)).as_nanos(), SeqCst);
    }

    /// Lets the next periodic loop align the periods.
    pub fn allow_alignment(&self) {
        self.may_align.store(true, SeqCst);
    }

    /// Makes the refills coincide with the releases of a loop that has the same period.
    ///
    /// Otherwise the end of a late job and the start of the next could fall into one period, and the second
    /// would be throttled though each fits the budget. A refill is only ever postponed, so nobody gains time.
    /// That happens once, or two loops could put it off for ever.
    ///
    /// Returns the first release that has a refill of its own. It is a later one if `release` comes before the
    /// next refill.
    #[inline(always)]
    pub(super) fn align(&self, release: Instant, period: u64, irq: &IrqGuard) -> Instant {
        if period == self.period && self.may_align.load(SeqCst) {
            return Instant::from_nanos(self.postpone_refill(release.as_nanos(), irq));
        }
        release
    }

    #[cold]
    #[inline(never)]
    fn postpone_refill(&self, release: u64, irq: &IrqGuard) -> u64 {
        let _refilling = self.refilling.lock_in(irq);
        if !self.may_align.swap(false, SeqCst) {
            return release;
        }
        let refill = self.refill.load(SeqCst);
        let skipped = refill.saturating_sub(release).div_ceil(self.period);
        let release = release.saturating_add(skipped.saturating_mul(self.period));
        let distance = release.saturating_sub(AHEAD_OF_RELEASE).saturating_sub(refill);
        self.refill.store(refill + distance % self.period, SeqCst);
        release
    }

    pub(super) fn spend(&self, nanos: u64) {
        self.nanos.fetch_sub(nanos as i64, SeqCst);
    }

    /// The nanoseconds for which `thread` may go on although the budget is used up.
    pub(super) fn grace(&self, thread: &Thread) -> Option<u64> {
        let left = self.grace.load(SeqCst);
        (left > 0 && thread.is_expedited.load(SeqCst)).then_some(left as u64)
    }

    pub(super) fn spend_grace(&self, nanos: u64) {
        self.grace.fetch_sub(nanos as i64, SeqCst);
    }

    /// Charges time that a thread without this budget has just spent for its owners.
    pub fn charge(&self, nanos: u64) {
        self.balance(time::now(), &IrqGuard::enter());
        self.spend(nanos);
    }

    #[inline(always)]
    pub(super) fn balance(&self, now: Instant, irq: &IrqGuard) -> Balance {
        let mut refill = self.refill.load(SeqCst);
        if refill <= now.as_nanos() {
            refill = self.replenish(now, irq);
        }
        Balance { nanos: self.nanos.load(SeqCst), refill: Instant::from_nanos(refill) }
    }

    /// When the budget runs out or is refilled, for a thread that runs from `now` on. `None` if either
    /// has happened already.
    #[inline(always)]
    pub(super) fn lasts_until(&self, now: Instant) -> Option<Instant> {
        let until_refill = self.refill.load(SeqCst).wrapping_sub(now.as_nanos()) as i64;
        let left = self.nanos.load(SeqCst).min(until_refill);
        (left > 0).then(|| Instant::from_nanos(now.as_nanos() + left as u64))
    }

    /// Adds the time of the periods that have begun, and returns the end of the present one.
    #[cold]
    #[inline(never)]
    fn replenish(&self, now: Instant, irq: &IrqGuard) -> u64 {
        let _refilling = self.refilling.lock_in(irq);
        let refill = self.refill.load(SeqCst);
        let Some(overdue) = now.as_nanos().checked_sub(refill) else { return refill };
        let periods = overdue / self.period + 1;
        let refills = periods.saturating_mul(self.amount as u64);
        let refilled = |nanos: i64| Some(nanos.saturating_add_unsigned(refills).min(self.amount));
        _ = self.nanos.fetch_update(SeqCst, SeqCst, refilled);
        if self.nanos.load(SeqCst) > 0 {
            self.grace.store(GRACE, SeqCst);
        }
        let refill = refill.saturating_add(periods.saturating_mul(self.period));
        self.refill.store(refill, SeqCst);
        refill
    }

    /// The first refill that leaves time in the budget, if there is none now.
    fn solvent_at(&self, now: Instant, irq: &IrqGuard) -> Option<Instant> {
        let balance = self.balance(now, irq);
        let further_periods =
            (balance.nanos <= 0).then(|| balance.nanos.unsigned_abs() / self.amount as u64)?;
        Some(balance.refill + Duration::from_nanos(further_periods.saturating_mul(self.period)))
    }

    /// Sleeps until it is the calling thread's turn, or until the thread is killed or expedited. It must
    /// be that thread's budget.
    pub(super) fn wait_for_turn(&self, irq: &mut IrqGuard) {
        irq.pause();
        let mut queue = self.throttled.lock(irq);
        let solvent_at = self.solvent_at(time::now(), queue.irq());
        let Some(solvent_at) = solvent_at.filter(|_| self.grace(&current()).is_none()) else {
            return;
        };
        self.alarm.set_priority(self.proxy.priority().max(current().priority()));
        self.set_alarm(solvent_at, queue.irq());
        // SAFETY: the proxy lasts as long as the queue.
        unsafe { queue.set_owner(Some((&self.proxy).into())) };
        _ = queue.wait(Wait::FOREVER.interruptible(), 0);
        irq.pause();
        self.admit_next(irq);
        irq.pause();
    }

    /// Wakes `thread` out of its turn, and returns true, if it is throttled.
    pub(super) fn admit(&self, thread: &Thread, irq: &mut IrqGuard) -> bool {
        let wakeup = self.throttled.lock(irq).take(thread.task());
        wakeup.map(|wakeup| wakeup.wake(irq)).is_some()
    }

    /// Wakes the highest throttled thread, if the budget has time in it. That thread may be unable to run,
    /// and then wakes nobody. So the alarm stays set for the threads behind it.
    fn admit_next(&self, irq: &mut IrqGuard) {
        let mut queue = self.throttled.lock(irq);
        let now = time::now();
        let solvent_at = self.solvent_at(now, queue.irq());
        let next = if solvent_at.is_none() { queue.take_first() } else { None };
        match queue.first() {
            None => _ = self.alarm.cancel(queue.irq()),
            Some((first, _)) => {
                self.alarm.set_priority(first.priority());
                self.set_alarm(solvent_at.unwrap_or(now + PATIENCE), queue.irq());
            }
        }
        drop(queue);
        if let Some(next) = next {
            next.wake(irq);
        }
    }

    fn set_alarm(&self, deadline: Instant, irq: &IrqGuard) {
        // SAFETY: the last thread to leave the queue cancels the alarm. It keeps the budget until it is
        // freed, which is a grace period after its end.
        unsafe { Pinned::new(&self.alarm) }.start(deadline, irq);
    }
}
