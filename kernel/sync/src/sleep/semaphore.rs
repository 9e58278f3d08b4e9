//! The counting semaphore.

use crate::wait::{WaitLock, never_given_up};
use crate::{IrqGuard, Order, Platform, Wait, WaitError, might_sleep};

/// A count of units. [`up`](Self::up) hands its unit straight to the first waiter, so a thread that
/// comes later cannot take it. It has no owner, and so no priority inheritance.
pub struct Semaphore<P: Platform>(WaitLock<P, usize>);

impl<P: Platform> Semaphore<P> {
    const_fn! {
        /// A semaphore with `units`, whose waiters are served in `order`.
        #[cfg_attr(feature = "checking", track_caller)]
        pub fn new(units: usize, order: Order) -> Self {
            Self(WaitLock::new(order, units))
        }
    }

    /// Takes a unit, and waits for one if need be.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn down(&self) {
        never_given_up(self.down_with(Wait::FOREVER));
    }

    /// Takes a unit, unless the wait for it is given up.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn down_with(&self, wait: Wait) -> Result<(), WaitError> {
        might_sleep::<P>();
        let mut irq = IrqGuard::enter();
        let mut units = self.0.lock(&mut irq);
        if *units == 0 {
            return units.wait(wait, 0).map(drop);
        }
        *units -= 1;
        Ok(())
    }

    /// Takes a unit if there is one. An interrupt handler may call it.
    #[must_use]
    pub fn try_down(&self) -> bool {
        let mut irq = IrqGuard::enter();
        let mut units = self.0.lock(&mut irq);
        units.checked_sub(1).map(|rest| *units = rest).is_some()
    }

    /// Gives a unit to the first waiter, or else to the count, which stops at `usize::MAX`. An
    /// interrupt handler may call it.
    pub fn up(&self) {
        let mut irq = IrqGuard::enter();
        let mut units = self.0.lock(&mut irq);
        match units.take_first() {
            Some(waiter) => {
                drop(units);
                waiter.wake(&irq);
            }
            None => *units = units.saturating_add(1),
        }
    }

    /// The units that are free at this moment.
    pub fn available(&self) -> usize {
        *self.0.lock(&mut IrqGuard::enter())
    }
}
