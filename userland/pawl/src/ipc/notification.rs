//! Signals that carry bits and never block their sender.

use pawl_abi::syscall::Call;

use crate::capability::{Capability, capability};
use crate::time::{Duration, Instant};
use crate::{Result, sys};

capability! {
    /// 64 bits that threads, other processes and interrupts set, and for which a thread waits.
    /// Signals that arrive before the wait merge.
    Notification
}

impl Notification {
    /// A notification with no bit set.
    pub fn new() -> Result<Self> {
        Capability::create(Call::NotificationCreate, [0]).map(Self)
    }

    /// Sets `bits`, at least one, and wakes the highest waiter.
    #[inline]
    pub fn signal(&self, bits: u64) -> Result<()> {
        sys::call(Call::Signal, [self.0.slot(), bits]).map(drop)
    }

    /// Waits until a bit is set. Returns all that are, and clears them.
    #[inline]
    pub fn wait(&self) -> Result<u64> {
        self.wait_until(Instant::NEVER)
    }

    /// As [`wait`](Self::wait), but fails with `TimedOut` after `timeout`.
    #[inline]
    pub fn wait_timeout(&self, timeout: Duration) -> Result<u64> {
        self.wait_until(Instant::now() + timeout)
    }

    /// As [`wait`](Self::wait), but fails with `TimedOut` if no bit is set by `deadline`.
    #[inline]
    pub fn wait_until(&self, deadline: Instant) -> Result<u64> {
        sys::call(Call::Wait, [self.0.slot(), deadline.0]).map(|[bits, _]| bits)
    }
}
