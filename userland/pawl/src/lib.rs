//! The runtime for programs on Pawl, a real-time microkernel.
//!
//! It stands in for `std`: an entry point, a heap, [`println!`] and [`log`], [`thread`]s, [`time`],
//! [`sync`] and [`net`]. It adds what a microkernel has: typed [`ipc`], shared [`memory`], [`device`]s
//! and [`dma`].
//! A program finds each of its grants by the name that `system.toml` gives it.
//!
//! ```no_run
//! #![no_std]
//! #![no_main]
//! #![forbid(unsafe_code)]
//!
//! use pawl::prelude::*;
//! use pawl::time::{Duration, Periodic};
//!
//! pawl::main!(main);
//!
//! fn main() -> pawl::Result<()> {
//!     let mut clock = Periodic::new(Duration::from_millis(500))?;
//!     for count in 1..=3 {
//!         clock.wait();
//!         println!("tick {count}");
//!     }
//!     Ok(())
//! }
//! ```
//!
//! The features `async`, `critical-section`, `embedded-io`, `getrandom` and `malloc` supply what
//! third-party crates and C ask of their platform. `docs/crates.md` describes them.
//!
//! The crate also builds for a host, so that a program's logic can have ordinary unit tests. A
//! system call panics there.

#![no_std]

extern crate alloc;
#[cfg(not(pawl_guest))]
extern crate std;

mod advice;
mod arch;
mod capability;
#[cfg(feature = "critical-section")]
mod critical;
pub mod device;
pub mod dma;
#[cfg(all(feature = "getrandom", pawl_guest))]
mod entropy;
pub mod env;
#[cfg(feature = "async")]
pub mod executor;
mod heap;
#[cfg(feature = "embedded-io")]
pub mod io;
pub mod ipc;
#[cfg(feature = "malloc")]
mod malloc;
pub mod memory;
mod missing;
pub mod net;
mod print;
pub mod process;
pub mod services;
mod start;
pub mod sync;
pub mod sys;
pub mod system;
pub mod thread;
pub mod time;

pub use log;
pub use pawl_abi::{CpuId, CpuSet, Delivery, Error, Gsi, Priority, ProcessId, Rights};

/// The result of anything that the kernel or a service can refuse.
pub type Result<T, E = Error> = core::result::Result<T, E>;

/// What `std`'s prelude has and `core`'s lacks.
pub mod prelude {
    pub use alloc::borrow::ToOwned;
    pub use alloc::boxed::Box;
    pub use alloc::string::{String, ToString};
    pub use alloc::vec::Vec;
    pub use alloc::{format, vec};

    pub use crate::{print, println};
}

/// What this crate's macros expand to. It is not part of the interface.
#[doc(hidden)]
pub mod __private {
    pub use crate::ipc::shape::Shape;
    pub use crate::ipc::wire::{largest, sum};
    pub use crate::print::print;
    pub use crate::start::run;
}
