//! The memory of the calling process. Another thread may unmap it at any moment, so every access can fail.

use pawl_abi::{Error, Plain};

use crate::arch::user::{self, UserPtr};

/// An address that a process has passed to the kernel. Nothing about it has been checked yet.
#[derive(Clone, Copy)]
pub struct UserAddr(pub u64);

impl UserAddr {
    /// A pointer to the `length` bytes at this address, if they all lie in user space.
    #[inline]
    pub(super) fn checked(self, length: usize) -> Result<*mut u8, Error> {
        user::check_range(self.0, length)
    }

    pub fn offset(self, bytes: usize) -> Self {
        Self(self.0.saturating_add(bytes as u64))
    }

    pub fn read_bytes(self, buffer: &mut [u8]) -> Result<(), Error> {
        if buffer.is_empty() { Ok(()) } else { user::read(self.0, buffer) }
    }

    pub fn write_bytes(self, bytes: &[u8]) -> Result<(), Error> {
        if bytes.is_empty() { Ok(()) } else { user::write(self.0, bytes) }
    }

    /// Checks that `length` bytes, which are at most a page, can be read at this moment.
    #[inline(never)]
    pub fn probe(self, length: usize) -> Result<(), Error> {
        let Some(last) = length.checked_sub(1) else { return Ok(()) };
        self.read_bytes(&mut [0]).and(self.offset(last).read_bytes(&mut [0]))
    }

    pub fn read<T: Plain>(self) -> Result<T, Error> {
        let mut value = T::zeroed();
        self.read_bytes(value.as_bytes_mut()).map(|()| value)
    }

    /// The 32-bit word at this address, which must be aligned.
    #[inline]
    pub fn word(self) -> Result<UserWord, Error> {
        UserPtr::new(self.0).map(UserWord)
    }

    /// The 64-bit word at this address, which must be aligned.
    pub fn pair(self) -> Result<UserPair, Error> {
        UserPtr::new(self.0).map(UserPair)
    }
}

/// An aligned 32-bit word at a user address.
#[derive(Clone, Copy)]
pub struct UserWord(UserPtr<u32>);

impl UserWord {
    pub fn address(self) -> usize {
        self.0.get().addr()
    }

    #[inline]
    pub fn load(self) -> Result<u32, Error> {
        user::load(self.0).ok_or(Error::BadAddress)
    }

    /// Replaces `expected` by `new`, or fails with `Changed` if the word holds another value.
    #[inline]
    pub fn replace(self, expected: u32, new: u32) -> Result<(), Error> {
        let found = user::compare_exchange(self.0, expected, new);
        (found.ok_or(Error::BadAddress)? == expected).then_some(()).ok_or(Error::Changed)
    }
}

/// An aligned 64-bit word at a user address, which must be writable.
#[derive(Clone, Copy)]
pub struct UserPair(UserPtr<u64>);

impl UserPair {
    pub fn address(self) -> usize {
        self.0.get().addr()
    }

    /// Compare-and-swap: stores `new` if the word holds `expected`, and returns the old value.
    pub fn exchange(self, expected: u64, new: u64) -> Result<u64, Error> {
        user::compare_exchange_pair(self.0, expected, new).ok_or(Error::BadAddress)
    }

    pub fn load(self) -> Result<u64, Error> {
        self.exchange(0, 0)
    }

    /// As [`UserWord::replace`].
    pub fn replace(self, expected: u64, new: u64) -> Result<(), Error> {
        (self.exchange(expected, new)? == expected).then_some(()).ok_or(Error::Changed)
    }

    /// Applies `change` to the word atomically, and returns the old value.
    ///
    /// The first attempt assumes that the word holds `guess`, which `change` must accept. The second
    /// uses the value that the first has seen. If the word has changed again, this fails with `Changed`.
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
