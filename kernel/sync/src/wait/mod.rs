//! Blocking: the wait queue on which every sleeping primitive is built.
//!
//! A wait can end in three ways: a waker has what the thread wants, the deadline passes, or the
//! thread is [interrupted](Task::interrupt), which is how a kernel kills a sleeping thread. All
//! three can happen at once, on three CPUs. Exactly one must win, or a semaphore could give a unit
//! to a thread that then reports a timeout. This module resolves that race once, for every
//! primitive.
//!
//! A primitive is a [`WaitLock`]: a spinlock that guards both the primitive's state and a queue of
//! waiting [`Task`]s. **Whoever removes a task from the queue, under that lock, decides how the
//! wait ends, and is the only one to unpark the task.**
//!
//! Each wait carries a *note*: one word that the waiter leaves for its waker, and that the waker
//! replaces with the result. A reader-writer semaphore, for example, reads the note to tell a
//! waiting reader from a waiting writer.
//!
//! # The states of a task
//!
//! | state | in the queue | how the state ends |
//! | --- | --- | --- |
//! | running | no | The task locks the queue, joins it, unlocks it and parks. |
//! | queued | yes | A waker, the timeout or an interruption removes the task. |
//! | removed | no | The remover unparks the task. A waker holds this duty as a [`Wakeup`]. |
//! | leaving | no | The task spins until no other CPU is looking at its wait, then returns. |
//!
//! Two invariants follow. Each park is matched by exactly one unpark, so there are no spurious
//! wake-ups. And a queue outlives every access made through one of its waiters, because the waiter
//! borrows the queue and cannot return while such an access is under way.
//!
//! # A wake-up races with a timeout and a kill
//!
//! Task T waits for a semaphore, interruptibly and with a deadline.
//!
//! 1. CPU 0 calls `up`, and locks the queue.
//! 2. T's timer fires on CPU 1, which calls [`Task::expire`]. CPU 2 calls [`Task::interrupt`]. Each
//!    takes a counted reference to T's wait, reads which queue T is in, and spins for that queue's
//!    lock.
//! 3. CPU 0 removes T, unlocks the queue and unparks T.
//! 4. CPUs 1 and 2 get the lock in turn. Each finds that T has left the queue, and drops its
//!    reference without doing anything.
//! 5. T sees that both references are gone, and returns with the unit. It stays marked as
//!    interrupted, so its next interruptible wait fails.
//!
//! Had CPU 1 locked the queue first, it would have removed T and recorded [`WaitError::TimedOut`].
//! CPU 0 would have found the queue empty, and added the unit to the semaphore's count.
//!
//! # Priority inheritance
//!
//! A queue can have an *owner*, such as the holder of a mutex, which inherits the priority of the
//! highest waiter. If the owner is itself waiting in a queue, the change propagates to that queue's
//! owner, and so on along the chain. The module `waiter` explains how.
//!
//! # Lock order
//!
//! A wait queue's lock is taken first, then a task's lock (which also guards the task's queue of
//! clients), then the scheduler's locks.

mod client;
mod exchange;
mod list;
mod loan;
mod lock;
mod observe;
mod queue;
mod task;
mod waiter;
mod wakeup;

pub use exchange::Exchange;
pub use loan::Loan;
pub use lock::{WaitGuard, WaitLock};
pub use observe::Observed;
pub use task::Task;
pub use wakeup::{Wakeup, Wakeups};

use crate::{Instant, Platform};

/// The order in which a queue's waiters are woken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// The task that has waited longest comes first.
    Fifo,
    /// The task with the highest priority comes first, and among equals the one that has waited
    /// longest.
    Priority,
}

/// When to give up a wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wait {
    deadline: Instant,
    interruptible: bool,
}

impl Wait {
    /// Never gives up.
    pub const FOREVER: Self = Self::until(Instant::NEVER);

    /// Gives up when `deadline` has passed.
    #[inline]
    pub const fn until(deadline: Instant) -> Self {
        Self { deadline, interruptible: false }
    }

    /// Also gives up when the task is [interrupted](Task::interrupt).
    #[inline]
    #[must_use]
    pub const fn interruptible(self) -> Self {
        Self { interruptible: true, ..self }
    }

    /// The deadline, or [`Instant::NEVER`].
    pub const fn deadline(self) -> Instant {
        self.deadline
    }

    /// Whether the deadline has passed. A wait without a deadline does not read the clock.
    fn is_due(self, now: impl FnOnce() -> Instant) -> bool {
        self.deadline != Instant::NEVER && self.deadline <= now()
    }

    /// Fails if the deadline has passed, or if the wait is interruptible and the calling task has
    /// been interrupted.
    pub(crate) fn check<P: Platform>(self) -> Result<(), WaitError> {
        if self.is_due(P::now) {
            Err(WaitError::TimedOut)
        } else if self.interruptible && Task::<P>::current().is_interrupted() {
            Err(WaitError::Interrupted)
        } else {
            Ok(())
        }
    }
}

/// Why a wait was given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WaitError {
    /// The deadline passed.
    TimedOut,
    /// The task was interrupted.
    Interrupted,
}

impl core::fmt::Display for WaitError {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.write_str(match self {
            Self::TimedOut => "timed out",
            Self::Interrupted => "interrupted",
        })
    }
}

impl core::error::Error for WaitError {}

impl From<WaitError> for pawl_abi::Error {
    #[inline]
    fn from(error: WaitError) -> Self {
        match error {
            WaitError::TimedOut => Self::TimedOut,
            WaitError::Interrupted => Self::Interrupted,
        }
    }
}

/// Unwraps the result of a [`Wait::FOREVER`], which cannot fail.
#[inline]
pub(crate) fn never_given_up<T>(result: Result<T, WaitError>) -> T {
    result.unwrap_or_else(|_| unreachable!("an endless, uninterruptible wait was given up"))
}
