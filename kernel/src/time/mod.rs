//! The monotonic clock, and sleeping.

mod clock;
mod lead;

use core::time::Duration;

pub(crate) use clock::{init, now_inline, try_now};
pub use clock::{now, ticks_to_nanos};
pub(crate) use lead::{ahead_of, horizon, measure_lead, wait_out};
use pawl_abi::Instant;
use pawl_abi::info::WaitKind;

use crate::sync::{IrqGuard, Kernel, Order, Wait, WaitError, WaitLock};

/// Sleeps until `deadline`.
pub fn sleep_until(deadline: Instant) {
    pawl_sync::sleep::<Kernel>(Wait::until(deadline));
}

/// Sleeps for `duration`.
pub fn sleep_for(duration: Duration) {
    sleep_until(now() + duration);
}

/// Sleeps until `deadline`, unless the thread is killed.
#[inline(always)]
pub fn sleep_interruptibly(deadline: Instant, irq: &mut IrqGuard) -> Result<(), WaitError> {
    // No other thread knows this wait queue, so only the deadline or a kill can end the wait.
    let queue = WaitLock::new(Order::Fifo, ()).tagged(WaitKind::Sleep as u8);
    let wait = Wait::until(deadline).interruptible();
    match queue.lock(irq).wake_and_wait(None, wait, 0) {
        Ok(_) | Err(WaitError::TimedOut) => Ok(()),
        Err(error) => Err(error),
    }
}
