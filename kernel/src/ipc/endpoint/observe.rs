//! Who waits at an endpoint, and for whom.

use core::sync::atomic::Ordering::SeqCst;

use super::Endpoint;
use crate::ipc::deadlock::may_be_stuck;
use crate::mm::Ref;
use crate::sched::{Role, Thread};
use crate::sync::IrqGuard;

impl Endpoint {
    /// False if the one thread that would take a call surely waits for no other.
    pub(super) fn may_have_stuck_servers(&self, irq: &mut IrqGuard) -> bool {
        let queue = self.waiters.lock(irq);
        // SAFETY: a server stops being the inheritor before it ends, and the groups outlast the endpoint.
        let inheritor = queue.inheritor.map(|inheritor| unsafe { inheritor.as_ref() });
        inheritor.is_some_and(|inheritor| {
            inheritor.is_proxy() || may_be_stuck(Thread::of(inheritor), queue.irq())
        })
    }

    /// Whether a thread that has announced a call to it is in its queue, or on the way there.
    pub fn has_caller(&self, thread: &Thread) -> bool {
        let mut irq = IrqGuard::enter();
        let queue = self.waiters.lock(&mut irq);
        !queue.is_stopped && (thread.ipc.announced.is_pending() || queue.contains(thread.task()))
    }

    /// Shows `accept` each thread that could take a call, until it refuses one: the servers, or while
    /// there are none, the threads of the process that is to serve. Returns whether there are such
    /// threads, and it has accepted them all.
    pub fn all_takers(&self, mut accept: impl FnMut(Ref<Thread>) -> bool) -> bool {
        let servers = self.servers().filter(|servers| servers.inheritor().is_some());
        if servers.is_none() && !self.is_service() && self.is_shared.load(SeqCst) {
            return false;
        }
        let members = servers.as_deref().unwrap_or(self.process).members();
        let mut takers = members.filter(|&(_, role)| role != Role::KEEPER).peekable();
        takers.peek().is_some() && takers.all(|(thread, _)| accept(thread))
    }
}
