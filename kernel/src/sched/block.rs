//! Blocking and waking threads, and the timer that ends a wait at its deadline.
//!
//! `pawl-sync` decides when a wait begins and who ends it. This is the scheduler's half: taking the
//! thread off its CPU, and putting it back.

use pawl_abi::Instant;
use pawl_abi::trace::Kind;

use super::run_queues::{Here, SCHEDULER};
use super::switch::{assert_may_switch, switch};
use super::{Thread, current};
use crate::sync::{IrqGuard, Kernel};
use crate::upcall::Upcalls;
use crate::{preempt, time};

/// The right to wake a thread, once.
pub struct Parked<'a>(&'a Thread);

impl<'a> Parked<'a> {
    /// # Safety
    /// As for [`Platform::unpark`](pawl_sync::Platform::unpark).
    pub unsafe fn new(thread: &'a Thread) -> Self {
        Self(thread)
    }
}

/// Runs `work`, which may wait until `deadline`. The calling thread's timer is set beforehand, in a step
/// of its own. A wait would set it anyway, but for some waits the two together make too long a step.
#[inline(always)]
pub fn with_timeout<R>(
    deadline: Instant,
    irq: &mut IrqGuard,
    work: impl FnOnce(&mut IrqGuard) -> R,
) -> R {
    if deadline != Instant::NEVER && deadline != Instant::ZERO {
        set_timeout(deadline, irq);
        irq.pause();
    }
    let result = work(irq);
    cancel_timeout(irq);
    result
}

/// Cancels in a step of its own, since the switch to the caller has just been a long one.
#[inline(always)]
fn cancel_timeout(irq: &mut IrqGuard) {
    if current().timeout.is_pending() {
        irq.pause();
        current().timeout.cancel(irq);
    }
}

#[inline(never)]
fn set_timeout(deadline: Instant, irq: &IrqGuard) {
    // If it is pending, `with_timeout` has set it, perhaps at a priority that has changed since.
    if !current().timeout.requeue(irq) {
        current().timeout().start(time::ahead_of(deadline), irq);
    }
}

/// Runs `sleep` with the thread's timer set for `deadline`.
#[inline(always)]
fn sleep_until(deadline: Instant, irq: &mut IrqGuard, sleep: impl FnOnce(&mut IrqGuard)) {
    assert_may_switch();
    if deadline != Instant::NEVER {
        set_timeout(deadline, irq);
    }
    sleep(irq);
    if deadline != Instant::NEVER {
        cancel_timeout(irq);
    }
}

#[inline(always)]
fn block(irq: &mut IrqGuard) {
    preempt::admit_interrupts(irq);
    if let Some(order) = SCHEDULER.block(Here(irq)) {
        switch(order, false, irq);
    }
}

/// Sleeps until the thread is unparked. At `deadline` its timer ends the wait.
#[inline(always)]
pub fn park(irq: &mut IrqGuard, deadline: Instant) {
    sleep_until(
        deadline,
        irq,
        #[inline(always)]
        #[expect(clippy::redundant_closure, reason = "a function's shim would not be inlined")]
        |irq| block(irq),
    );
}

#[inline(always)]
pub fn unpark(Parked(thread): Parked, irq: &IrqGuard) {
    Kernel::trace(Kind::Wake, || (thread.id(), 0));
    // SAFETY: `Parked` is the right to do so.
    unsafe { SCHEDULER.wake(Here(irq), (&thread.entity).into()) };
}

/// [`unpark`] and [`park`] together. If `next` is the thread to run, the CPU goes straight to it.
#[inline(always)]
pub fn hand_off(next: Parked, irq: &mut IrqGuard, deadline: Instant) {
    sleep_until(
        deadline,
        irq,
        #[inline(always)]
        |irq| {
            if let Err(next) = try_hand_off(next, irq) {
                hand_off_slowly(next, irq);
            }
        },
    );
}

#[inline(always)]
fn try_hand_off<'a>(next: Parked<'a>, irq: &mut IrqGuard) -> Result<(), Parked<'a>> {
    // SAFETY: `Parked` is the right to wake the thread, and is given back if that has not happened.
    let order = unsafe { SCHEDULER.hand_off(Here(irq), (&next.0.entity).into()) };
    switch(order.ok_or(next)?, true, irq);
    Ok(())
}

#[cold]
#[inline(never)]
fn hand_off_slowly(next: Parked, irq: &mut IrqGuard) {
    // SAFETY: `Parked` makes the caller the one to wake the thread.
    let has_moved_here = unsafe { SCHEDULER.adopt(Here(irq), &next.0.entity) };
    if let Err(next) = if has_moved_here { try_hand_off(next, irq) } else { Err(next) } {
        unpark(next, irq);
        block(irq);
    }
}

/// Runs a fast path that waits until `deadline`, with the thread's timer set in the quickest way. If that
/// way is not open, it returns `None` at once, as `fast_path` itself does if it cannot be taken.
///
/// A fast path does not set the timer itself. So interrupts must stay off until it waits, or the timer
/// could expire with no wait to end.
#[inline(always)]
pub fn with_brief_timeout<R>(
    deadline: Instant,
    irq: &mut IrqGuard,
    fast_path: impl FnOnce(&mut IrqGuard) -> Option<R>,
) -> Option<R> {
    if deadline != Instant::NEVER
        && !current().timeout().start_briefly(time::ahead_of(deadline), irq)
    {
        return None;
    }
    let result = fast_path(irq);
    if deadline != Instant::NEVER && !current().timeout.cancel_if_brief(irq) {
        core::hint::cold_path();
        cancel_timeout(irq);
    }
    result
}
