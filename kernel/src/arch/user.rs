//! Access to user memory that fails instead of faulting.
//!
//! This file checks that an address lies in user space, which is what makes an access safe for the
//! kernel. The port supplies the instructions, and turns a page fault in them into a failure.

use pawl_abi::Error;

use super::paging::USER_END;
pub use super::port::user::{compare_exchange, compare_exchange_pair, copy, load};

/// Returns a pointer to the `length` bytes at `address`, if they all lie in user space.
#[inline]
pub fn check_range(address: u64, length: usize) -> Result<*mut u8, Error> {
    let fits = USER_END.checked_sub(length).is_some_and(|last| address <= last as u64);
    fits.then_some(address as *mut u8).ok_or(Error::BadAddress)
}

/// Points to an aligned `T` in user space. The memory need not be mapped.
#[derive(Clone, Copy)]
pub struct UserPtr<T>(*mut T);

impl<T> UserPtr<T> {
    /// Fails with `BadAddress` outside user space, and with `InvalidArgument` if misaligned.
    #[inline(always)]
    pub fn new(address: u64) -> Result<Self, Error> {
        let pointer = check_range(address, size_of::<T>())?.cast::<T>();
        pointer.is_aligned().then_some(Self(pointer)).ok_or(Error::InvalidArgument)
    }

    /// The raw pointer.
    #[inline]
    pub fn get(self) -> *mut T {
        self.0
    }
}

/// Fills `buffer` from the user memory at `address`.
#[inline(always)]
pub fn read(address: u64, buffer: &mut [u8]) -> Result<(), Error> {
    let from = check_range(address, buffer.len())?;
    // SAFETY: one range is in user space, and the other is borrowed.
    unsafe { copy(buffer.as_mut_ptr(), from, buffer.len()) }.then_some(()).ok_or(Error::BadAddress)
}

/// Copies `bytes` to the user memory at `address`.
#[inline]
pub fn write(address: u64, bytes: &[u8]) -> Result<(), Error> {
    let to = check_range(address, bytes.len())?;
    // SAFETY: as in `read`.
    unsafe { copy(to, bytes.as_ptr(), bytes.len()) }.then_some(()).ok_or(Error::BadAddress)
}
