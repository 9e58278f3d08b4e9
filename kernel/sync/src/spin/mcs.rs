//! The lock of Mellor-Crummey and Scott.

use core::ptr::{self, null_mut};

use super::raw::{Raw, free};
use super::wait_until;
use crate::Platform;
use crate::sys::smp_atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sys::smp_atomic::{AtomicPtr, AtomicU32};

/// Strictly first come, first served, with each waiter polling a node on its own stack.
///
/// When a waiter gets the lock, it copies its `next` link into the lock itself. The holder
/// therefore needs no node, and its guard can be moved.
pub struct Mcs {
    /// Null if the lock is free, [`HOLDER`] if nobody waits, or else the last waiter.
    tail: AtomicPtr<Node>,
    /// The first waiter, once it has linked itself.
    first: AtomicPtr<Node>,
}

const HOLDER: *mut Node = ptr::dangling_mut();

struct Node {
    next: AtomicPtr<Node>,
    granted: AtomicU32,
}

/// Returns the waiter that `link` leads to. That waiter has joined the queue already, and setting
/// the link is its next step, so the spin is short.
fn successor<P: Platform>(link: &AtomicPtr<Node>) -> *mut Node {
    loop {
        // Acquire: pairs with the store of the link in `lock_contended`.
        let next = link.load(Acquire);
        if !next.is_null() {
            return next;
        }
        P::relax();
    }
}

impl Mcs {
    #[cold]
    fn lock_contended<P: Platform>(&self) {
        P::contended(ptr::from_ref(self).addr());
        let node = Node { next: AtomicPtr::new(null_mut()), granted: AtomicU32::new(0) };
        let me = ptr::from_ref(&node).cast_mut();
        // AcqRel: pairs with every other exchange of `tail`, for the node and for the data.
        let before = self.tail.swap(me, AcqRel);
        if !before.is_null() {
            // SAFETY: a waiter that is no longer the tail keeps its node until this link is set.
            let link = if before == HOLDER { &self.first } else { unsafe { &(*before).next } };
            // Release: pairs with `successor`.
            link.store(me, Release);
            wait_until::<P>(&node.granted, |granted| granted != 0);
        }
        // Relaxed: the exchange below publishes it.
        self.first.store(null_mut(), Relaxed);
        // Release: pairs with the swap of the next waiter, which then sets `first`.
        if self.tail.compare_exchange(me, HOLDER, Release, Relaxed).is_err() {
            // Relaxed: only this holder reads it, so it pairs with nothing.
            self.first.store(successor::<P>(&node.next), Relaxed);
        }
    }
}

impl Raw for Mcs {
    free!(Self { tail: AtomicPtr::new(null_mut()), first: AtomicPtr::new(null_mut()) });

    #[inline]
    fn try_lock(&self) -> bool {
        // Acquire: pairs with `unlock`. A failure orders nothing.
        self.tail.compare_exchange(null_mut(), HOLDER, Acquire, Relaxed).is_ok()
    }

    #[inline]
    fn lock<P: Platform>(&self) {
        if !self.try_lock() {
            self.lock_contended::<P>();
        }
    }

    #[inline]
    unsafe fn unlock<P: Platform>(&self) {
        // Release: pairs with `try_lock`, and with the swap in `lock_contended`.
        if self.tail.compare_exchange(HOLDER, null_mut(), Release, Relaxed).is_err() {
            // SAFETY: the first waiter keeps its node until it is granted the lock.
            let granted = unsafe { &raw const (*successor::<P>(&self.first)).granted };
            // SAFETY: as above. Release: pairs with the wait for `granted`.
            unsafe { (*granted).store(1, Release) };
            P::kick(granted);
        }
    }

    fn is_locked(&self) -> bool {
        // Acquire: pairs with `unlock`.
        !self.tail.load(Acquire).is_null()
    }

    fn is_contended(&self) -> bool {
        // Relaxed: a hint, which pairs with nothing.
        ![null_mut(), HOLDER].contains(&self.tail.load(Relaxed))
    }
}
