//! The RCU-protected list.

use core::marker::PhantomData;
use core::ptr::{NonNull, null_mut};

use super::cell::Version;
use super::{RcuBox, Retired};
use crate::sys::atomic::AtomicPtr;
use crate::sys::atomic::Ordering::{Acquire, Release};
use crate::{Mutex, NoPreemption, OutOfMemory, Platform};

/// A pointer to the next entry. Its `Release` stores pair with its `Acquire` loads, so a reader
/// that finds an entry sees the entry initialized.
type Link<T> = AtomicPtr<Version<Entry<T>>>;

struct Entry<T> {
    next: Link<T>,
    value: T,
}

/// A list that readers walk without a lock. Updaters take a mutex, so they must be able to sleep.
pub struct RcuList<P: Platform, T> {
    first: Link<T>,
    updater: Mutex<P, ()>,
    values: PhantomData<*mut T>,
}

// SAFETY: readers share the values, and any thread may drop them.
unsafe impl<P: Platform, T: Send + Sync> Sync for RcuList<P, T> {}
// SAFETY: it owns the values.
unsafe impl<P: Platform, T: Send> Send for RcuList<P, T> {}

/// # Safety
/// The caller must be in a read section or hold the mutex, for as long as it uses the entry.
#[inline]
unsafe fn follow<T>(link: &Link<T>) -> Option<&Entry<T>> {
    // SAFETY: an entry is freed no sooner than a grace period after an updater unlinks it.
    NonNull::new(link.load(Acquire)).map(|version| unsafe { &version.as_ref().value })
}

impl<P: Platform, T: Send + Sync + 'static> RcuList<P, T> {
    const_fn! {
        /// An empty list.
        #[cfg_attr(feature = "checking", track_caller)]
        pub fn new() -> Self {
            Self { first: AtomicPtr::new(null_mut()), updater: Mutex::new(()), values: PhantomData }
        }
    }

    /// The values, oldest first. A value that is added or removed during the iteration may or may
    /// not appear.
    #[inline]
    pub fn iter<'a>(&'a self, _section: &'a impl NoPreemption<P>) -> impl Iterator<Item = &'a T> {
        let mut link = &self.first;
        core::iter::from_fn(move || {
            // SAFETY: the read section outlives the iterator and its items.
            let entry = unsafe { follow(link) }?;
            link = &entry.next;
            Some(&entry.value)
        })
    }

    /// The link to the first value that is `wanted`, or the null link at the end.
    ///
    /// # Safety
    /// The caller must hold the mutex, for as long as it uses the link.
    unsafe fn find(&self, mut wanted: impl FnMut(&T) -> bool) -> &Link<T> {
        let mut link = &self.first;
        // SAFETY: the caller's promise.
        while let Some(entry) = unsafe { follow(link) }.filter(|entry| !wanted(&entry.value)) {
            link = &entry.next;
        }
        link
    }

    /// Adds `value` at the end.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn push(&self, value: T) -> Result<(), OutOfMemory> {
        let entry = RcuBox::try_new(Entry { next: AtomicPtr::new(null_mut()), value })?;
        let _updater = self.updater.lock();
        // SAFETY: the mutex is held.
        unsafe { self.find(|_| false) }.store(entry.into_raw().as_ptr(), Release);
        Ok(())
    }

    /// Removes the first value that is `wanted`, and returns it once no reader can be using it.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn remove(&self, wanted: impl FnMut(&T) -> bool) -> Option<T> {
        Some(self.unlink(wanted)?.reclaim().into_inner().value)
    }

    /// Removes the first value that is `wanted`, to be dropped after a grace period, and returns
    /// whether there was one.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn retire(&self, wanted: impl FnMut(&T) -> bool) -> bool {
        self.unlink(wanted).is_some()
    }

    #[cfg_attr(feature = "checking", track_caller)]
    fn unlink(&self, wanted: impl FnMut(&T) -> bool) -> Option<Retired<P, Entry<T>>> {
        let _updater = self.updater.lock();
        // SAFETY: the mutex is held. The unlinked entry keeps its `next` link, so a reader that has
        // reached the entry can still walk the rest of the list.
        unsafe {
            let link = self.find(wanted);
            let version = NonNull::new(link.load(Acquire))?;
            link.store(version.as_ref().value.next.load(Acquire), Release);
            Some(Retired::new(version))
        }
    }
}

impl<P: Platform, T: Send + Sync + 'static> Default for RcuList<P, T> {
    #[cfg_attr(feature = "checking", track_caller)]
    fn default() -> Self {
        Self::new()
    }
}

impl<P: Platform, T> Drop for RcuList<P, T> {
    fn drop(&mut self) {
        let mut next = self.first.load(Acquire);
        while let Some(version) = NonNull::new(next) {
            // SAFETY: readers borrow the list, so there are none.
            next = unsafe { RcuBox::from_raw(version) }.next.load(Acquire);
        }
    }
}
