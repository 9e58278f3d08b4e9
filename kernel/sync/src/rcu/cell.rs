//! The RCU-protected pointer.

use alloc::alloc::{Layout, alloc};
use alloc::boxed::Box;
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ops::{Deref, DerefMut};
use core::ptr::{NonNull, null_mut};

use super::{Callback, call_raw, synchronize, throttle};
use crate::sys::atomic::AtomicPtr;
use crate::sys::atomic::Ordering::{AcqRel, Acquire};
use crate::{NoPreemption, OutOfMemory, Platform};

#[repr(C)]
pub(super) struct Version<T> {
    /// The first field, so that a pointer to the callback is also a pointer to the version.
    callback: Callback,
    pub value: T,
}

/// A value on the heap that no reader can see, with room for the callback that will free it.
pub struct RcuBox<T>(Box<Version<T>>);

impl<T> RcuBox<T> {
    /// Moves `value` to the heap.
    pub fn try_new(value: T) -> Result<Self, OutOfMemory> {
        // SAFETY: a version is never of size zero.
        let memory = unsafe { alloc(Layout::new::<Version<T>>()) }.cast::<Version<T>>();
        let memory = NonNull::new(memory).ok_or(OutOfMemory)?;
        // SAFETY: the memory is fresh, and has the layout that a box would give it.
        unsafe {
            memory.write(Version { callback: Callback::new(), value });
            Ok(Self::from_raw(memory))
        }
    }

    /// Frees the box, and returns its value.
    pub fn into_inner(self) -> T {
        self.0.value
    }

    pub(super) fn into_raw(self) -> NonNull<Version<T>> {
        NonNull::from(Box::leak(self.0))
    }

    /// # Safety
    /// The version must come from `into_raw`, and nobody else may use it any more.
    pub(super) unsafe fn from_raw(version: NonNull<Version<T>>) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { Box::from_raw(version.as_ptr()) })
    }
}

impl<T: Send + 'static> RcuBox<T> {
    pub(super) fn drop_after_grace_period<P: Platform>(self) {
        drop(Retired::<P, T>(self.into_raw(), PhantomData));
    }
}

impl<T> Deref for RcuBox<T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.0.value
    }
}

impl<T> DerefMut for RcuBox<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0.value
    }
}

/// A value that is no longer published, but that readers may still use.
///
/// Dropping a `Retired` frees the value after a grace period, and is allowed in any context but an
/// NMI. A caller that can sleep is [throttled](throttle) first.
pub struct Retired<P: Platform, T: Send + 'static>(NonNull<Version<T>>, PhantomData<fn() -> P>);

// SAFETY: it owns a `T` that readers on other threads share.
unsafe impl<P: Platform, T: Send + Sync> Send for Retired<P, T> {}

impl<P: Platform, T: Send> Retired<P, T> {
    /// # Safety
    /// The version must come from `RcuBox::into_raw`, and the caller must have unpublished it.
    pub(super) unsafe fn new(version: NonNull<Version<T>>) -> Self {
        Self(version, PhantomData)
    }

    /// Waits for a grace period, after which the value is the caller's alone.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn reclaim(self) -> RcuBox<T> {
        synchronize::<P>();
        // SAFETY: every reader that could have found it is done.
        unsafe { RcuBox::from_raw(ManuallyDrop::new(self).0) }
    }
}

impl<P: Platform, T: Send> Drop for Retired<P, T> {
    fn drop(&mut self) {
        if P::context().is_preemptible() {
            throttle::<P>();
        }
        // SAFETY: a version is retired once, and the callback gets it after all its readers.
        unsafe {
            call_raw::<P>(self.0.cast(), |version| drop(RcuBox::<T>::from_raw(version.cast())))
        };
    }
}

/// A pointer that readers follow without a lock, while updaters replace what it points to.
///
/// ```
#[doc = doc_platform!()]
/// use pawl_sync::rcu::{self, RcuBox, RcuCell};
///
/// static ROUTE: RcuCell<Threads, &str> = RcuCell::new();
///
/// ROUTE.replace(Some(RcuBox::try_new("north")?));
/// let section = rcu::read();
/// let route = ROUTE.get(&section);
/// let old = ROUTE.replace(Some(RcuBox::try_new("south")?)).unwrap();
/// assert_eq!(route, Some(&"north"));
/// drop(section);
/// assert_eq!(old.reclaim().into_inner(), "north");
/// # Ok::<(), pawl_sync::OutOfMemory>(())
/// ```
pub struct RcuCell<P, T> {
    current: AtomicPtr<Version<T>>,
    platform: PhantomData<fn() -> P>,
    value: PhantomData<*mut T>,
}

// SAFETY: readers share the value, and any thread may drop it.
unsafe impl<P, T: Send + Sync> Sync for RcuCell<P, T> {}
// SAFETY: it owns the value.
unsafe impl<P, T: Send> Send for RcuCell<P, T> {}

impl<P: Platform, T: Send + Sync + 'static> RcuCell<P, T> {
    const_fn! {
        /// A cell that holds nothing.
        pub fn new() -> Self {
            Self { current: AtomicPtr::new(null_mut()), platform: PhantomData, value: PhantomData }
        }
    }

    /// The present value, for as long as the read section lasts.
    #[inline]
    pub fn get<'a>(&'a self, _section: &'a impl NoPreemption<P>) -> Option<&'a T> {
        // Acquire: pairs with `replace`.
        let version = NonNull::new(self.current.load(Acquire))?;
        // SAFETY: it is freed no sooner than a grace period after it is replaced.
        Some(unsafe { &version.as_ref().value })
    }

    /// Publishes `value`, and returns the previous value.
    pub fn replace(&self, value: Option<RcuBox<T>>) -> Option<Retired<P, T>> {
        let new = value.map_or(null_mut(), |value| value.into_raw().as_ptr());
        // AcqRel: pairs with `get`, and with the `replace` that published the old value.
        let old = NonNull::new(self.current.swap(new, AcqRel))?;
        // SAFETY: the swap has unpublished it.
        Some(unsafe { Retired::new(old) })
    }
}

impl<P: Platform, T: Send + Sync + 'static> Default for RcuCell<P, T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<P, T> Drop for RcuCell<P, T> {
    fn drop(&mut self) {
        // Acquire: pairs with `replace`.
        if let Some(version) = NonNull::new(self.current.load(Acquire)) {
            // SAFETY: readers borrow the cell, so there are none.
            drop(unsafe { RcuBox::from_raw(version) });
        }
    }
}
