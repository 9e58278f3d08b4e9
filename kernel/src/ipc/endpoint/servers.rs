//! Priority inheritance for calls that wait at an endpoint.
//!
//! Once a call has been received, the rule is simple: the server thread inherits from its client, and
//! passes the boost on to any server that it calls in turn. But while the call is still in the
//! endpoint's queue, it waits for no thread in particular. If nobody inherited from it, a thread of
//! middle priority could keep the busy servers, and so the caller, waiting without limit. So every
//! thread that might take the call inherits. A thread counts as a server from its first receive.
//!
//! # States
//!
//! A wait queue boosts one task, which the endpoint calls its *inheritor*. To boost several threads,
//! the inheritor is the proxy task of a [`Group`], which passes its priority on to each member.
//!
//! | the endpoint has | the inheritor is |
//! | --- | --- |
//! | no server, as at a start or a restart | the proxy of the process: all its threads, and the thread that is starting it |
//! | one server | that thread's own task, which is cheaper than a proxy |
//! | several servers | the proxy of the servers' group |
//! | no server, because the last has moved to another endpoint | nobody |
//!
//! # Invariants
//!
//! - The inheritor changes, and a server leaves the group, only under the lock of the endpoint's queue.
//! - A server stops being the inheritor before it ends, and both groups outlive the endpoint's queue.
//!   So the pointer to the inheritor is always valid.
//! - The queue boosts the inheritor only while it holds callers. Nobody inherits from waiting
//!   receivers.
//!
//! # A race: the only server exits while a call arrives
//!
//! 1. Server S is exiting, and client C calls. Each locks the queue.
//! 2. If C is first, C joins the queue and S inherits its priority.
//! 3. S leaves the group and loses that boost, so it might not run again for a long time. Therefore,
//!    before it unlocks the queue, S makes the process's proxy the inheritor. C now boosts the
//!    process's threads.
//! 4. If S is first, C finds the proxy as the inheritor, with the same result.
//! 5. A new server may be choosing the inheritor at the same time. It holds the queue's lock to do so,
//!    so it either picks S before step 3 replaces S, or finds that S has left the group.

use core::ptr::NonNull;

use super::{Endpoint, LockedQueue};
use crate::mm::Ref;
use crate::sched::{self, Group, Role, Thread};
use crate::sync::{IrqGuard, Task};

impl Endpoint {
    /// Makes the calling thread a server. The first server allocates the group. If its process has no
    /// memory left for that, the whole process goes on inheriting instead.
    ///
    /// # Safety
    /// The thread must serve no other endpoint in `role`, and must keep a reference to this endpoint
    /// until [`remove_server`](Self::remove_server).
    pub(in crate::ipc) unsafe fn add_server(&self, role: Role, irq: &mut IrqGuard) {
        let thread = sched::current();
        let is_first = self.waiters.lock(irq).servers.is_none();
        let mut new = is_first.then(|| Group::new(thread.ipc.domain().account).ok()).flatten();
        irq.pause();
        let mut queue = self.waiters.lock(irq);
        if queue.servers.is_none() {
            queue.servers = new.take();
        }
        let Some(servers) = queue.servers.clone() else { return };
        drop(queue);
        // SAFETY: the caller's promise.
        unsafe { servers.add(&thread, role) };
        irq.pause();
        self.choose_inheritor(Some(self.process.proxy()), irq);
    }

    /// Makes `thread` a server no longer, if it still is one.
    ///
    /// If no server is left, the whole process inherits. The exception is a thread that `has_moved_on`
    /// to another endpoint by its own choice: then nobody inherits.
    pub(in crate::ipc) fn remove_server(
        &self,
        thread: &Thread,
        role: Role,
        has_moved_on: bool,
        irq: &mut IrqGuard,
    ) {
        let mut queue = self.waiters.lock(irq);
        let Some(servers) = queue.servers.clone() else { return };
        // The queue is locked, so that nobody can choose the thread as the inheritor after it has left.
        servers.remove(thread, role);
        // The thread has just lost its boost, and may not run again for a long time. So if the
        // inheritor has become useless, being this thread or an empty group, it is replaced before the
        // next preemption point.
        let is_urgent =
            queue.inheritor == Some(thread.task().into()) || servers.inheritor().is_none();
        let fallback = (!has_moved_on).then(|| self.process.proxy());
        if is_urgent {
            set_inheritor(&mut queue, servers.inheritor().or(fallback));
        }
        drop(queue);
        irq.pause();
        if !is_urgent {
            self.choose_inheritor(fallback, irq);
        }
    }

    /// Makes the present servers inherit, or `fallback` if there are none.
    fn choose_inheritor(&self, fallback: Option<NonNull<Task>>, irq: &mut IrqGuard) {
        let mut queue = self.waiters.lock(irq);
        let inheritor = queue.servers.as_ref().and_then(|servers| servers.inheritor()).or(fallback);
        set_inheritor(&mut queue, inheritor);
        drop(queue);
        irq.pause();
    }

    /// The group of the threads that serve the endpoint, if it has been made.
    pub(in crate::ipc) fn servers(&self) -> Option<Ref<Group>> {
        self.waiters.lock(&mut IrqGuard::enter()).servers.clone()
    }
}

/// Records the inheritor, and has the queue boost it unless the queue is for receivers.
pub(super) fn set_inheritor(queue: &mut LockedQueue, inheritor: Option<NonNull<Task>>) {
    queue.inheritor = inheritor;
    // SAFETY: a server stops being the inheritor before it ends, and the groups outlive the queue.
    unsafe { queue.set_owner(inheritor.filter(|_| !queue.holds_receivers)) };
}
