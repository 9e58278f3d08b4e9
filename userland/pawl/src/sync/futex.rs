//! Sleeping on a word.

use core::sync::atomic::AtomicU32;

use pawl_abi::syscall::Call;

use crate::time::Instant;
use crate::{Error, Result, sys};

/// Sleeps if `word` still holds `expected`. The only error is `TimedOut`.
#[inline]
pub(super) fn wait(word: &AtomicU32, expected: u32, deadline: Instant) -> Result<()> {
    match sys::call(Call::FutexWait, [sys::address(word), expected.into(), deadline.0]) {
        Err(Error::TimedOut) => Err(Error::TimedOut),
        _ => Ok(()),
    }
}

/// Wakes the highest waiter, or all of them.
#[inline]
pub(super) fn wake(word: &AtomicU32, all: bool) {
    let _ = sys::call(Call::FutexWake, [sys::address(word), all.into()]);
}
