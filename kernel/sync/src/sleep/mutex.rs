//! The mutex, with priority inheritance.
//!
//! Without contention, locking and unlocking are each one compare-and-exchange on the owner's
//! address. The first waiter sets `CONTENDED` in that address and makes the owner inherit from the
//! wait queue. The owner's compare-and-exchange then fails, so it unlocks through the queue.

use core::marker::PhantomData;
use core::ptr::{self, NonNull, null_mut};

use crate::check::{Class, Kind};
use crate::sys::atomic::AtomicPtr;
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sys::{Data, Finally, NotSend};
use crate::wait::{WaitLock, never_given_up};
use crate::{IrqGuard, Order, Platform, Task, Wait, WaitError, might_sleep, softirq};

/// Set in `RawMutex::owner` when the owner must unlock through the wait queue.
const CONTENDED: usize = 1;

/// A sleeping lock whose owner inherits the priority of its highest waiter, through any chain of
/// mutexes. Unlocking hands it straight to that waiter.
///
/// ```
#[doc = doc_platform!()]
/// use pawl_sync::{Mutex, Platform, Wait, WaitError};
/// use std::time::Duration;
///
/// static TABLE: Mutex<Threads, Vec<u32>> = Mutex::new(Vec::new()).named("table");
///
/// let mut table = TABLE.lock();
/// table.push(7);
/// let impatient = Threads::spawn(1, 20, || {
///     let deadline = Threads::now() + Duration::from_millis(1);
///     TABLE.lock_with(Wait::until(deadline)).map(|table| table.len())
/// });
/// assert_eq!(impatient.join(), Err(WaitError::TimedOut));
/// ```
pub struct Mutex<P: Platform, T> {
    raw: RawMutex<P>,
    class: Class,
    data: Data<T>,
}

// SAFETY: the mutex hands the data to one thread at a time.
unsafe impl<P: Platform, T: Send> Sync for Mutex<P, T> {}

/// Holds a [`Mutex`].
#[must_use = "the mutex is released when its guard is dropped"]
pub struct MutexGuard<'a, P: Platform, T> {
    lock: &'a Mutex<P, T>,
    not_send: NotSend,
}

/// # Invariants
/// The queue has an owner exactly while `CONTENDED` is set, and both change under the queue's lock.
struct RawMutex<P: Platform> {
    owner: AtomicPtr<Task<P>>,
    queue: WaitLock<P, ()>,
}

impl<P: Platform> RawMutex<P> {
    #[inline]
    fn try_lock(&self) -> bool {
        // AcqRel: pairs with `unlock` for the data, and with `lock_contended`, which uses the task.
        self.owner.compare_exchange(null_mut(), P::current().as_ptr(), AcqRel, Relaxed).is_ok()
    }

    #[inline]
    fn lock(&self, wait: Wait) -> Result<(), WaitError> {
        if self.try_lock() { Ok(()) } else { self.lock_contended(wait) }
    }

    #[cold]
    #[inline(never)]
    fn lock_contended(&self, wait: Wait) -> Result<(), WaitError> {
        let mut irq = IrqGuard::enter();
        let mut queue = self.queue.lock(&mut irq);
        let claim = |owner: *mut Task<P>| match NonNull::new(owner) {
            None => Some(P::current().as_ptr()),
            Some(_) => Some(owner.map_addr(|address| address | CONTENDED)),
        };
        // AcqRel: as in `try_lock`.
        let (Ok(owner) | Err(owner)) = self.owner.fetch_update(AcqRel, Relaxed, claim);
        if owner.is_null() {
            return Ok(());
        }
        // SAFETY: the owner now has to unlock through the queue, and its task outlives its mutexes.
        unsafe { queue.set_owner(NonNull::new(owner.map_addr(|address| address & !CONTENDED))) };
        queue.wait(wait, 0).map(drop)
    }

    #[inline]
    fn unlock(&self) {
        // Release: pairs with `try_lock` and `lock_contended`.
        if self.owner.compare_exchange(P::current().as_ptr(), null_mut(), Release, Relaxed).is_err()
        {
            self.hand_over();
        }
    }

    #[cold]
    #[inline(never)]
    fn hand_over(&self) {
        let mut irq = IrqGuard::enter();
        let mut queue = self.queue.lock(&mut irq);
        let next = queue.take_first();
        let owner = next.as_ref().map(|next| next.as_ptr());
        let contended = !queue.is_empty();
        // SAFETY: as in `lock_contended`.
        unsafe { queue.set_owner(owner.filter(|_| contended)) };
        let owner = owner.map_or(null_mut(), NonNull::as_ptr);
        // Release: as in `unlock`.
        self.owner.store(owner.map_addr(|address| address | usize::from(contended)), Release);
        drop(queue);
        if let Some(next) = next {
            next.wake(&irq);
        }
    }
}

