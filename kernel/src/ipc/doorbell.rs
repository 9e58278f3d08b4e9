//! Doorbells, with which two processes that share memory wake each other.
//!
//! A pair of doorbells belongs to the shared memory, so it survives a restart of either process. Each
//! process opens one end, and chooses which bits of which notification a ring from the other end sets.
//! The other process gets no right to that notification.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Error;
use pawl_sync::atomic::AtomicBool;

use super::{Signal, Subscription};
use crate::mm::{Account, Ref};
use crate::sync::IrqGuard;

/// The two doorbells of a piece of shared memory.
pub struct Doorbells([End; 2]);

struct End {
    is_taken: AtomicBool,
    listener: Subscription,
}

impl Doorbells {
    pub fn new(account: &'static Account) -> Result<Ref<Self>, Error> {
        let end = || End { is_taken: AtomicBool::new(false), listener: Subscription::new() };
        Ref::new(Self([end(), end()]), account)
    }
}

/// The exclusive use of one end of a pair.
pub struct Doorbell {
    pair: Ref<Doorbells>,
    end: usize,
}

impl Doorbell {
    /// Opens end 0 or 1, unless it is open already.
    pub fn open(
        pair: Ref<Doorbells>,
        end: usize,
        account: &'static Account,
    ) -> Result<Ref<Self>, Error> {
        if pair.0.get(end).ok_or(Error::InvalidArgument)?.is_taken.swap(true, SeqCst) {
            return Err(Error::Busy);
        }
        // If the allocation fails, the `Doorbell` is dropped, which frees the end again.
        Ref::new(Self { pair, end }, account)
    }

    /// From now on, each ring from the other end sends `signal`.
    pub fn bind(&self, signal: Signal) {
        self.pair.0[self.end].listener.set(Some(signal));
    }

    /// Whether the other end is open. When that closes, this changes before it rings.
    pub fn is_peer_open(&self) -> bool {
        self.pair.0[1 - self.end].is_taken.load(SeqCst)
    }

    /// The signal that the other end has bound. Sending it is what rings.
    #[inline]
    pub fn listener(&self, irq: &IrqGuard) -> Option<Signal> {
        self.pair.0[1 - self.end].listener.get(irq)
    }
}

impl Drop for Doorbell {
    fn drop(&mut self) {
        let own = &self.pair.0[self.end];
        own.listener.set(None);
        own.is_taken.store(false, SeqCst);
        // The process may have been killed after it changed the shared memory, but before it could
        // ring.
        self.pair.0[1 - self.end].listener.signal();
    }
}
