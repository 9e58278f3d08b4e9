//! A kernel's synchronization toolbox, as safe Rust.
//!
//! Locks own their data, guards release them, and constructors are `const`. Every type takes a
//! [`Platform`], the small trait through which it reaches the CPUs and the scheduler. A kernel
//! implements that once, and names its types with aliases:
//!
//! ```
//! # mod platform { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/threads/platform.rs")); }
//! # use platform::Threads;
//! type SpinLock<T> = pawl_sync::SpinLock<Threads, T>;
//!
//! static PACKETS: SpinLock<u64> = SpinLock::new(0);
//! *PACKETS.lock_irq() += 1;
//! assert_eq!(*PACKETS.lock_irq(), 1);
//! ```
//!
//! `Threads`, here and in the other examples, is the port to std threads in `examples/threads`.
//!
//! | to | use |
//! | --- | --- |
//! | hold off preemption, softirqs or interrupts | [`PreemptGuard`], [`SoftirqGuard`], [`IrqGuard`] |
//! | keep data apart by CPU | [`PerCpu`], [`PerCpuBox`] |
//! | defer work out of an interrupt | [`Softirq`], [`Tasklet`] |
//! | guard data briefly, in any context | [`SpinLock`], [`RwSpinLock`], [`SeqLock`] |
//! | guard data in threads | [`Mutex`], [`RwSemaphore`] |
//! | wait for an event | [`Semaphore`], [`Completion`], [`Condvar`], [`WaitQueue`] |
//! | read without locking | [`rcu`] |
//! | share a word | [`atomic`] |
//! | build another way to block | [`wait`] |
//!
//! With the feature `checking`, misuse panics with a report that names the locks and source lines.
//!
//! # One CPU
//!
//! The feature `uniprocessor` is for a kernel that only ever runs on [`CpuId::BOOT`]. A spinlock is
//! then just its critical section and takes no space, a [`PerCpu`] is one value, a grace period is
//! immediate, and the [`atomic`]s lock no bus. Only the kernel itself may choose it, never a library.
//!
//! Such a spinlock does not record that it is held, so `try_lock` always succeeds. A kernel that
//! enables the feature promises that a held spinlock is never locked or tried again, either by its
//! holder or by a handler that interrupts the holder. On several CPUs either mistake is a deadlock,
//! but here it is undefined behaviour. The feature `checking` reports both, except in an NMI
//! handler.

#![no_std]

extern crate alloc;

#[macro_use]
mod sys;

pub mod atomic;
mod check;
#[cfg(doctest)]
mod compile_fail;
mod context;
mod per_cpu;
mod platform;
pub mod rcu;
mod sleep;
mod smp;
pub mod softirq;
pub mod spin;
pub mod wait;

pub use check::might_sleep;
pub use context::{
    Context, IrqGuard, Level, NoPreemption, PreemptGuard, Section, SoftirqGuard, level,
};
pub use pawl_abi::{CpuId, CpuSet, Instant, MAX_CPUS, Priority};
pub use per_cpu::{CacheLine, PerCpu, PerCpuBox};
pub use platform::{Platform, Shared};
pub use sleep::{
    Completion, Condvar, Mutex, MutexGuard, ReadGuard, RwSemaphore, Semaphore, WaitQueue,
    WriteGuard, lock_both, sleep,
};
pub use smp::{CPUS, IS_SMP, cpu_slot};
pub use softirq::{Softirq, Tasklet};
pub use spin::{RwSpinLock, SeqLock, SpinGuard, SpinLock};
pub use wait::{Order, Task, Wait, WaitError};

/// The allocator had no memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfMemory;

impl core::fmt::Display for OutOfMemory {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.write_str("out of memory")
    }
}

impl core::error::Error for OutOfMemory {}
