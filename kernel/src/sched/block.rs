//! Blocking and waking threads, and the timer that ends a wait at its deadline.

use core::ptr::NonNull;

use pawl_abi::Instant;
use pawl_abi::trace::Kind;

use super::run_queues::{Here, SCHEDULER, entity_of};
use super::switch::{assert_may_switch, switch};
use super::{Thread, current};
use crate::sync::{IrqGuard, Kernel};
use crate::upcall::Upcalls;
use crate::{preempt, time};

/// Sets the calling thread's timer ahead of `work`, which may wait until `deadline`, and lets other
/// threads in between the two. It is for waits that take long enough without that step.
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

/// Lets other threads in first, since the switch to the caller has just kept them out.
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
    if !current().timeout.refile(irq) {
        // SAFETY: the callers cancel it, and a thread is freed a grace period after its end.
        unsafe { current().timeout.start_in_place(time::ahead_of(deadline), irq) };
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

/// # Safety
/// As for [`Platform::unpark`](pawl_sync::Platform::unpark).
#[inline(always)]
pub unsafe fn unpark(thread: NonNull<Thread>, irq: &IrqGuard) {
    // SAFETY: the caller's promise.
    unsafe {
        Kernel::trace(Kind::Wake, || (thread.as_ref().id(), 0));
        SCHEDULER.wake(Here(irq), entity_of(thread));
    }
}

/// # Safety
/// As for `unpark`.
#[inline(always)]
pub unsafe fn hand_off(next: NonNull<Thread>, irq: &mut IrqGuard, deadline: Instant) {
    // SAFETY: the caller's promise.
    sleep_until(
        deadline,
        irq,
        #[inline(always)]
        |irq| unsafe { wake_and_block(next, irq) },
    );
}

/// # Safety
/// As for `unpark`.
#[inline(always)]
unsafe fn wake_and_block(next: NonNull<Thread>, irq: &mut IrqGuard) {
    // SAFETY: the caller's promise. One of the two ways wakes `next`.
    unsafe {
        match SCHEDULER.hand_off(Here(irq), entity_of(next)) {
            Some(order) => switch(order, true, irq),
            None => wake_and_block_slowly(next, irq),
        }
    }
}

/// # Safety
/// As for `unpark`.
#[cold]
#[inline(never)]
unsafe fn wake_and_block_slowly(next: NonNull<Thread>, irq: &mut IrqGuard) {
    // SAFETY: as in `wake_and_block`.
    unsafe {
        if SCHEDULER.adopt(Here(irq), entity_of(next).as_ref())
            && let Some(order) = SCHEDULER.hand_off(Here(irq), entity_of(next))
        {
            return switch(order, true, irq);
        }
        unpark(next, irq);
    }
    block(irq);
}

/// [`with_timeout`] for a wait that will probably end long before its deadline, as a call does.
///
/// `work` is told whether the timer is sure not to expire until interrupts are next let in. If it is
/// not, it may have expired already, and only a wait that sets the timer again would ever end.
#[inline(always)]
pub fn with_brief_timeout<R>(
    deadline: Instant,
    irq: &mut IrqGuard,
    work: impl FnOnce(bool, &mut IrqGuard) -> R,
) -> R {
    let is_held_back = deadline == Instant::NEVER
        // SAFETY: as in `set_timeout`.
        || unsafe { current().timeout.start_briefly(time::ahead_of(deadline), irq) };
    if !is_held_back {
        core::hint::cold_path();
        set_timeout(deadline, irq);
        irq.pause();
    }
    let result = work(is_held_back, irq);
    if deadline != Instant::NEVER && !current().timeout.cancel_if_brief(irq) {
        core::hint::cold_path();
        cancel_timeout(irq);
    }
    result
}
