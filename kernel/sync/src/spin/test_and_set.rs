//! The test-and-set lock.

use super::raw::{Raw, free};
use crate::Platform;
use crate::sys::smp_atomic::AtomicBool;
use crate::sys::smp_atomic::Ordering::{Acquire, Relaxed, Release};

/// The baseline: unfair, so a waiter can starve. It never halts, and cannot tell that it is contended.
pub struct TestAndSet(AtomicBool);

impl Raw for TestAndSet {
    free!(Self(AtomicBool::new(false)));

    #[inline]
    fn try_lock(&self) -> bool {
        // Acquire: pairs with `unlock`. A failure orders nothing.
        self.0.compare_exchange(false, true, Acquire, Relaxed).is_ok()
    }

    #[inline]
    fn lock<P: Platform>(&self) {
        while !self.try_lock() {
            while self.is_locked() {
                P::relax();
            }
        }
    }

    #[inline]
    unsafe fn unlock<P: Platform>(&self) {
        // Release: pairs with `try_lock` and `is_locked`.
        self.0.store(false, Release);
    }

    #[inline]
    fn is_locked(&self) -> bool {
        // Acquire: pairs with `unlock`.
        self.0.load(Acquire)
    }

    fn is_contended(&self) -> bool {
        false
    }
}
