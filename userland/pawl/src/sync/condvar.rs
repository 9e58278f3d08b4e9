//! The condition variable.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::SeqCst;

use super::{MutexGuard, futex};
use crate::Result;
use crate::time::{Duration, Instant};

/// Lets threads wait for a change to the data in a [`Mutex`](super::Mutex).
#[derive(Debug, Default)]
pub struct Condvar {
    /// Changes with each notification, so that one between the unlock and the sleep is not missed.
    epoch: AtomicU32,
    waiters: AtomicU32,
}

impl Condvar {
    /// A condition variable with no waiter.
    pub const fn new() -> Self {
        Self { epoch: AtomicU32::new(0), waiters: AtomicU32::new(0) }
    }

    /// Unlocks the mutex, waits for a notification, and locks it again. It may return without one.
    pub fn wait<'a, T: ?Sized>(&self, guard: MutexGuard<'a, T>) -> MutexGuard<'a, T> {
        self.sleep(guard, Instant::NEVER).0
    }

    /// Waits for as long as `condition` holds.
    pub fn wait_while<'a, T: ?Sized>(
        &self,
        mut guard: MutexGuard<'a, T>,
        mut condition: impl FnMut(&mut T) -> bool,
    ) -> MutexGuard<'a, T> {
        while condition(&mut guard) {
            guard = self.wait(guard);
        }
        guard
    }

    /// Waits for as long as `condition` holds, but at most `timeout`. The result is `TimedOut` if
    /// it still holds; the mutex is locked either way.
    pub fn wait_timeout_while<'a, T: ?Sized>(
        &self,
        mut guard: MutexGuard<'a, T>,
        timeout: Duration,
        mut condition: impl FnMut(&mut T) -> bool,
    ) -> (MutexGuard<'a, T>, Result<()>) {
        let mut deadline = None;
        let mut waited = Ok(());
        while condition(&mut guard) {
            if waited.is_err() {
                return (guard, waited);
            }
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + timeout);
            (guard, waited) = self.sleep(guard, deadline);
        }
        (guard, Ok(()))
    }

    /// Wakes the highest waiter.
    #[inline]
    pub fn notify_one(&self) {
        self.notify(false);
    }

    /// Wakes every waiter.
    #[inline]
    pub fn notify_all(&self) {
        self.notify(true);
    }

    #[inline]
    fn notify(&self, all: bool) {
        if self.waiters.load(SeqCst) != 0 {
            self.epoch.fetch_add(1, SeqCst);
            futex::wake(&self.epoch, all);
        }
    }

    fn sleep<'a, T: ?Sized>(
        &self,
        guard: MutexGuard<'a, T>,
        deadline: Instant,
    ) -> (MutexGuard<'a, T>, Result<()>) {
        let mutex = guard.mutex;
        self.waiters.fetch_add(1, SeqCst);
        let epoch = self.epoch.load(SeqCst);
        drop(guard);
        let waited = futex::wait(&self.epoch, epoch, deadline);
        self.waiters.fetch_sub(1, SeqCst);
        (mutex.lock(), waited)
    }
}
