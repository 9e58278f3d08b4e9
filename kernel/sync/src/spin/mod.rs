//! Spinlocks: locks whose waiters keep their CPU.
//!
//! # Halting
//!
//! Spinning assumes that the holder is running. Under a hypervisor with fewer cores than virtual
//! CPUs that may be false, and a spinning waiter then uses up the core that the holder needs. So a
//! waiter polls only [`Platform::spin_limit`] times. It then *halts* its CPU with
//! [`Platform::halt_while`], until the CPU that changes the awaited word *kicks* it with
//! [`Platform::kick`]. Linux's paravirtual spinlocks do the same.
//!
//! Two rules keep a wake-up from being lost. Whoever gives a word the value that a waiter needs
//! kicks that word afterwards. And `halt_while` does not halt if the word has already changed.
//! Suppose that CPU 1 is about to halt just as CPU 0 unlocks:
//!
//! 1. CPU 1 reads the word, finds the lock held, and calls `halt_while` with the value that it
//!    read.
//! 2. CPU 0 unlocks and kicks. The kick finds no halted CPU, and does nothing.
//! 3. `halt_while` records CPU 1 as halted, and only then reads the word again. The word has
//!    changed, so it returns, and CPU 1 takes the lock.
//!
//! Had CPU 1 been recorded before step 2, the kick would have found it.

mod lock;
mod mcs;
mod queued;
mod rw;
mod seq;
mod test_and_set;
mod ticket;

pub use lock::{SpinGuard, SpinLock};
pub use mcs::Mcs;
pub(crate) use queued::Nodes;
pub use queued::Queued;
pub use rw::{RwSpinLock, SpinReadGuard, SpinWriteGuard};
pub use seq::SeqLock;
pub use test_and_set::TestAndSet;
pub use ticket::Ticket;

use crate::Platform;
use crate::sys::smp_atomic::AtomicU32;
use crate::sys::smp_atomic::Ordering::Acquire;

/// An algorithm behind [`SpinLock`]: [`Queued`], [`Ticket`], [`Mcs`] or [`TestAndSet`].
pub trait Algorithm: raw::Raw {}
impl<R: raw::Raw> Algorithm for R {}

pub(crate) mod raw {
    use crate::Platform;
    use crate::smp::SmpOnly;

    /// A lock without data. Its methods are called with preemption disabled.
    pub trait Raw: Send + Sync {
        #[cfg(not(loom))]
        const FREE: Self;
        #[cfg(loom)]
        fn free() -> Self;

        fn try_lock(&self) -> bool;
        fn lock<P: Platform>(&self);
        /// # Safety
        /// The caller must hold the lock. The next holder may free the lock, so an implementation
        /// must not touch it after the write that releases it.
        unsafe fn unlock<P: Platform>(&self);
        /// Whether the lock is held. A result of `false` acquires the last holder's writes.
        fn is_locked(&self) -> bool;
        fn is_contended(&self) -> bool;
    }

    /// Defines the unlocked state in an implementation of [`Raw`].
    macro_rules! free {
        ($value:expr) => {
            #[cfg(not(loom))]
            #[allow(clippy::declare_interior_mutable_const, reason = "each use is a new lock")]
            const FREE: Self = $value;
            #[cfg(loom)]
            fn free() -> Self {
                $value
            }
        };
    }
    pub(crate) use free;

    /// In a build for one CPU, the critical section around the lock is all the exclusion that is
    /// needed, and the lock always appears free.
    impl<R: Raw> Raw for SmpOnly<R> {
        free!(Self::new(unlocked()));

        fn try_lock(&self) -> bool {
            self.get().is_none_or(R::try_lock)
        }

        #[inline(always)]
        fn lock<P: Platform>(&self) {
            if let Some(raw) = self.get() {
                raw.lock::<P>();
            }
        }

        #[inline(always)]
        unsafe fn unlock<P: Platform>(&self) {
            if let Some(raw) = self.get() {
                // SAFETY: the caller's promise.
                unsafe { raw.unlock::<P>() };
            }
        }

        fn is_locked(&self) -> bool {
            self.get().is_some_and(R::is_locked)
        }

        fn is_contended(&self) -> bool {
            self.get().is_some_and(R::is_contended)
        }
    }

    #[cfg(not(loom))]
    pub const fn unlocked<R: Raw>() -> R {
        R::FREE
    }

    #[cfg(loom)]
    pub fn unlocked<R: Raw>() -> R {
        R::free()
    }
}

/// Polls `word` until it is `ready`, and returns its value. Returns `None` at the spin limit.
#[inline]
fn poll<P: Platform>(word: &AtomicU32, ready: impl Fn(u32) -> bool) -> Option<u32> {
    let mut polls_left = P::spin_limit();
    loop {
        // Acquire: pairs with the `Release` write that makes the word ready.
        let value = word.load(Acquire);
        if ready(value) {
            return Some(value);
        }
        polls_left = polls_left.checked_sub(1)?;
        P::relax();
    }
}

/// Polls and then halts until `word` is `ready`, and returns its value. The CPU that makes the word
/// ready must kick it.
fn wait_until<P: Platform>(word: &AtomicU32, ready: impl Fn(u32) -> bool) -> u32 {
    poll::<P>(word, &ready).unwrap_or_else(|| halt_until::<P>(word, ready))
}

fn halt_until<P: Platform>(word: &AtomicU32, ready: impl Fn(u32) -> bool) -> u32 {
    loop {
        // Acquire: as in `poll`.
        let value = word.load(Acquire);
        if ready(value) {
            return value;
        }
        P::halt_while(word, value);
    }
}
