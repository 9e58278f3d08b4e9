//! Waiting for a condition that is tested outside the queue's lock.

use crate::wait::WaitLock;
use crate::{IrqGuard, Order, Platform, Wait, WaitError};

/// A wait queue that counts its wake-ups. A waiter reads the count, tests its condition, and sleeps
/// only if the count is unchanged. So a wake-up between the test and the sleep is not lost.
pub(super) struct EventCount<P: Platform>(WaitLock<P, u64>);

impl<P: Platform> EventCount<P> {
    const_fn! {
        #[cfg_attr(feature = "checking", track_caller)]
        pub fn new() -> Self {
            Self(WaitLock::new(Order::Priority, 0))
        }
    }

    pub fn read(&self) -> u64 {
        *self.0.lock(&mut IrqGuard::enter())
    }

    pub fn wait(&self, seen: u64, wait: Wait) -> Result<(), WaitError> {
        let mut irq = IrqGuard::enter();
        let count = self.0.lock(&mut irq);
        if *count == seen { count.wait(wait, 0).map(drop) } else { Ok(()) }
    }

    pub fn wake_one(&self) -> usize {
        let mut irq = IrqGuard::enter();
        let mut count = self.0.lock(&mut irq);
        *count += 1;
        let waiter = count.take_first();
        drop(count);
        waiter.map(|waiter| waiter.wake(&irq)).is_some().into()
    }

    pub fn wake_all(&self) -> usize {
        let mut irq = IrqGuard::enter();
        let mut count = self.0.lock(&mut irq);
        *count += 1;
        let waiters = count.take_all();
        drop(count);
        waiters.wake(0, &mut irq)
    }
}
