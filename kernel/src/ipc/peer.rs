//! A thread as a caller and as a server.

use core::cell::{Cell, UnsafeCell};
use core::ptr::NonNull;

use pawl_abi::Error;
use pawl_abi::trace::Kind;

use super::message::Side;
use super::{Endpoint, Parcel, SUCCESS};
use crate::mm::Ref;
use crate::sched::Thread;
use crate::sync::{IrqGuard, Task, Wait, Wakeup};
use crate::syscall::Slots;
use crate::trace;

/// Only the thread itself calls its methods, once it has started.
pub struct Peer {
    called: Recent,
    /// The thread inherits from this one's callers, until another receives on it.
    attended: Recent,
    /// Whoever may end the thread's wait may use it too.
    pub(super) parcel: Cell<Option<NonNull<Parcel>>>,
}

/// The endpoint that was used last in one role. Using it again takes no lock and counts no reference.
struct Recent {
    /// What the handle table gave as the [ticket](crate::object::Handles::ticket) for it.
    ticket: Cell<u64>,
    endpoint: UnsafeCell<Option<Ref<Endpoint>>>,
}

impl Recent {
    const fn new() -> Self {
        Self { ticket: Cell::new(0), endpoint: UnsafeCell::new(None) }
    }

    #[inline(always)]
    fn get(&self) -> Option<&Endpoint> {
        // SAFETY: the thread replaces it only between exchanges, and only those keep the reference.
        unsafe { (*self.endpoint.get()).as_deref() }
    }

    #[inline(always)]
    fn has(&self, ticket: u64) -> bool {
        self.ticket.get() == ticket
    }

    fn replace(&self, ticket: u64, endpoint: Option<Ref<Endpoint>>) -> Option<Ref<Endpoint>> {
        self.ticket.set(ticket);
        // SAFETY: see `get`.
        unsafe { self.endpoint.get().replace(endpoint) }
    }
}

impl Peer {
    pub const fn new() -> Self {
        Self { called: Recent::new(), attended: Recent::new(), parcel: Cell::new(None) }
    }

    #[inline(always)]
    pub fn is_set_to_call(&self, ticket: u64) -> bool {
        self.called.has(ticket)
    }

    /// Chooses the endpoint for [`call`](Self::call).
    pub fn set_to_call(&self, ticket: u64, endpoint: Ref<Endpoint>) {
        self.called.replace(ticket, Some(endpoint));
    }

    #[inline(always)]
    pub fn attends(&self, ticket: u64) -> bool {
        self.attended.has(ticket)
    }

    /// Chooses the endpoint for [`receive`](Self::receive), and inherits from its callers from now on.
    pub fn attend(thread: &Thread, ticket: u64, endpoint: Ref<Endpoint>, irq: &mut IrqGuard) {
        let address = Ref::as_ptr(&endpoint);
        endpoint.adopt_server(thread.task(), irq);
        if let Some(former) = thread
            .user
            .peer
            .attended
            .replace(ticket, Some(endpoint))
            .filter(|former| Ref::as_ptr(former) != address)
        {
            former.dismiss_server(irq);
        }
    }

    /// For a thread that is ending: fails the call that it has not answered, and lets its endpoints go.
    pub fn close(&self, irq: &mut IrqGuard) {
        Self::abandon_caller(irq);
        self.called.replace(0, None);
        self.attended.replace(0, None).into_iter().for_each(|former| former.dismiss_server(irq));
    }

    pub fn abandon_caller(irq: &mut IrqGuard) {
        if let Some(caller) = Task::take_client(irq) {
            caller.with_note(Error::Unanswered as usize).wake(irq);
        }
    }

    /// Sends the message in `slots`, and waits until the reply has replaced it.
    #[inline(always)]
    pub fn call(
        thread: &Thread,
        slots: &Slots,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        thread.user.peer.called.get().ok_or(Error::BadHandle)?.call(
            Side { thread, slots },
            wait,
            irq,
        )
    }

    /// Delivers the reply in `slots`, and returns the caller, unless that has given up.
    #[inline(always)]
    pub fn answer(thread: &Thread, slots: &Slots, irq: &mut IrqGuard) -> Option<Wakeup> {
        let (server, caller) = (Side { thread, slots }, Task::take_client(irq)?);
        // SAFETY: the caller sleeps until its `Wakeup` is used.
        let client = unsafe { Side::of(caller.task(), caller.note()) };
        trace::record(Kind::Reply, || (client.thread.id(), server.label()));
        server.deliver_to(client);
        Some(caller.with_note(SUCCESS))
    }

    /// Wakes the caller that it has answered, and waits until a message fills `slots`. It must have
    /// no other caller.
    #[inline(always)]
    pub fn receive(
        thread: &Thread,
        answered: Option<Wakeup>,
        slots: &Slots,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        thread.user.peer.attended.get().ok_or(Error::BadHandle)?.receive(
            answered,
            Side { thread, slots },
            wait,
            irq,
        )
    }
}
