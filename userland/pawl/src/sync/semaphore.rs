//! The counting semaphore.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::SeqCst;

use super::futex;
use crate::Result;
use crate::time::{Duration, Instant};

/// A count of units for which threads wait. It has no owner, so nobody inherits priority.
#[derive(Debug, Default)]
pub struct Semaphore {
    units: AtomicU32,
    /// A waiter counts itself before it looks at `units`, and `release` looks here after adding a
    /// unit, so one of the two sees the other.
    waiters: AtomicU32,
}

impl Semaphore {
    /// A semaphore that holds this many units.
    pub const fn new(units: u32) -> Self {
        Self { units: AtomicU32::new(units), waiters: AtomicU32::new(0) }
    }

    /// Waits for a unit, and takes it.
    #[inline]
    pub fn acquire(&self) {
        if !self.try_acquire() {
            let _ = self.wait(Instant::NEVER);
        }
    }

    /// Takes a unit if there is one.
    #[inline]
    pub fn try_acquire(&self) -> bool {
        self.units.fetch_update(SeqCst, SeqCst, |units| units.checked_sub(1)).is_ok()
    }

    /// Waits at most `timeout` for a unit.
    ///
    /// # Errors
    /// `TimedOut`.
    pub fn acquire_timeout(&self, timeout: Duration) -> Result<()> {
        if self.try_acquire() { Ok(()) } else { self.wait(Instant::now() + timeout) }
    }

    /// Adds a unit, and wakes the highest waiter.
    ///
    /// # Panics
    /// If the count would exceed `u32::MAX`.
    #[inline]
    #[track_caller]
    pub fn release(&self) {
        assert!(self.units.fetch_add(1, SeqCst) != u32::MAX, "a semaphore's count overflowed");
        if self.waiters.load(SeqCst) != 0 {
            futex::wake(&self.units, false);
        }
    }

    #[inline]
    fn wait(&self, deadline: Instant) -> Result<()> {
        self.waiters.fetch_add(1, SeqCst);
        let outcome = loop {
            let waited = futex::wait(&self.units, 0, deadline);
            if self.try_acquire() {
                break Ok(());
            }
            if waited.is_err() {
                break waited;
            }
        };
        self.waiters.fetch_sub(1, SeqCst);
        outcome
    }
}
