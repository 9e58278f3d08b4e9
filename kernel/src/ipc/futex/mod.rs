//! Futexes: the part of a process's locks that runs in the kernel.
//!
//! A lock is a word in the process's memory, laid out as [`pawl_abi::futex`] describes. Threads take
//! and release it without a system call until one of them has to wait. Linux's plain futex then only
//! wakes the waiter, which must compete for the lock again and can lose it to a thread of lower
//! priority. That gives no bound on the wait. So here the kernel knows each kind of lock, and hands the
//! lock itself to the waiter.
//!
//! # States
//!
//! | the lock is | its word holds | a release |
//! | --- | --- | --- |
//! | free | no owner | |
//! | held | the owner's thread handle, or a count | stays in user mode |
//! | contended | the same, and the `CONTENDED` bit | enters the kernel |
//!
//! The waiters for a word sleep in the wait queues of a [turnstile]. Each process has one [table] of
//! turnstiles, under one spinlock, which is taken before the lock of a wait queue. [`owner`] explains
//! priority inheritance, and [`cycle`] what happens when owners wait for each other.
//!
//! # Invariants
//!
//! - **A release hands the lock over.** The word and the wait queue change together, under the table's
//!   lock, and the waiter wakes as the holder. No other thread can take the lock in between, and the
//!   releasing thread cannot be preempted between the release and the wake-up.
//! - **A killed waiter gives the lock back**, if it was handed the lock but has not returned to user
//!   mode.
//! - **No word is trusted.** Another thread may change or unmap a word at any moment. The operation
//!   then fails, or [tries again](retry) after a preemption point.
//!
//! # A race: the owner unlocks while a waiter arrives
//!
//! 1. Thread A owns a mutex. Thread B enters the kernel, locks the table and reads A's handle in the
//!    word.
//! 2. B sets `CONTENDED` with a compare-and-swap. If A has unlocked in user mode since step 1, the swap
//!    fails, and B tries again and finds the mutex free.
//! 3. Otherwise A's unlock in user mode fails, so A enters the kernel and spins for the table's lock.
//! 4. B locks the wait queue before it unlocks the table, and joins the queue before it unlocks the
//!    queue.
//! 5. A takes both locks in turn, so it is sure to find B. It writes B's handle to the word and wakes
//!    B.

mod acquire;
mod admission;
mod condition;
mod cycle;
mod index;
mod monitor;
mod mutex;
mod observe;
mod owner;
mod rwlock;
mod semaphore;
mod table;
mod turnstile;
mod user;

use pawl_abi::futex::CONTENDED;
use pawl_abi::{Error, Handle};
pub use table::Futexes;
use table::Table;
pub use turnstile::Turnstile;
use turnstile::{Kind, LockedQueue};
pub(super) use user::FutexUser;

use crate::sched;
use crate::sync::IrqGuard;

/// The handle of the thread that a lock's word names as the owner.
fn owner_in(word: u64) -> Option<Handle> {
    Handle::from_raw((word & (CONTENDED - 1)) as u32)
}

/// The calling thread's handle, as a lock's word holds it.
fn own_handle() -> u64 {
    sched::current().ipc.futex.handle().into()
}

/// Repeats `step` for as long as it fails with [`Error::Changed`], as it does when it loses a race for
/// a word.
///
/// Other threads can keep changing the word, so there is a preemption point between any two tries. A
/// device can even change it for ever, so a thread that has been killed gives up after 1,000 more
/// tries.
#[inline(always)]
fn retry<R>(
    irq: &mut IrqGuard,
    mut step: impl FnMut(&mut IrqGuard) -> Result<R, Error>,
) -> Result<R, Error> {
    let mut tries_once_killed = 1000;
    loop {
        match step(irq) {
            Err(Error::Changed) if tries_once_killed > 0 => irq.pause(),
            result => return result,
        }
        tries_once_killed -= u32::from(sched::current().is_killed());
    }
}
