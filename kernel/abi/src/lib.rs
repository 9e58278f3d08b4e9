//! The one definition of everything that crosses the edge of the Pawl kernel: system calls, errors,
//! the boot image and the trace buffer.
//!
//! Applications use the `pawl` crate instead. Numbers and layouts here never change once released;
//! new ones are added beside them.

#![no_std]

extern crate alloc;

pub mod board;
mod cpu;
mod error;
pub mod futex;
pub mod image;
pub mod info;
mod object;
mod priority;
#[doc(hidden)]
pub mod report;
pub mod syscall;
mod time;
pub mod trace;

pub use cpu::{CpuId, CpuSet, MAX_CPUS, ParseCpuSetError};
pub use error::Error;
pub use object::{Delivery, GrantKind, Gsi, Handle, PciAddress, Privileges, ProcessId, Rights};
pub use priority::Priority;
pub use time::Instant;

/// A record that crosses the kernel's edge as bytes.
///
/// # Safety
/// The type must have no padding, and every bit pattern must be a valid value of it.
pub unsafe trait Plain: Copy {
    /// The value whose bytes are all zero.
    fn zeroed() -> Self {
        // SAFETY: every bit pattern is valid.
        unsafe { core::mem::zeroed() }
    }

    /// The value's bytes.
    fn as_bytes(&self) -> &[u8] {
        // SAFETY: without padding, every byte is initialized.
        unsafe { core::slice::from_raw_parts(core::ptr::from_ref(self).cast(), size_of::<Self>()) }
    }

    /// The value's bytes, to be overwritten.
    fn as_bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: every byte is initialized, and whatever is written leaves a valid value.
        unsafe {
            core::slice::from_raw_parts_mut(core::ptr::from_mut(self).cast(), size_of::<Self>())
        }
    }
}

/// Defines an enum whose numbers are part of the ABI, with the conversion back from a number.
macro_rules! numbered {
    ($(#[$meta:meta])* pub enum $name:ident: $repr:ident { $($(#[$doc:meta])* $variant:ident = $number:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[repr($repr)]
        #[non_exhaustive]
        pub enum $name { $($(#[$doc])* $variant = $number,)* }

        impl $name {
            /// The variant with this number, if there is one.
            #[inline]
            pub const fn from_raw(number: u64) -> Option<Self> {
                match number {
                    $($number => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }
    };
}
pub(crate) use numbered;
