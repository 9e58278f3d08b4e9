//! The bits of an executor's notification, each of which wakes one task.

use core::cell::Cell;
use core::fmt;
use core::future::poll_fn;
use core::task::{Poll, Waker};

use super::{Executor, WAKE};
use crate::ipc::Notification;
use crate::time::Instant;
use crate::{Error, Result};

const EVENTS: usize = WAKE.trailing_zeros() as usize;

pub(super) struct Events {
    taken: Cell<u64>,
    /// Those that have been signalled and not yet awaited.
    fired: Cell<u64>,
    wakers: [Cell<Option<Waker>>; EVENTS],
}

impl Events {
    pub(super) fn new() -> Self {
        Self { taken: Cell::new(0), fired: Cell::new(0), wakers: [const { Cell::new(None) }; _] }
    }

    pub(super) fn fire(&self, mut bits: u64) {
        self.fired.update(|fired| fired | bits);
        while bits != 0 {
            if let Some(waker) = self.wakers[bits.trailing_zeros() as usize].take() {
                waker.wake();
            }
            bits &= bits - 1;
        }
    }
}

/// One bit of the calling thread's executor. It cannot leave that thread.
pub(super) struct Event {
    pub(super) executor: &'static Executor,
    index: usize,
}

impl Event {
    #[track_caller]
    pub(super) fn new() -> Result<Self> {
        let executor = Executor::current().expect("this must be made inside `executor::run`");
        let index = executor.events.taken.get().trailing_ones() as usize;
        if index == EVENTS {
            return Err(Error::TableFull);
        }
        let event = Self { executor, index };
        // A signal for the bit's last holder may still be in the notification.
        executor.wait_for_events(Instant::BOOT);
        executor.events.fired.update(|fired| fired & !event.bit());
        executor.events.taken.update(|taken| taken | event.bit());
        Ok(event)
    }

    /// What fires the event, together with [`bit`](Self::bit).
    pub(super) fn notification(&self) -> &'static Notification {
        &self.executor.sleeper.wakeup
    }

    pub(super) fn bit(&self) -> u64 {
        1 << self.index
    }

    /// Waits until the event has fired since the last wait.
    pub(super) async fn wait(&mut self) {
        let events = &self.executor.events;
        poll_fn(|context| {
            if events.fired.replace(events.fired.get() & !self.bit()) & self.bit() != 0 {
                return Poll::Ready(());
            }
            events.wakers[self.index].set(Some(context.waker().clone()));
            Poll::Pending
        })
        .await;
    }
}

impl Drop for Event {
    fn drop(&mut self) {
        self.executor.events.wakers[self.index].set(None);
        self.executor.events.taken.update(|taken| taken & !self.bit());
    }
}

impl fmt::Debug for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Event").field(&self.index).finish()
    }
}
