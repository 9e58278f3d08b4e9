//! A deadline that is cheap to keep and to postpone.
//!
//! The service nearly always has one, for a lease or a retransmission, and nearly always wakes before it.
//! A wait with a timeout would start and cancel a timer for every frame. So a thread of its own waits for the
//! deadline, and is disturbed only when that moves closer.

use core::convert::Infallible;
use core::sync::atomic::AtomicI64;
use core::sync::atomic::Ordering::SeqCst;

use pawl::ipc::Notification;
use pawl::time::{self, Duration};
use pawl::{Error, Result};
use smoltcp::time::Instant;

use crate::stack::ATTENTION;

const NEVER: i64 = i64::MAX;

pub struct Alarm {
    /// In microseconds since boot.
    deadline: AtomicI64,
    moved: Notification,
}

impl Alarm {
    pub fn new() -> Result<Self> {
        Ok(Self { deadline: AtomicI64::new(NEVER), moved: Notification::new()? })
    }

    /// Makes the alarm ring at `deadline` or earlier.
    #[inline]
    pub fn ring_by(&self, deadline: Instant) -> Result<()> {
        let is_closer =
            deadline.total_micros() < self.deadline.fetch_min(deadline.total_micros(), SeqCst);
        if is_closer { self.moved.signal(1) } else { Ok(()) }
    }

    /// The alarm's thread. It forgets the deadline before it signals, and the round that follows sets the next.
    pub fn run(&self, wakeup: &Notification) -> Result<Infallible> {
        loop {
            let deadline =
                time::Instant::BOOT + Duration::from_micros(self.deadline.load(SeqCst) as u64);
            match self.moved.wait_until(deadline) {
                Err(Error::TimedOut) => {
                    self.deadline.store(NEVER, SeqCst);
                    wakeup.signal(ATTENTION)?;
                }
                moved => _ = moved?,
            }
        }
    }
}
