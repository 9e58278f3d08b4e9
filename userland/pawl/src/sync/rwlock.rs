//! The reader-writer lock.

use core::cell::UnsafeCell;
use core::fmt;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::SeqCst;

use super::{Mutex, MutexGuard, futex};
use crate::time::Instant;

/// Set in the state while a writer holds the gate. The bits below count the readers.
const WRITER: u32 = 1 << 31;

/// A lock for many readers or one writer.
///
/// Once a writer waits, later readers wait behind it, so a thread must not read-lock twice. A
/// writer inherits the priority of all who wait for it. Readers inherit nothing.
#[derive(Default)]
pub struct RwLock<T: ?Sized> {
    /// Writers hold it throughout. Readers pass through it only when they find a writer.
    gate: Mutex<()>,
    state: AtomicU32,
    data: UnsafeCell<T>,
}

// SAFETY: the lock gives the data to one writer, or shares it among readers.
unsafe impl<T: ?Sized + Send + Sync> Sync for RwLock<T> {}

impl<T> RwLock<T> {
    /// An unlocked lock.
    pub const fn new(data: T) -> Self {
        Self { gate: Mutex::new(()), state: AtomicU32::new(0), data: UnsafeCell::new(data) }
    }

    /// Takes the data out.
    pub fn into_inner(self) -> T {
        self.data.into_inner()
    }
}

impl<T: ?Sized> RwLock<T> {
    /// Waits until no writer holds or awaits the lock, and shares it.
    #[inline]
    #[track_caller]
    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        if let Some(guard) = self.try_read() {
            return guard;
        }
        let _gate = self.gate.lock();
        self.try_read().expect("too many readers")
    }

    /// Shares the lock if no writer holds or awaits it.
    #[inline]
    pub fn try_read(&self) -> Option<RwLockReadGuard<'_, T>> {
        let join = |state| (state < WRITER - 1).then(|| state + 1);
        self.state.fetch_update(SeqCst, SeqCst, join).is_ok().then(|| RwLockReadGuard(self))
    }

    /// Waits until nobody else holds the lock, and takes it.
    #[inline]
    #[track_caller]
    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        let gate = self.gate.lock();
        let mut state = self.state.fetch_add(WRITER, SeqCst) | WRITER;
        while state != WRITER {
            let _ = futex::wait(&self.state, state, Instant::NEVER);
            state = self.state.load(SeqCst);
        }
        RwLockWriteGuard { lock: self, _gate: gate }
    }

    /// Takes the lock if nobody holds it.
    #[inline]
    pub fn try_write(&self) -> Option<RwLockWriteGuard<'_, T>> {
        let gate = self.gate.try_lock()?;
        self.state.compare_exchange(0, WRITER, SeqCst, SeqCst).ok()?;
        Some(RwLockWriteGuard { lock: self, _gate: gate })
    }

    /// The data, which nobody else can reach during an exclusive borrow.
    pub fn get_mut(&mut self) -> &mut T {
        self.data.get_mut()
    }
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
        if self.0.state.fetch_sub(1, SeqCst) == WRITER + 1 {
            futex::wake(&self.0.state, false);
        }
    }
}

/// An [`RwLock`] held for writing, which is released on drop. It cannot move to another thread.
#[must_use = "the lock is released at once if the guard is not kept"]
pub struct RwLockWriteGuard<'a, T: ?Sized> {
    lock: &'a RwLock<T>,
    _gate: MutexGuard<'a, ()>,
}

impl<T: ?Sized> Deref for RwLockWriteGuard<'_, T> {
    type Target = T;
    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the gate keeps other writers out, and the state keeps readers out.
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
        // The gate opens after this, so whoever passes it finds no writer.
        self.lock.state.store(0, SeqCst);
    }
}
