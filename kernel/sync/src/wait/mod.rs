//! The one way to block.
//!
//! Every sleeping primitive is a [`WaitLock`]: a spinlock over the primitive's state and a queue of
//! waiting [`Task`]s. Whoever takes a task out of the queue, under that lock, decides how its wait
//! ends, and alone unparks it. That is a waker, the deadline or an interruption, so the race between
//! them is settled here, once.
//!
//! A queue can have an owner, which inherits the priority of the highest waiter. If the owner waits in
//! a queue itself, the change ripples on.
//!
//! Locks nest in this order: a queue, a task with its queue of clients, the scheduler's.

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

/// Who is served first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// The one who has waited longest.
    Fifo,
    /// The one with the highest priority, and among equals the one who has waited longest.
    Priority,
}

/// When to give up a wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wait {
    deadline: Instant,
    interruptible: bool,
}

impl Wait {
    /// Never.
    pub const FOREVER: Self = Self::until(Instant::NEVER);

    /// When `deadline` has passed.
    #[inline]
    pub const fn until(deadline: Instant) -> Self {
        Self { deadline, interruptible: false }
    }

    /// Also when the task is [interrupted](Task::interrupt).
    #[inline]
    #[must_use]
    pub const fn interruptible(self) -> Self {
        Self { interruptible: true, ..self }
    }

    /// The deadline, or [`Instant::NEVER`].
    #[inline(always)]
    pub const fn deadline(self) -> Instant {
        self.deadline
    }

    /// Whether the deadline has passed. An endless wait does not ask for the time.
    #[inline(always)]
    fn is_due(self, now: impl FnOnce() -> Instant) -> bool {
        self.deadline != Instant::NEVER && self.deadline <= now()
    }

    /// Fails if the calling thread has to give up by now.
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

/// The result of a [`Wait::FOREVER`].
#[inline]
pub(crate) fn never_given_up<T>(result: Result<T, WaitError>) -> T {
    result.unwrap_or_else(|_| unreachable!("an endless, uninterruptible wait was given up"))
}
