//! Doorbells, with which two processes that share memory wake each other.
//!
//! They belong to the memory, so they outlive a restart of either process. Each side has its own
//! notification signalled, with bits of its own choice, and gives the other no right over that.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Error;
use pawl_sync::atomic::AtomicBool;

use super::{Signal, Subscription};
use crate::mm::{Account, Ref};

/// The two doorbells of a piece of shared memory.
pub struct Doorbells([End; 2]);

struct End {
    is_taken: AtomicBool,
    listener: Subscription,
}

impl Doorbells {
    pub fn new(account: &'static Account) -> Result<Ref<Self>, Error> {
        let side = || End { is_taken: AtomicBool::new(false), listener: Subscription::new() };
        Ref::new(Self([side(), side()]), account)
    }
}

/// The claim to one of the two.
pub struct Doorbell {
    pair: Ref<Doorbells>,
    side: usize,
}

impl Doorbell {
    pub fn open(
        pair: Ref<Doorbells>,
        side: usize,
        account: &'static Account,
    ) -> Result<Ref<Self>, Error> {
        if pair.0.get(side).ok_or(Error::InvalidArgument)?.is_taken.swap(true, SeqCst) {
            return Err(Error::Busy);
        }
        // If there is no memory for it, its drop gives the side back.
        Ref::new(Self { pair, side }, account)
    }

    /// Has each ring from the other side send `signal`.
    pub fn bind(&self, signal: Signal) {
        self.pair.0[self.side].listener.set(Some(signal));
    }

    /// Rings the other side, if that listens.
    pub fn ring(&self) {
        self.pair.0[1 - self.side].listener.signal();
    }
}

impl Drop for Doorbell {
    fn drop(&mut self) {
        let own = &self.pair.0[self.side];
        own.listener.set(None);
        own.is_taken.store(false, SeqCst);
        // The holder may have been killed between a change to the memory and its ring.
        self.ring();
    }
}
