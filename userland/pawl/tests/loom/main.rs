//! Explores the shipped source of the runtime's locks with loom:
//!
//! ```sh
//! RUSTFLAGS="--cfg loom" cargo test --release -p pawl --test loom
//! ```
//!
//! The locks reach the kernel only through their module `futex`. Here that is a model of the system
//! calls, in which a wait can time out or be killed at any point. So these tests check the locks and
//! their protocol with the kernel; the `locks-*` fixtures check the kernel's own code.
//!
//! A lost wake-up shows as a deadlock, and a lapse in exclusion as a race on one of loom's cells.

#![cfg(loom)]

mod channel;
mod explore;
mod kernel;
mod memory;
#[allow(dead_code, reason = "what takes no part in the protocol is not tested here")]
mod sync;

mod runtime {
    mod condvar;
    mod mutex;
    mod queue;
    mod rwlock;
    mod semaphore;
}

use pawl::{Error, Result, time};
