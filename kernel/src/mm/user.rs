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
        let fits = USER_END.checked_sub(length).is_some_and(|last| self.0 <= last as u64);
        fits.then_some(self.0 as *mut u8).ok_or(Error::BadAddress)
    }

    #[inline(always)]
    pub fn offset(self, bytes: usize) -> Self {
        Self(self.0.saturating_add(bytes as u64))
    }

    /// # Safety
    /// `length` bytes at `to` must be the caller's to write.
    #[inline(always)]
    pub unsafe fn read_to(self, to: *mut u8, length: usize) -> Result<(), Error> {
        // SAFETY: one range is the user's, and the other the caller's.
        unsafe { user::copy(to, self.checked(length)?, length) }
            .then_some(())
            .ok_or(Error::BadAddress)
    }

    /// # Safety
    /// `length` bytes at `from` must be the caller's to read.
    #[inline(always)]
    pub unsafe fn write_from(self, from: *const u8, length: usize) -> Result<(), Error> {
        // SAFETY: as in `read_to`.
        unsafe { user::copy(self.checked(length)?, from, length) }
            .then_some(())
            .ok_or(Error::BadAddress)
    }

    #[inline(always)]
    pub fn read_bytes(self, buffer: &mut [u8]) -> Result<(), Error> {
        if buffer.is_empty() {
            Ok(())
        } else {
            // SAFETY: the buffer is borrowed.
            unsafe { self.read_to(buffer.as_mut_ptr(), buffer.len()) }
        }
    }

    pub fn write_bytes(self, bytes: &[u8]) -> Result<(), Error> {
        if bytes.is_empty() {
            Ok(())
        } else {
            // SAFETY: the bytes are borrowed.
            unsafe { self.write_from(bytes.as_ptr(), bytes.len()) }
        }
    }

    /// Checks that `length` bytes, which are at most a page, can be read at this moment.
    #[inline(never)]
    pub fn probe(self, length: usize) -> Result<(), Error> {
        let Some(last) = length.checked_sub(1) else { return Ok(()) };
        self.read_bytes(&mut [0]).and(self.offset(last).read_bytes(&mut [0]))
    }

    #[inline(always)]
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

    /// The 64-bit word at this address, which must be aligned.
    #[inline(always)]
    pub fn pair(self) -> Result<UserPair, Error> {
        let word = self.checked(size_of::<u64>())?.cast::<u64>();
        word.is_aligned().then_some(UserPair(word)).ok_or(Error::InvalidArgument)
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

    /// Replaces `expected` by `new`, or fails with `Changed` if the word does not hold that.
    #[inline]
    pub fn replace(self, expected: u32, new: u32) -> Result<(), Error> {
        // SAFETY: as in `load`.
        let found = unsafe { user::compare_exchange(self.0, expected, new) };
        (found.ok_or(Error::BadAddress)? == expected).then_some(()).ok_or(Error::Changed)
    }
}

/// An aligned 64-bit word at a user address, which must be writable.
#[derive(Clone, Copy)]
pub struct UserPair(*mut u64);

impl UserPair {
    pub fn address(self) -> usize {
        self.0.addr()
    }

    /// Replaces `expected` by `new`, and returns what the word held.
    #[inline(always)]
    pub fn exchange(self, expected: u64, new: u64) -> Result<u64, Error> {
        // SAFETY: `pair` has checked the address.
        unsafe { user::compare_exchange_pair(self.0, expected, new) }.ok_or(Error::BadAddress)
    }

    pub fn load(self) -> Result<u64, Error> {
        self.exchange(0, 0)
    }

    /// As [`UserWord::replace`].
    pub fn replace(self, expected: u64, new: u64) -> Result<(), Error> {
        (self.exchange(expected, new)? == expected).then_some(()).ok_or(Error::Changed)
    }

    /// Applies `change`, and returns what the word held. It starts from a `guess` at that, which
    /// `change` must accept, and fails with `Changed` if the word changes under it.
    #[inline(always)]
    pub fn update(
        self,
        guess: u64,
        change: impl Fn(u64) -> Result<u64, Error>,
    ) -> Result<u64, Error> {
        let seen = self.exchange(guess, change(guess)?)?;
        if seen != guess {
            self.replace(seen, change(seen)?)?;
        }
        Ok(seen)
    }
}
