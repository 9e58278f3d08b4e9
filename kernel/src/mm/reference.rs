//! Counted references to kernel objects.

use core::mem::{ManuallyDrop, offset_of};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use pawl_abi::Error;
use pawl_sync::atomic::{AtomicUsize, fence};

use super::{Account, pool};

#[repr(C)]
struct Object<T> {
    /// The first field, so that a pointer to the value is also a pointer to the object.
    value: T,
    references: AtomicUsize,
    account: &'static Account,
}

/// Like `Arc`, except that allocation takes constant time, is charged to an account, and returns an
/// error when memory is short.
pub struct Ref<T>(NonNull<Object<T>>);

// SAFETY: as for `Arc`.
unsafe impl<T: Send + Sync> Send for Ref<T> {}
// SAFETY: as for `Arc`.
unsafe impl<T: Send + Sync> Sync for Ref<T> {}

#[inline(never)]
fn allocate(size: usize, account: &Account) -> Result<NonNull<u8>, Error> {
    account.pay_for(size, || pool::allocate(size))
}

impl<T> Ref<T> {
    const SIZE: usize = {
        assert!(align_of::<T>() <= pool::ALIGNMENT && offset_of!(Object<T>, value) == 0);
        pool::block_size(size_of::<Object<T>>())
    };

    /// Allocates an object that holds `value`.
    pub fn new(value: T, account: &'static Account) -> Result<Self, Error> {
        Self::new_with(account, || value)
    }

    /// Allocates an object, and calls `value` for its contents only if the allocation succeeds.
    #[inline]
    pub fn new_with(account: &'static Account, value: impl FnOnce() -> T) -> Result<Self, Error> {
        let object = allocate(Self::SIZE, account)?.cast();
        // SAFETY: the block is large and aligned enough.
        unsafe {
            object.write(Object { value: value(), references: AtomicUsize::new(1), account })
        };
        Ok(Self(object))
    }

    /// A pointer to the value. The count does not change.
    pub fn as_ptr(this: &Self) -> NonNull<T> {
        this.0.cast()
    }

    /// Turns the reference into a pointer, which stays counted until `from_raw` takes it back.
    pub(crate) fn into_raw(this: Self) -> NonNull<T> {
        Self::as_ptr(&ManuallyDrop::new(this))
    }

    /// # Safety
    /// The pointer must come from `into_raw`, whose reference this takes over.
    pub(crate) unsafe fn from_raw(value: NonNull<T>) -> Self {
        Self(value.cast())
    }

    /// Makes a new reference from a pointer to the value.
    ///
    /// # Safety
    /// Some `Ref` to the value must exist throughout the call.
    #[inline]
    pub(crate) unsafe fn clone_from_raw(value: NonNull<T>) -> Self {
        Self::clone(&ManuallyDrop::new(Self(value.cast())))
    }

    /// The value that contains `field`, like Linux's `container_of`.
    ///
    /// # Safety
    /// `field` must lie at `offset` in a value that a `Ref` holds.
    pub(crate) unsafe fn around<F>(field: &F, offset: usize) -> &T {
        let address = core::ptr::from_ref(field).addr() - offset;
        // SAFETY: the caller's promise. Pools lie in the direct map, whose provenance is exposed.
        unsafe { &*core::ptr::with_exposed_provenance(address) }
    }

    fn object(&self) -> &Object<T> {
        // SAFETY: this reference keeps the object alive.
        unsafe { self.0.as_ref() }
    }

    /// # Safety
    /// The last reference must have been dropped.
    #[inline(never)]
    unsafe fn destroy(object: NonNull<Object<T>>) {
        // Acquire: pairs with the release of every other reference.
        fence(Acquire);
        // SAFETY: the caller's promise.
        unsafe {
            let account = object.as_ref().account;
            object.drop_in_place();
            pool::free(object.cast(), Self::SIZE);
            account.refund(Self::SIZE);
        }
    }
}

impl<T> Clone for Ref<T> {
    fn clone(&self) -> Self {
        // Relaxed: the caller has a reference already, so this pairs with nothing.
        self.object().references.fetch_add(1, Relaxed);
        Self(self.0)
    }
}

impl<T> core::ops::Deref for Ref<T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.object().value
    }
}

impl<T> Drop for Ref<T> {
    #[inline]
    fn drop(&mut self) {
        // Release: pairs with the fence in `destroy`.
        if self.object().references.fetch_sub(1, Release) == 1 {
            // SAFETY: that was the last reference.
            unsafe { Self::destroy(self.0) };
        }
    }
}
