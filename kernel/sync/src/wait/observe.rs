//! Looking at where another task waits, for a debugger's sake.

use core::ptr::NonNull;

use super::task::WAITING;
use super::waiter::WaiterRef;
use super::{Task, Wait};
use crate::sys::atomic::Ordering::SeqCst;
use crate::{IrqGuard, Platform};

/// A task's place in a queue, which it cannot leave while this exists.
#[non_exhaustive]
pub struct Observed<'a, P: Platform> {
    /// The address of the [`WaitLock`](super::WaitLock), unless the task is a client.
    pub lock: NonNull<()>,
    /// That lock's [tag](super::WaitLock::tagged).
    pub tag: u8,
    /// Whether the task is a client of the owner.
    pub is_client: bool,
    /// The task that inherits from the queue, unless that is a proxy.
    pub owner: Option<&'a Task<P>>,
    /// When the task gives up.
    pub wait: Wait,
}

impl<P: Platform> Task<P> {
    /// Whether it is in a wait, or has been woken and has yet to leave that.
    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.state.load(SeqCst) & WAITING != 0
    }

    /// Shows `look` where the task waits, if it does. It runs under that queue's lock, and the caller
    /// must hold no other queue's.
    pub fn observe<R>(&self, irq: &IrqGuard<P>, look: impl FnOnce(Observed<P>) -> R) -> Option<R> {
        let waiter = WaiterRef::new(self)?;
        let queue = waiter.lock_queue(irq)?;
        // SAFETY: a task stays in place while it owns a queue, and the lock keeps it the owner.
        let owner = queue.0.owner.get().map(|owner| unsafe { owner.as_ref() });
        Some(look(Observed {
            lock: NonNull::from(queue.0).cast(),
            tag: queue.0.tag,
            is_client: queue.0.holds_clients,
            owner: owner.filter(|owner| !owner.is_proxy()),
            wait: self.wait.get(),
        }))
    }
}
