//! The wait queue.

use super::event_count::EventCount;
use crate::{Platform, Wait, WaitError, might_sleep};

/// A queue in which each thread waits for a condition of its own, as with Linux's `wait_event`.
/// Make a condition true and then wake the queue. The wake-up is not lost, even if it comes just
/// before a thread goes to sleep.
///
/// ```
#[doc = doc_platform!()]
/// use core::sync::atomic::{AtomicBool, Ordering::SeqCst};
/// use pawl_sync::{Wait, WaitQueue};
///
/// static IS_READY: AtomicBool = AtomicBool::new(false);
/// static CHANGED: WaitQueue<Threads> = WaitQueue::new();
///
/// let driver = Threads::spawn(1, 10, || CHANGED.wait_until(Wait::FOREVER, || IS_READY.load(SeqCst)));
/// Threads::interrupt(|| {
///     IS_READY.store(true, SeqCst);
///     CHANGED.wake();
/// });
/// assert_eq!(driver.join(), Ok(()));
/// ```
pub struct WaitQueue<P: Platform> {
    shared: EventCount<P>,
    exclusive: EventCount<P>,
}

impl<P: Platform> WaitQueue<P> {
    const_fn! {
        /// An empty queue.
        #[cfg_attr(feature = "checking", track_caller)]
        pub fn new() -> Self {
            Self { shared: EventCount::new(), exclusive: EventCount::new() }
        }
    }

    /// Waits until `condition` holds. Every wake-up makes this waiter test it again.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn wait_until(&self, wait: Wait, condition: impl FnMut() -> bool) -> Result<(), WaitError> {
        wait_until(&self.shared, wait, condition)
    }

    /// Waits until `condition` holds, as an *exclusive* waiter. [`wake`](Self::wake) wakes only the
    /// exclusive waiter with the highest priority.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn wait_exclusive_until(
        &self,
        wait: Wait,
        condition: impl FnMut() -> bool,
    ) -> Result<(), WaitError> {
        wait_until(&self.exclusive, wait, condition)
    }

    /// Wakes one exclusive waiter and all the others, and returns their number.
    pub fn wake(&self) -> usize {
        self.exclusive.wake_one() + self.shared.wake_all()
    }

    /// Wakes every waiter, and returns their number.
    pub fn wake_all(&self) -> usize {
        self.exclusive.wake_all() + self.shared.wake_all()
    }
}

impl<P: Platform> Default for WaitQueue<P> {
    #[cfg_attr(feature = "checking", track_caller)]
    fn default() -> Self {
        Self::new()
    }
}

#[cfg_attr(feature = "checking", track_caller)]
fn wait_until<P: Platform>(
    events: &EventCount<P>,
    wait: Wait,
    mut condition: impl FnMut() -> bool,
) -> Result<(), WaitError> {
    might_sleep::<P>();
    loop {
        let seen = events.read();
        if condition() {
            return Ok(());
        }
        // Check the deadline and interruption here too: a stream of wake-ups could keep this waiter
        // from ever joining the queue, where they are otherwise noticed.
        wait.check::<P>()?;
        events.wait(seen, wait)?;
    }
}
