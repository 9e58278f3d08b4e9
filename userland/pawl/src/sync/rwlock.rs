//! The reader-writer lock.

use core::fmt;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::futex::{CONTENDED, ONE};

use super::futex::{self, AtomicU64, UnsafeCell, own_handle};
use crate::Result;
use crate::time::{Duration, Instant};

/// A lock for many readers or one writer.
///
/// Once a writer waits, later readers wait behind it, so a thread must not read-lock twice.
/// Otherwise waiters go in order of priority. The writer that holds the lock inherits the priority of
/// all who wait. Readers inherit nothing.
#[derive(Default)]
pub struct RwLock<T: ?Sized> {
    /// As `pawl_abi::futex` lays it out.
    state: AtomicU64,
    data: UnsafeCell<T>,
}

// SAFETY: the lock gives the data to one writer, or shares it among readers.
unsafe impl<T: ?Sized + Send + Sync> Sync for RwLock<T> {}

impl<T> RwLock<T> {
    /// An unlocked lock.
    pub const fn new(data: T) -> Self {
        Self { state: AtomicU64::new(0), data: UnsafeCell::new(data) }
    }

    /// Takes the data out.
    pub fn into_inner(self) -> T {
        self.data.into_inner()
    }
}

impl<T: ?Sized> RwLock<T> {
    /// Shares the lock, once every writer that holds or awaits it now has had its turn.
    ///
    /// # Panics
    /// As [`Mutex::lock`](super::Mutex::lock) does.
    #[inline]
    #[track_caller]
    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        if self.join_readers().is_err() {
            wait_or_panic(&self.state, false);
        }
        RwLockReadGuard(self)
    }

    /// Shares the lock if no writer holds or awaits it.
    #[inline]
    pub fn try_read(&self) -> Option<RwLockReadGuard<'_, T>> {
        // Without a writer in the word, only the kernel knows whether the mark is a writer's.
        let is_shared = self.join_readers().err().is_none_or(|state| {
            state % ONE == CONTENDED && futex::lock_rw(&self.state, false, Instant::BOOT).is_ok()
        });
        is_shared.then(|| RwLockReadGuard(self))
    }

    /// Waits at most `timeout` for a share of the lock.
    ///
    /// # Errors
    /// `TimedOut`, `Deadlock` or `OwnerDied`.
    pub fn read_timeout(&self, timeout: Duration) -> Result<RwLockReadGuard<'_, T>> {
        if self.join_readers().is_err() {
            futex::lock_rw(&self.state, false, futex::deadline_after(timeout))?;
        }
        Ok(RwLockReadGuard(self))
    }

    #[inline]
    fn join_readers(&self) -> Result<u64, u64> {
        let join = |state: u64| state.checked_add(ONE).filter(|_| state.is_multiple_of(ONE));
        self.state.fetch_update(SeqCst, SeqCst, join)
    }

    /// Waits until nobody else holds the lock, and takes it.
    ///
    /// # Panics
    /// As [`Mutex::lock`](super::Mutex::lock) does.
    #[inline]
    #[track_caller]
    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        match self.try_write() {
            Some(guard) => guard,
            None => {
                wait_or_panic(&self.state, true);
                RwLockWriteGuard { lock: self, stays_in_thread: PhantomData }
            }
        }
    }

    /// Takes the lock if nobody holds or awaits it.
    #[inline]
    pub fn try_write(&self) -> Option<RwLockWriteGuard<'_, T>> {
        self.state.compare_exchange(0, own_handle().into(), SeqCst, SeqCst).ok()?;
        Some(RwLockWriteGuard { lock: self, stays_in_thread: PhantomData })
    }

    /// Waits at most `timeout` to take the lock.
    ///
    /// # Errors
    /// `TimedOut`, `Deadlock` or `OwnerDied`.
    pub fn write_timeout(&self, timeout: Duration) -> Result<RwLockWriteGuard<'_, T>> {
        if let Some(guard) = self.try_write() {
            return Ok(guard);
        }
        futex::lock_rw(&self.state, true, futex::deadline_after(timeout))?;
        Ok(RwLockWriteGuard { lock: self, stays_in_thread: PhantomData })
    }

    /// The data, which nobody else can reach during an exclusive borrow.
    pub fn get_mut(&mut self) -> &mut T {
        self.data.get_mut()
    }
}

#[cold]
#[track_caller]
fn wait_or_panic(state: &AtomicU64, writes: bool) {
    if let Err(error) = futex::lock_rw(state, writes, Instant::NEVER) {
        panic!("cannot lock an rw-lock: {error}");
    }
}

#[cold]
fn hand_over(state: &AtomicU64) {
    // It fails only if unsafe code has changed the word.
    let _ = futex::unlock_rw(state);
}

impl<T: ?Sized> fmt::Debug for RwLock<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RwLock").finish_non_exhaustive()
    }
}

/// A share of an [`RwLock`], which is given up on drop.
#[must_use = "the lock is released at once if the guard is not kept"]
pub struct RwLockReadGuard<'a, T: ?Sized>(&'a RwLock<T>);

impl<T: ?Sized> Deref for RwLockReadGuard<'_, T> {
    type Target = T;
    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: no writer proceeds while this reader is counted.
        unsafe { &*self.0.data.get() }
    }
}

impl<T: ?Sized> Drop for RwLockReadGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        let leave = |state| (state != ONE | CONTENDED).then(|| state - ONE);
        if self.0.state.fetch_update(SeqCst, SeqCst, leave).is_err() {
            hand_over(&self.0.state);
        }
    }
}

/// An [`RwLock`] held for writing, which is released on drop. It cannot move to another thread.
#[must_use = "the lock is released at once if the guard is not kept"]
pub struct RwLockWriteGuard<'a, T: ?Sized> {
    lock: &'a RwLock<T>,
    stays_in_thread: PhantomData<*const ()>,
}

// SAFETY: a reference to the guard gives only a reference to the data.
unsafe impl<T: ?Sized + Sync> Sync for RwLockWriteGuard<'_, T> {}

impl<T: ?Sized> Deref for RwLockWriteGuard<'_, T> {
    type Target = T;
    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the state keeps everyone else out.
        unsafe { &*self.lock.data.get() }
    }
}

impl<T: ?Sized> DerefMut for RwLockWriteGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`, and the guard is borrowed exclusively.
        unsafe { &mut *self.lock.data.get() }
    }
}

impl<T: ?Sized> Drop for RwLockWriteGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if self.lock.state.compare_exchange(own_handle().into(), 0, SeqCst, SeqCst).is_err() {
            hand_over(&self.lock.state);
        }
    }
}
