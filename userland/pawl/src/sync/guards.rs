//! A guard is formatted as its data is.

use core::fmt;

use super::{MutexGuard, RwLockReadGuard, RwLockWriteGuard};

macro_rules! format_as_data {
    ($($guard:ident)*) => {$(
        format_as_data!($guard, Display);
        format_as_data!($guard, Debug);
    )*};
    ($guard:ident, $format:ident) => {
        impl<T: ?Sized + fmt::$format> fmt::$format for $guard<'_, T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                T::fmt(self, f)
            }
        }
    };
}
format_as_data!(MutexGuard RwLockReadGuard RwLockWriteGuard);
