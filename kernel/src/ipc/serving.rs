//! Which endpoints a thread serves.
//!
//! A call that waits in an endpoint's queue boosts every thread that serves the endpoint. No system call
//! declares a thread to be a server, so the kernel infers it: a thread serves an endpoint from its first
//! receive there, until it ends or closes the handle.
//!
//! A thread that goes on to another endpoint may be done with the first, or may be serving both in turn.
//! It stays a server of the first if that is a service of the manifest, since a service must be served,
//! or if the thread has come back to that endpoint before. It can serve four endpoints in this way.

use core::cell::Cell;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Error;

use super::{Endpoint, IpcState};
use crate::mm::Ref;
use crate::sched::{self, Role};
use crate::sync::IrqGuard;

/// An endpoint that a thread serves, or has served. The handle that the thread used is the tag of its
/// role in the endpoint's group.
#[derive(Default)]
pub struct Served {
    endpoint: Cell<Option<Ref<Endpoint>>>,
    /// Whether the thread has come back to it from another endpoint.
    has_returned: Cell<bool>,
}

impl Served {
    fn endpoint(&self) -> Option<Ref<Endpoint>> {
        let endpoint = self.endpoint.take();
        self.endpoint.set(endpoint.clone());
        endpoint
    }

    fn holds(&self, endpoint: &Ref<Endpoint>) -> bool {
        self.endpoint().is_some_and(|own| Ref::as_ptr(&own) == Ref::as_ptr(endpoint))
    }

    fn vacate(&self, role: Role, irq: &mut IrqGuard) {
        self.has_returned.set(false);
        if let Some(endpoint) = self.endpoint.take() {
            endpoint.remove_server(&sched::current(), role, false, irq);
        }
    }
}

impl IpcState {
    /// Chooses the endpoint for [`receive`](Self::receive), and makes the thread one of its servers.
    pub fn set_to_receive(&self, key: u64, endpoint: Ref<Endpoint>, irq: &mut IrqGuard) {
        let (thread, former) = (sched::current(), self.latest.load(SeqCst));
        let others = || (1..=self.served.len()).map(|step| (former + step) % self.served.len());
        let known = others().find(|&index| self.served[index].holds(&endpoint));
        let vacant = || others().find(|&index| self.served[index].endpoint().is_none());
        let index = known.or_else(vacant).unwrap_or((former + 1) % self.served.len());
        let (served, role) = (&self.served[index], Role::SERVER[index]);
        if known.is_none() {
            served.vacate(role, irq);
            served.endpoint.set(Some(endpoint.clone()));
        } else if index != former {
            served.has_returned.set(true);
        }
        thread.tag(role).store(key as u32, SeqCst);
        // SAFETY: the role has just been vacated, or was this endpoint's. `vacate` removes the thread.
        unsafe { endpoint.add_server(role, irq) };
        if let Some(left) = self.served[former].endpoint().filter(|_| index != former)
            && !left.is_service()
            && !self.served[former].has_returned.get()
        {
            left.remove_server(&thread, Role::SERVER[former], true, irq);
        }
        self.latest.store(index, SeqCst);
        self.receiving.keep(key, endpoint);
    }

    /// Called when a handle that could receive on `endpoint` is closed. The threads that received through
    /// the handle stop being servers, and the calls that they have not answered fail.
    pub fn forget_handle(handle: u32, endpoint: &Ref<Endpoint>) {
        let me = sched::current();
        for (thread, role) in endpoint.servers().iter().flat_map(|servers| servers.members()) {
            let is_sibling = thread.process_id == me.process_id;
            if is_sibling && thread.tag(role).load(SeqCst) == handle {
                let mut irq = IrqGuard::enter();
                if Role::SERVER[thread.ipc.latest.load(SeqCst)] == role
                    && let Some(caller) = thread.task().take_first_client(&mut irq)
                {
                    caller.with_note(Error::Unanswered as usize).wake(&irq);
                }
                irq.pause();
                endpoint.remove_server(&thread, role, false, &mut irq);
            }
        }
        // The caller drops its own references too. If no other thread has used the endpoint, its memory
        // is then freed with the handle.
        let (ipc, mut irq) = (&me.ipc, IrqGuard::enter());
        for (served, role) in ipc.served.iter().zip(Role::SERVER) {
            if served.holds(endpoint) && me.tag(role).load(SeqCst) == handle {
                served.vacate(role, &mut irq);
            }
        }
        if ipc.receiving.has_handle(handle) {
            ipc.receiving.clear(&mut irq);
        }
    }

    /// For a thread that is ending: fails the call that it has not answered, and lets its endpoints go.
    pub fn close(&self, irq: &mut IrqGuard) {
        Self::abandon_caller(irq);
        self.called.clear(irq);
        self.receiving.clear(irq);
        self.served.iter().zip(Role::SERVER).for_each(|(served, role)| served.vacate(role, irq));
    }
}
