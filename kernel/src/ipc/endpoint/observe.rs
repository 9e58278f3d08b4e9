//! Tells `ps` and the deadlock check who waits at an endpoint, and which threads could take a call.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::info::WaitKind;
use pawl_sync::wait::Observed;

use super::Endpoint;
use crate::ipc::deadlock::may_be_stuck;
use crate::mm::Ref;
use crate::sched::{Role, Thread};
use crate::sync::{IrqGuard, Kernel};

impl Endpoint {
    /// The endpoint that a thread waits at, if `place` is in an endpoint's queue.
    pub fn identify(place: &Observed<Kernel>) -> Option<Ref<Self>> {
        // SAFETY: only an endpoint's queue has this tag, and the queue is the endpoint's first field.
        // The waiter keeps a reference to the endpoint, and cannot leave while it is observed.
        (place.tag == WaitKind::Receive as u8)
            .then(|| unsafe { place.lock.cast::<Self>().as_ref() }.to_ref())
    }

    /// A quick test that spares most calls the deadlock check. It is false if the endpoint has a single
    /// server that waits for nothing, or if nobody is expected to serve the endpoint.
    pub(super) fn may_have_stuck_servers(&self, irq: &mut IrqGuard) -> bool {
        let queue = self.waiters.lock(irq);
        // SAFETY: a server needs this lock to stop being the inheritor, which it does before it ends.
        // The groups outlive the queue.
        let inheritor = queue.inheritor.map(|inheritor| unsafe { inheritor.as_ref() });
        inheritor.is_some_and(|inheritor| {
            inheritor.is_proxy() || may_be_stuck(Thread::of(inheritor), queue.irq())
        })
    }

    /// Whether `thread`, which has announced a call to this endpoint, is in the queue or about to join
    /// it.
    pub fn has_caller(&self, thread: &Thread) -> bool {
        let mut irq = IrqGuard::enter();
        let queue = self.waiters.lock(&mut irq);
        !queue.is_stopped && (thread.ipc.announced.is_pending() || queue.contains(thread.task()))
    }

    /// Whether some thread could take a call, and `test` holds for every such thread. It stops at the
    /// first thread that fails the test.
    ///
    /// The threads are the servers or, while there are none, all threads of the serving process.
    pub fn all_possible_servers(&self, mut test: impl FnMut(Ref<Thread>) -> bool) -> bool {
        let servers = self.servers().filter(|servers| servers.inheritor().is_some());
        if servers.is_none() && !self.is_service() && self.is_shared.load(SeqCst) {
            // The first server may come from any process.
            return false;
        }
        let members = servers.as_deref().unwrap_or(self.process).members();
        // The thread that is starting the process inherits with it, but takes no calls.
        let mut threads = members.filter(|&(_, role)| role != Role::KEEPER).peekable();
        threads.peek().is_some() && threads.all(|(thread, _)| test(thread))
    }
}
