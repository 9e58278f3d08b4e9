//! The condition variable.

use super::event_count::EventCount;
use crate::wait::never_given_up;
use crate::{MutexGuard, Platform, Wait, WaitError};

/// Waits for a change in the data of a [`Mutex`](crate::Mutex). Waiters wake by priority, and can
/// wake for no reason: test the condition in a loop.
///
/// ```
#[doc = doc_platform!()]
/// use pawl_sync::{Condvar, Mutex};
///
/// static JOB: Mutex<Threads, Option<u32>> = Mutex::new(None);
/// static POSTED: Condvar<Threads> = Condvar::new();
///
/// Threads::spawn(1, 10, || {
///     *JOB.lock() = Some(7);
///     POSTED.notify_one();
/// });
/// let mut job = JOB.lock();
/// while job.is_none() {
///     POSTED.wait(&mut job);
/// }
/// assert_eq!(job.take(), Some(7));
/// ```
pub struct Condvar<P: Platform>(EventCount<P>);

impl<P: Platform> Condvar<P> {
    const_fn! {
        /// A condition variable without waiters.
        #[cfg_attr(feature = "checking", track_caller)]
        pub fn new() -> Self {
            Self(EventCount::new())
        }
    }

    /// Releases the mutex, waits for a notification, and takes the mutex again.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn wait<T>(&self, guard: &mut MutexGuard<P, T>) {
        never_given_up(self.wait_with(guard, Wait::FOREVER));
    }

    /// [`wait`](Self::wait), unless the wait is given up. Either way the mutex is held again.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn wait_with<T>(&self, guard: &mut MutexGuard<P, T>, wait: Wait) -> Result<(), WaitError> {
        let seen = self.0.read();
        guard.unlocked(|| self.0.wait(seen, wait))
    }

    /// Wakes the highest waiter.
    pub fn notify_one(&self) {
        self.0.wake_one();
    }

    /// Wakes every waiter.
    pub fn notify_all(&self) {
        self.0.wake_all();
    }
}

impl<P: Platform> Default for Condvar<P> {
    #[cfg_attr(feature = "checking", track_caller)]
    fn default() -> Self {
        Self::new()
    }
}
