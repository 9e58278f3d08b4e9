//! Finding out what another task waits for, for diagnostics.

use core::ptr::NonNull;

use super::task::WAITING;
use super::waiter::WaiterRef;
use super::{Task, Wait};
use crate::sys::atomic::Ordering::SeqCst;
use crate::{IrqGuard, Platform};

/// A description of a task's wait. The task cannot leave its queue while this value exists.
#[non_exhaustive]
pub struct Observed<'a, P: Platform> {
    /// The address of the [`WaitLock`](super::WaitLock), unless the task is a client.
    pub lock: NonNull<()>,
    /// That lock's [tag](super::WaitLock::tagged).
    pub tag: u8,
    /// Whether the task is a client of the owner.
    pub is_client: bool,
    /// The task that inherits from the queue. A proxy is reported as `None`.
    pub owner: Option<&'a Task<P>>,
    /// When the task gives up.
    pub wait: Wait,
}

impl<P: Platform> Task<P> {
    /// Whether the task is in a wait. This stays true after a wake-up, until the task runs again.
    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.state.load(SeqCst) & WAITING != 0
    }

    /// Calls `look` with a description of the task's wait, if the task is in a queue. `look` runs
    /// under that queue's lock, and the caller must not hold the lock of any other queue.
    pub fn observe<R>(&self, irq: &IrqGuard<P>, look: impl FnOnce(Observed<P>) -> R) -> Option<R> {
        let waiter = WaiterRef::new(self)?;
        let queue = waiter.lock_queue(irq)?;
        // SAFETY: a task stays in place while it owns a queue, and the owner cannot change while
        // the queue is locked.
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
