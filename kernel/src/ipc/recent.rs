//! A thread's cache of endpoints.
//!
//! Looking up a handle takes a lock and counts a reference. Most threads use the same few endpoints again
//! and again, so each thread remembers those that it has used last. An entry's *key* is the handle
//! together with the number of handles that the process had closed. Closing any handle so makes every
//! entry stale, without touching any thread.

use core::cell::{Cell, UnsafeCell};

use super::Endpoint;
use crate::mm::Ref;
use crate::sync::IrqGuard;

/// `N` entries. The low bits of a handle choose the entry for it.
pub struct Recent<const N: usize> {
    /// 0 where there is no endpoint. No handle table gives that key.
    keys: [Cell<u64>; N],
    endpoints: [UnsafeCell<Option<Ref<Endpoint>>>; N],
}

impl<const N: usize> Recent<N> {
    pub const fn new() -> Self {
        Self { keys: [const { Cell::new(0) }; N], endpoints: [const { UnsafeCell::new(None) }; N] }
    }

    pub fn get(&self, handle: u64) -> Option<&Endpoint> {
        // SAFETY: only the thread itself uses its cache. It changes an entry only between two exchanges,
        // and keeps the result of this only during one.
        unsafe { (*self.endpoints[handle as usize % N].get()).as_deref() }
    }

    pub fn has(&self, key: u64) -> bool {
        self.keys[key as usize % N].get() == key
    }

    fn replace(&self, index: usize, key: u64, endpoint: Option<Ref<Endpoint>>) {
        self.keys[index % N].set(key);
        // SAFETY: see `get`.
        drop(unsafe { self.endpoints[index % N].get().replace(endpoint) });
    }

    pub fn keep(&self, key: u64, endpoint: Ref<Endpoint>) {
        self.replace(key as usize, key, Some(endpoint));
    }

    /// Whether it has an endpoint for `handle`, stale or not.
    pub fn has_handle(&self, handle: u32) -> bool {
        self.keys[handle as usize % N].get() as u32 == handle
    }

    pub fn clear(&self, irq: &mut IrqGuard) {
        for index in 0..N {
            irq.pause();
            self.replace(index, 0, None);
        }
    }
}