impl<P: Platform, T> Mutex<P, T> {
    const_fn! {
        /// A mutex that is free.
        #[cfg_attr(feature = "checking", track_caller)]
        pub fn new(value: T) -> Self {
            let queue = WaitLock::new(Order::Priority, ());
            let raw = RawMutex { owner: AtomicPtr::new(null_mut()), queue };
            Self { raw, class: Class::new(Kind::Mutex), data: Data::new(value) }
        }
    }

    owned_data_methods!();

    /// Takes the mutex, and waits for it if need be.
    #[inline]
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn lock(&self) -> MutexGuard<'_, P, T> {
        never_given_up(self.lock_with(Wait::FOREVER))
    }

    /// Takes the mutex, unless the wait is given up. In that case the owner stops inheriting the
    /// caller's priority at once.
    #[inline]
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn lock_with(&self, wait: Wait) -> Result<MutexGuard<'_, P, T>, WaitError> {
        might_sleep::<P>();
        self.class.acquire::<P>();
        self.raw.lock(wait).inspect_err(|_| self.class.release::<P>())?;
        Ok(self.guard())
    }

    /// Takes the mutex if it is free. It always fails in an interrupt or softirq handler, which has
    /// no task that could own the mutex.
    #[inline]
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, P, T>> {
        if softirq::in_handler::<P>() || !self.raw.try_lock() {
            return None;
        }
        self.class.acquired_without_waiting::<P>();
        Some(self.guard())
    }

    /// Whether the calling thread holds the mutex.
    pub fn is_held_by_caller(&self) -> bool {
        // Acquire: pairs with `hand_over`.
        self.raw.owner.load(Acquire).addr() & !CONTENDED == P::current().addr().get()
    }

    /// Tells the lock checker that the caller sometimes takes the mutex here, so that the lock
    /// order is checked on every call.
    #[inline]
    #[cfg_attr(feature = "checking", track_caller)]
    pub(crate) fn might_lock(&self) {
        self.class.acquire::<P>();
        self.class.release::<P>();
    }

    #[inline]
    fn guard(&self) -> MutexGuard<'_, P, T> {
        let mutexes = &Task::<P>::current().mutexes;
        mutexes.set(mutexes.get() + 1);
        MutexGuard { lock: self, not_send: PhantomData }
    }

    fn release(&self) {
        let mutexes = &Task::<P>::current().mutexes;
        mutexes.set(mutexes.get() - 1);
        self.class.release::<P>();
        self.raw.unlock();
    }
}

impl<P: Platform, T> MutexGuard<'_, P, T> {
    /// Releases the mutex while `work` runs, and then takes it again.
    #[cfg_attr(feature = "checking", track_caller)]
    pub(super) fn unlocked<R>(&mut self, work: impl FnOnce() -> R) -> R {
        might_sleep::<P>();
        self.lock.release();
        // The guard must hold the mutex when it is dropped, even if the checker panics.
        let _relock = Finally(|| {
            never_given_up(self.lock.raw.lock(Wait::FOREVER));
            core::mem::forget(self.lock.guard());
        });
        let result = work();
        self.lock.class.acquire::<P>();
        result
    }
}

guard_derefs!(mut [P: Platform, T] MutexGuard<'_, P, T>);

impl<P: Platform, T> Drop for MutexGuard<'_, P, T> {
    #[inline]
    fn drop(&mut self) {
        self.lock.release();
    }
}

/// Takes two mutexes in the order of their addresses, so that callers who name them in different
/// orders cannot deadlock.
///
/// # Panics
/// If they are the same mutex.
#[cfg_attr(feature = "checking", track_caller)]
pub fn lock_both<'a, P: Platform, A, B>(
    a: &'a Mutex<P, A>,
    b: &'a Mutex<P, B>,
) -> (MutexGuard<'a, P, A>, MutexGuard<'a, P, B>) {
    let (a_address, b_address) = (ptr::from_ref(&a.raw), ptr::from_ref(&b.raw));
    assert!(a_address != b_address, "lock_both was given the same mutex twice");
    if a_address < b_address {
        (a.lock(), b.lock())
    } else {
        let b = b.lock();
        (a.lock(), b)
    }
}
