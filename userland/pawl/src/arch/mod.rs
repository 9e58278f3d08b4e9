//! Everything that knows the CPU. A port supplies one module with these functions:
//!
//! - `unsafe fn syscall<const N: usize>(number: u64, slots: &mut [u64; N]) -> u64` enters the
//!   kernel with the first `N` slots, and returns the status. `define_syscall!` writes it.
//! - `fn stack_pointer() -> usize` gives an address in the calling thread's stack.
//! - `fn device_barrier()` orders accesses to memory with those to devices.
//! - `fn entropy() -> Result<u64, &'static str>` gives a word from the CPU's generator of true random
//!   numbers, or says why there is none. Only the feature `getrandom` needs it.
//! - `fn frame_and_stack_pointer() -> (usize, usize)` and `RECORD_BELOW_FRAME` say where a panic's
//!   backtrace begins.

#[cfg(not(pawl_guest))]
mod host;
#[cfg(not(pawl_guest))]
pub(crate) use host::{device_barrier, stack_pointer, syscall};
#[cfg(all(not(pawl_guest), not(test), target_arch = "x86_64", target_os = "linux"))]
mod no_harness;

#[cfg(pawl_guest)]
#[macro_use]
mod syscall;

#[cfg(pawl_guest)]
mod frames;
#[cfg(pawl_guest)]
#[cfg_attr(target_arch = "aarch64", path = "aarch64.rs")]
#[cfg_attr(target_arch = "riscv64", path = "riscv64.rs")]
#[cfg_attr(target_arch = "x86_64", path = "x86_64/mod.rs")]
mod port;
#[cfg(pawl_guest)]
pub(crate) use frames::return_addresses;
#[cfg(all(pawl_guest, feature = "getrandom"))]
pub(crate) use port::entropy;
#[cfg(pawl_guest)]
pub(crate) use port::{device_barrier, stack_pointer, syscall};
