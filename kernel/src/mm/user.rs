//! The memory of the calling process. Another thread may unmap it at any moment, so every access can fail.

use pawl_abi::{Error, Plain};

use crate::arch::paging::USER_END;
use crate::arch::user;

/// An address that a process has given.
#[derive(Clone, Copy)]
pub struct UserAddr(pub u64);

impl UserAddr {
    #[inline]
    fn checked(self, length: usize) -> Result<*mut u8, Error> {
        let end = self.0.checked_add(length as u64).filter(|&end| end <= USER_END as u64);
        end.map(|_| self.0 as *mut u8).ok_or(Error::BadAddress)
    }

    pub fn read_bytes(self, buffer: &mut [u8]) -> Result<(), Error> {
        // SAFETY: one range is the user's, and the other borrowed.
        let is_copied = buffer.is_empty()
            || unsafe {
                user::copy(buffer.as_mut_ptr(), self.checked(buffer.len())?, buffer.len())
            };
        is_copied.then_some(()).ok_or(Error::BadAddress)
    }

    pub fn write_bytes(self, bytes: &[u8]) -> Result<(), Error> {
        // SAFETY: as in `read_bytes`.
        let is_copied = bytes.is_empty()
            || unsafe { user::copy(self.checked(bytes.len())?, bytes.as_ptr(), bytes.len()) };
        is_copied.then_some(()).ok_or(Error::BadAddress)
    }

    pub fn read<T: Plain>(self) -> Result<T, Error> {
        let mut value = T::zeroed();
        self.read_bytes(value.as_bytes_mut()).map(|()| value)
    }

    /// The 32-bit word at this address, which must be aligned.
    #[inline]
    pub fn word(self) -> Result<UserWord, Error> {
        let word = self.checked(size_of::<u32>())?.cast::<u32>();
        word.is_aligned().then_some(UserWord(word)).ok_or(Error::InvalidArgument)
    }
}

/// An aligned word at a user address.
#[derive(Clone, Copy)]
pub struct UserWord(*mut u32);

impl UserWord {
    pub fn address(self) -> usize {
        self.0.addr()
    }

    #[inline]
    pub fn load(self) -> Result<u32, Error> {
        // SAFETY: `word` has checked the address.
        unsafe { user::load(self.0) }.ok_or(Error::BadAddress)
    }

    /// Replaces `expected` by `new`, and returns whether the word held that.
    #[inline]
    pub fn replace(self, expected: u32, new: u32) -> Result<bool, Error> {
        // SAFETY: as in `load`.
        let found = unsafe { user::compare_exchange(self.0, expected, new) };
        found.map(|found| found == expected).ok_or(Error::BadAddress)
    }
}
