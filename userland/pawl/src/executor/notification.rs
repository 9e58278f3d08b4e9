//! Notifications to await.

use alloc::sync::Arc;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use super::events::Event;
use crate::ipc::Notification;
use crate::thread::{Builder, JoinHandle};
use crate::time::Instant;
use crate::{Error, Result};

const RELAY_STACK: usize = 16 << 10;

/// A notification that a task can await. [`AsyncInterrupt`](super::AsyncInterrupt) has the rules.
///
/// A thread can wait on only one notification, and the executor has its own. So each of these has a
/// small thread, at the executor's priority, that sleeps on it and relays its bits. Within a process,
/// `embassy_sync`'s `Signal` needs no such thread.
#[derive(Debug)]
pub struct AsyncNotification {
    /// `None` only during the drop.
    relay: Option<JoinHandle<()>>,
    shared: Arc<Shared>,
    event: Event,
}

#[derive(Debug)]
struct Shared {
    source: Notification,
    /// The bits that have been relayed and not yet awaited.
    bits: AtomicU64,
    /// The number of the error that has ended the relay, or 0.
    failure: AtomicU64,
}

impl AsyncNotification {
    /// Starts to collect the notification's bits.
    #[track_caller]
    pub fn new(source: Notification) -> Result<Self> {
        let event = Event::new()?;
        let bits = match source.wait_until(Instant::BOOT) {
            Err(Error::TimedOut) => 0,
            outcome => outcome?,
        };
        let shared = Arc::new(Shared { source, bits: bits.into(), failure: 0.into() });
        // SAFETY: the drop ends the relay first. The relay owns no count, which its kill would leak.
        let borrowed = unsafe { &*Arc::as_ptr(&shared) };
        let (wakeup, bit) = (event.notification(), event.bit());
        let builder = Builder::new().name("relay").stack_size(RELAY_STACK);
        let relay = Some(builder.spawn(move || borrowed.relay(wakeup, bit))?);
        event.executor.relays.update(|count| count + 1);
        Ok(Self { relay, shared, event })
    }

    /// As [`Notification::wait`].
    pub async fn wait(&mut self) -> Result<u64> {
        loop {
            let failure = Error::from_raw(self.shared.failure.load(SeqCst));
            match (self.shared.bits.swap(0, SeqCst), failure) {
                (0, None) => self.event.wait().await,
                (0, Some(error)) => return Err(error),
                (bits, _) => return Ok(bits),
            }
        }
    }
}

impl Shared {
    fn relay(&self, wakeup: &Notification, bit: u64) {
        while self.failure.load(SeqCst) == 0 {
            match self.source.wait() {
                Ok(bits) => _ = self.bits.fetch_or(bits, SeqCst),
                Err(error) => self.failure.store(error as u64, SeqCst),
            }
            // It fails only if unsafe code has closed the handle.
            let _ = wakeup.signal(bit);
        }
    }
}

impl Drop for AsyncNotification {
    fn drop(&mut self) {
        // SAFETY: the relay lends nothing from its stack, and uses neither the heap nor a lock.
        self.relay.take().and_then(|relay| unsafe { relay.kill() });
        self.event.executor.relays.update(|count| count - 1);
    }
}
