//! Everything that knows the CPU. A port supplies one module with these functions:
//!
//! - `unsafe fn syscall<const N: usize>(number: u64, slots: &mut [u64; N]) -> u64` enters the
//!   kernel with the first `N` slots, and returns the status.
//! - `fn stack_pointer() -> usize` gives an address in the calling thread's stack.
//! - `fn entropy() -> Result<u64, &'static str>` gives a word from the CPU's generator of true random
//!   numbers, or says why there is none. Only the feature `getrandom` needs it.
//! - `fn return_addresses() -> impl Iterator<Item = usize>` walks that stack, for a panic's backtrace.

#[cfg(not(pawl_guest))]
mod host;
#[cfg(not(pawl_guest))]
pub(crate) use host::{stack_pointer, syscall};
#[cfg(all(not(pawl_guest), not(test), target_arch = "x86_64", target_os = "linux"))]
mod no_harness;

#[cfg(all(pawl_guest, target_arch = "x86_64"))]
mod x86_64;
#[cfg(all(pawl_guest, target_arch = "x86_64", feature = "getrandom"))]
pub(crate) use x86_64::entropy::entropy;
#[cfg(all(pawl_guest, target_arch = "x86_64"))]
pub(crate) use x86_64::{return_addresses, stack_pointer, syscall};
