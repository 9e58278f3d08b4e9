//! The calls of a port's `user.s`, which has the only instructions that touch user memory. A fault in
//! them makes their function fail.

use crate::arch::user::UserPtr;

/// How often a compare-and-exchange starts again because another CPU has written near the word. A
/// process could keep that up for ever, while the kernel has interrupts off.
pub const ATTEMPTS: u32 = 1024;

unsafe extern "C" {
    fn user_copy(to: *mut u8, from: *const u8, length: usize) -> Outcome;
    fn user_load(word: *const u32) -> Outcome;
    fn user_compare_exchange(word: *mut u32, expected: u32, new: u32) -> Outcome;
    fn user_compare_exchange_pair(word: *mut u64, expected: u64, new: u64) -> Outcome;
    fn user_access_failed();
}

#[repr(C)]
struct Outcome {
    value: u64,
    has_failed: u64,
}

impl Outcome {
    #[inline(always)]
    fn get(self) -> Option<u64> {
        (self.has_failed == 0).then_some(self.value)
    }
}

/// If a fault at `pc` is in one of these functions, makes it resume as a failure.
pub fn recover(pc: &mut u64) -> bool {
    let failed = user_access_failed as *const () as u64;
    let is_ours = (user_copy as *const () as u64..failed).contains(pc);
    if is_ours {
        *pc = failed;
    }
    is_ours
}

/// Copies bytes, and returns whether all were accessible.
///
/// # Safety
/// Each range must be in user space, or valid kernel memory.
#[inline]
pub unsafe fn copy(to: *mut u8, from: *const u8, length: usize) -> bool {
    // SAFETY: the caller's promise.
    unsafe { user_copy(to, from, length) }.get().is_some()
}

/// Reads a word atomically, if it is accessible.
#[inline]
pub fn load(word: UserPtr<u32>) -> Option<u32> {
    // SAFETY: the word is aligned, and in user space.
    unsafe { user_load(word.get()) }.get().map(|value| value as u32)
}

/// Replaces a word that holds `expected`, as `SeqCst`, and returns what it held if it is writable.
#[inline]
pub fn compare_exchange(word: UserPtr<u32>, expected: u32, new: u32) -> Option<u32> {
    // SAFETY: as in `load`.
    unsafe { user_compare_exchange(word.get(), expected, new) }.get().map(|value| value as u32)
}

/// [`compare_exchange`] for a word of 64 bits.
#[inline(always)]
pub fn compare_exchange_pair(word: UserPtr<u64>, expected: u64, new: u64) -> Option<u64> {
    // SAFETY: as in `load`.
    unsafe { user_compare_exchange_pair(word.get(), expected, new) }.get()
}
