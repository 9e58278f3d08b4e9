//! Locks and queues for the threads of one process.
//!
//! None of them makes a system call unless a thread has to wait or be woken. Waiters wake in order
//! of priority, and are handed what they waited for, so no later thread can take it first. All
//! constructors are `const`. A panic ends the process, so nothing is poisoned.

mod condvar;
mod futex;
mod guards;
mod monitor;
mod mutex;
mod queue;
mod rwlock;
mod semaphore;

pub use alloc::sync::{Arc, Weak};
pub use core::sync::atomic;

pub use condvar::Condvar;
pub(crate) use monitor::Monitor;
pub use mutex::{Mutex, MutexGuard};
pub use queue::Queue;
pub use rwlock::{RwLock, RwLockReadGuard, RwLockWriteGuard};
pub use semaphore::Semaphore;
