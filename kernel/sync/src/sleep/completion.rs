//! The completion.

use crate::wait::{WaitLock, never_given_up};
use crate::{IrqGuard, Order, Platform, Wait, WaitError, might_sleep};

/// The count after `complete_all`. Waits do not decrease it.
const FOR_ALL: usize = usize::MAX;

/// An event that threads can wait for, like Linux's `struct completion`.
///
/// The completing call no longer touches the completion by the time a wait returns, so the waiter
/// may free the completion at once.
pub struct Completion<P: Platform>(WaitLock<P, usize>);

impl<P: Platform> Completion<P> {
    const_fn! {
        /// A completion that is not done.
        #[cfg_attr(feature = "checking", track_caller)]
        pub fn new() -> Self {
            Self(WaitLock::new(Order::Priority, 0))
        }
    }

    /// Wakes the waiter with the highest priority. If nobody waits, one later wait returns at once.
    pub fn complete(&self) {
        let mut irq = IrqGuard::enter();
        let mut done = self.0.lock(&mut irq);
        match done.take_first() {
            Some(waiter) => {
                drop(done);
                waiter.wake(&irq);
            }
            None => *done += usize::from(*done < FOR_ALL - 1),
        }
    }

    /// Lets every present and future wait return.
    pub fn complete_all(&self) {
        let mut irq = IrqGuard::enter();
        let mut done = self.0.lock(&mut irq);
        *done = FOR_ALL;
        let waiters = done.take_all();
        drop(done);
        waiters.wake(0, &mut irq);
    }

    /// Waits until it is done.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn wait(&self) {
        never_given_up(self.wait_with(Wait::FOREVER));
    }

    /// Waits until it is done, unless the wait is given up.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn wait_with(&self, wait: Wait) -> Result<(), WaitError> {
        might_sleep::<P>();
        let mut irq = IrqGuard::enter();
        let mut done = self.0.lock(&mut irq);
        if *done == 0 {
            return done.wait(wait, 0).map(drop);
        }
        *done -= usize::from(*done != FOR_ALL);
        Ok(())
    }

    /// Whether a wait would return at once.
    pub fn is_done(&self) -> bool {
        *self.0.lock(&mut IrqGuard::enter()) != 0
    }
}

impl<P: Platform> Default for Completion<P> {
    #[cfg_attr(feature = "checking", track_caller)]
    fn default() -> Self {
        Self::new()
    }
}
