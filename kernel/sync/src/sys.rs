//! The only difference between the shipped crate and the one that loom explores: whose atomics and
//! cells it uses.

#[cfg(not(loom))]
pub(crate) use core::{cell::Cell, hint::spin_loop};

#[cfg(loom)]
pub(crate) use loom::{cell::Cell, hint::spin_loop, sync::atomic};

#[cfg(not(loom))]
pub(crate) use crate::atomic;

/// The atomics of the spinlock algorithms, which only several CPUs use. They are `core`'s in every
/// build, so that the signatures of `Platform` are too.
pub(crate) mod smp_atomic {
    #[cfg(not(loom))]
    pub use core::sync::atomic::*;

    #[cfg(loom)]
    pub use loom::sync::atomic::*;
}

/// The length of the crate's own per-CPU tables. loom builds them anew for every execution.
pub(crate) const CPUS: usize = if cfg!(loom) { 4 } else { crate::CPUS };

/// A function that is `const`, except under loom, whose constructors are not.
macro_rules! const_fn {
    ($(#[$meta:meta])* $vis:vis fn $($rest:tt)*) => {
        #[cfg(not(loom))]
        $(#[$meta])* $vis const fn $($rest)*
        #[cfg(loom)]
        $(#[$meta])* $vis fn $($rest)*
    };
    ($(#[$meta:meta])* $vis:vis unsafe fn $($rest:tt)*) => {
        #[cfg(not(loom))]
        $(#[$meta])* $vis const unsafe fn $($rest)*
        #[cfg(loom)]
        $(#[$meta])* $vis unsafe fn $($rest)*
    };
}

/// `[value; length]` for a value that a `const_fn!` makes.
macro_rules! array {
    ($value:expr; $length:expr) => {{
        #[cfg(not(loom))]
        let array = [const { $value }; $length];
        #[cfg(loom)]
        let array = core::array::from_fn(|_| $value);
        array
    }};
}

/// The hidden line that gives a doc example the platform `Threads`.
macro_rules! doc_platform {
    () => {
        concat!(
            r#"# mod platform { include!(concat!(env!("CARGO_MANIFEST_DIR"), "#,
            r#""/examples/threads/platform.rs")); } use platform::Threads;"#
        )
    };
}

/// The data in a lock. loom sees each request for a pointer as an access.
pub(crate) struct Data<T>(
    #[cfg(not(loom))] core::cell::UnsafeCell<T>,
    #[cfg(loom)] loom::cell::UnsafeCell<T>,
);

#[cfg(not(loom))]
impl<T> Data<T> {
    pub const fn new(value: T) -> Self {
        Self(core::cell::UnsafeCell::new(value))
    }

    pub fn for_reading(&self) -> *const T {
        self.0.get()
    }

    pub fn for_writing(&self) -> *mut T {
        self.0.get()
    }
}

#[cfg(loom)]
impl<T> Data<T> {
    pub fn new(value: T) -> Self {
        Self(loom::cell::UnsafeCell::new(value))
    }

    pub fn for_reading(&self) -> *const T {
        self.0.with(|pointer| pointer)
    }

    pub fn for_writing(&self) -> *mut T {
        self.0.with_mut(|pointer| pointer)
    }
}

impl<T> Data<T> {
    pub fn get_mut(&mut self) -> &mut T {
        // SAFETY: the borrow is exclusive.
        unsafe { &mut *self.for_writing() }
    }

    pub fn into_inner(self) -> T {
        self.0.into_inner()
    }
}

/// The methods that every lock with a `data` and a `class` field has.
macro_rules! owned_data_methods {
    () => {
        /// Gives the lock a name for the reports of the checking build.
        #[must_use]
        pub const fn named(mut self, name: &'static str) -> Self {
            self.class.set_name(name);
            self
        }

        /// The data, which an exclusive borrow reaches without locking.
        pub fn get_mut(&mut self) -> &mut T {
            self.data.get_mut()
        }

        /// Gives up the lock for its data.
        pub fn into_inner(self) -> T {
            self.data.into_inner()
        }
    };
}

/// Lets a guard read the `data` of its `lock`, and with `mut` also write it.
macro_rules! guard_derefs {
    ([$($generics:tt)*] $guard:ty) => {
        impl<$($generics)*> core::ops::Deref for $guard {
            type Target = T;
            #[inline]
            fn deref(&self) -> &T {
                // SAFETY: the guard keeps every other writer out.
                unsafe { &*self.lock.data.for_reading() }
            }
        }
    };
    (mut [$($generics:tt)*] $guard:ty) => {
        guard_derefs!([$($generics)*] $guard);
        impl<$($generics)*> core::ops::DerefMut for $guard {
            #[inline]
            fn deref_mut(&mut self) -> &mut T {
                // SAFETY: the guard keeps everyone else out, and is borrowed exclusively.
                unsafe { &mut *self.lock.data.for_writing() }
            }
        }
    };
}

/// Calls its function when the scope ends, also if a panic unwinds through it.
pub(crate) struct Finally<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// Keeps a guard on the thread that made it.
pub(crate) type NotSend = core::marker::PhantomData<*const ()>;
