//! All that a ring needs from the kernel: shared words, a doorbell and the clock.
//!
//! The loom tests compile the ring with a model in place of this module.

pub(super) use core::sync::atomic::{AtomicU64, fence};

use pawl_abi::syscall::Call;

use crate::capability::Capability;
use crate::ipc::Notification;
use crate::memory::{Mapping, SharedMemory};
use crate::time::Instant;
use crate::{Error, Result, sys};

/// One side's hold on the memory.
#[derive(Debug)]
pub(super) struct Link {
    words: Mapping<AtomicU64>,
    doorbell: Capability,
    /// What the doorbell signals, unless it has been bound to another notification.
    wakeup: Option<Notification>,
}

impl Link {
    pub(super) fn new(memory: &SharedMemory, side: usize) -> Result<Self> {
        let doorbell = Capability::create(Call::DoorbellOpen, [memory.0.slot(), side as u64])?;
        let wakeup = Notification::new()?;
        let mut link = Self { words: memory.map()?, doorbell, wakeup: None };
        link.bind(&wakeup, 1)?;
        link.wakeup = Some(wakeup);
        Ok(link)
    }

    pub(super) fn bind(&mut self, notification: &Notification, bits: u64) -> Result<()> {
        sys::call(Call::DoorbellBind, [self.doorbell.slot(), notification.0.slot(), bits])?;
        self.wakeup = None;
        Ok(())
    }

    #[inline]
    pub(super) fn is_bound(&self) -> bool {
        self.wakeup.is_none()
    }

    #[inline]
    pub(super) fn words(&self) -> &[AtomicU64] {
        &self.words
    }

    /// Wakes the other side.
    #[inline]
    pub(super) fn ring(&self) {
        // It fails only if unsafe code has closed the handle.
        let _ = sys::call(Call::DoorbellRing, [self.doorbell.slot()]);
    }

    /// Waits for a ring, unless one has come since the last wait.
    pub(super) fn wait(&self, deadline: Instant) -> Result<()> {
        self.wakeup.as_ref().ok_or(Error::Busy)?.wait_until(deadline).map(drop)
    }

    pub(super) fn now(&self) -> Instant {
        Instant::now()
    }
}
