//! Primitives whose waiters give up their CPU. Only threads may wait; any context but an NMI may wake.

mod completion;
mod condvar;
mod event_count;
mod mutex;
mod rw_semaphore;
mod semaphore;
mod wait_queue;

pub use completion::Completion;
pub use condvar::Condvar;
pub use mutex::{Mutex, MutexGuard, lock_both};
pub use rw_semaphore::{ReadGuard, RwSemaphore, WriteGuard};
pub use semaphore::Semaphore;
pub use wait_queue::WaitQueue;

use crate::wait::WaitLock;
use crate::{IrqGuard, Order, Platform, Wait, WaitError, might_sleep};

/// Sleeps until the deadline of `wait` or, if it is interruptible, an interruption. Returns which
/// of the two ended the sleep.
#[inline]
#[cfg_attr(feature = "checking", track_caller)]
pub fn sleep<P: Platform>(wait: Wait) -> WaitError {
    might_sleep::<P>();
    let queue = WaitLock::<P, ()>::new(Order::Fifo, ());
    queue.lock(&mut IrqGuard::enter()).wait(wait, 0).expect_err("nobody else knows this queue")
}
