//! Lets the intrusive collections hold counted references.
//!
//! A collection with such an adapter owns one [`Ref`] to each of its members. Inserting takes a `Ref`,
//! removing returns it, and a cursor's `clone_pointer` makes another. None of these needs `unsafe`.

use core::marker::PhantomData;
use core::ptr::NonNull;

use intrusive_collections::PointerOps;

use super::Ref;

/// Converts between a [`Ref`] and the raw pointer that an intrusive collection stores.
pub struct RefOps<T>(PhantomData<fn() -> T>);

impl<T> RefOps<T> {
    /// The only value.
    pub const NEW: Self = Self(PhantomData);
}

// SAFETY: the reference keeps the value alive and in place from `into_raw` until `from_raw`.
unsafe impl<T> PointerOps for RefOps<T> {
    type Value = T;
    type Pointer = Ref<T>;

    #[inline]
    unsafe fn from_raw(&self, value: *const T) -> Ref<T> {
        // SAFETY: the caller got the pointer from `into_raw`.
        unsafe { Ref::from_raw(NonNull::new_unchecked(value.cast_mut())) }
    }

    #[inline]
    fn into_raw(&self, reference: Ref<T>) -> *const T {
        Ref::into_raw(reference).as_ptr()
    }
}

/// Declares an adapter like `intrusive_adapter!` does, for a collection of [`Ref`]s:
/// `ref_adapter!(ById = Thread { by_id => RBTreeLink })`.
macro_rules! ref_adapter {
    ($visibility:vis $name:ident = $value:ty { $field:ident => $link:ty }) => {
        $visibility struct $name(<$link as intrusive_collections::DefaultLinkOps>::Ops);

        impl $name {
            pub const NEW: Self = Self(<$link as intrusive_collections::DefaultLinkOps>::NEW);
        }

        // Fails to compile unless the field has the type of the link.
        const _: fn(&$value) -> *const $link = |value| &raw const value.$field;

        // SAFETY: the two conversions add and subtract the offset of the same link.
        unsafe impl intrusive_collections::Adapter for $name {
            type LinkOps = <$link as intrusive_collections::DefaultLinkOps>::Ops;
            type PointerOps = $crate::mm::RefOps<$value>;

            #[inline]
            unsafe fn get_value(&self, link: core::ptr::NonNull<$link>) -> *const $value {
                link.as_ptr().wrapping_byte_sub(core::mem::offset_of!($value, $field)).cast()
            }

            #[inline]
            unsafe fn get_link(&self, value: *const $value) -> core::ptr::NonNull<$link> {
                let link = value.wrapping_byte_add(core::mem::offset_of!($value, $field));
                core::ptr::NonNull::new(link.cast_mut().cast()).expect("a member is not at null")
            }

            fn link_ops(&self) -> &Self::LinkOps {
                &self.0
            }

            fn link_ops_mut(&mut self) -> &mut Self::LinkOps {
                &mut self.0
            }

            fn pointer_ops(&self) -> &Self::PointerOps {
                &$crate::mm::RefOps::NEW
            }
        }
    };
}
pub(crate) use ref_adapter;
