//! What IPC keeps in each thread: the endpoints that it calls and serves, and its part in the futexes.

use core::cell::Cell;
use core::ptr::NonNull;

use pawl_abi::trace::Kind;
use pawl_abi::{CpuSet, Error};
use pawl_sync::atomic::AtomicUsize;

use super::deadlock::Announcement;
use super::futex::FutexUser;
use super::message::Message;
use super::recent::Recent;
use super::serving::Served;
use super::{Endpoint, Futexes, Payload, SUCCESS, Slots};
use crate::mm::{Account, AddressSpace, Ref, Translation};
use crate::sched::{self, Group, Role, Thread};
use crate::sync::{IrqGuard, Kernel, Task, Wait, Wakeup};
use crate::upcall::Upcalls;

/// What IPC needs of a thread's process.
#[derive(Clone, Copy)]
pub struct Domain {
    pub name: &'static str,
    pub space: &'static AddressSpace,
    pub account: &'static Account,
    pub threads: &'static Group,
    pub futexes: &'static Futexes,
    pub cpus: CpuSet,
}

/// One thread's state. Once the thread has started, only the thread itself calls these methods.
pub struct IpcState {
    /// `None` for a kernel thread.
    domain: Option<Domain>,
    pub futex: FutexUser,
    pub(super) announced: Announcement,
    pub(super) called: Recent<4>,
    pub(super) receiving: Recent<1>,
    /// The endpoints on which it has received last, one for each of [`Role::SERVER`].
    pub(super) served: [Served; Role::SERVER.len()],
    /// Which of those endpoints is the one in `receiving`.
    pub(super) latest: AtomicUsize,
    // While the thread waits for a message, the sender may use the next two.
    /// Set while the thread is in an exchange that has one.
    pub(super) payload: Cell<Option<NonNull<Payload>>>,
    /// The page in which it has received bytes last.
    pub(super) last_buffer: Cell<Translation>,
}

impl Default for IpcState {
    fn default() -> Self {
        Self::new(None)
    }
}

impl IpcState {
    pub fn new(domain: Option<Domain>) -> Self {
        Self {
            domain,
            futex: FutexUser::new(),
            announced: Announcement::new(),
            called: Recent::new(),
            receiving: Recent::new(),
            served: Default::default(),
            latest: AtomicUsize::new(0),
            payload: Cell::new(None),
            last_buffer: Cell::new(Translation::NONE),
        }
    }

    /// Its process, which it must have.
    pub(super) fn domain(&self) -> &Domain {
        self.domain.as_ref().expect("only the threads of processes send messages and use futexes")
    }

    pub(super) fn process_name(&self) -> &'static str {
        self.domain.map_or("kernel", |domain| domain.name)
    }

    pub fn is_set_to_call(&self, key: u64) -> bool {
        self.called.has(key)
    }

    /// Chooses the endpoint for [`call`](Self::call).
    pub fn set_to_call(&self, key: u64, endpoint: Ref<Endpoint>) {
        self.called.keep(key, endpoint);
    }

    pub fn is_set_to_receive(&self, key: u64) -> bool {
        self.receiving.has(key)
    }

    /// Fails the call that the calling thread has received and not answered, if there is one.
    pub fn abandon_caller(irq: &mut IrqGuard) {
        if let Some(caller) = Task::take_client(irq) {
            caller.with_note(Error::Unanswered as usize).wake(irq);
        }
    }

    /// Tries the [fast path](super::fast) of a call, or if `replies` is set, of a reply and a receive.
    /// `look_up` finds the endpoint that is to be called, if the thread does not remember it.
    #[inline(always)]
    pub fn exchange_fast(
        replies: bool,
        key: u64,
        look_up: impl FnOnce(&IrqGuard) -> Option<Ref<Endpoint>>,
        slots: &Slots,
        payload: Option<&Payload>,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Option<Result<(), Error>> {
        let thread = &*sched::current();
        let (ipc, message) = (&thread.ipc, Message { thread, slots });
        if replies && !ipc.is_set_to_receive(key) {
            return None;
        }
        if !replies && !ipc.is_set_to_call(key) {
            core::hint::cold_path();
            ipc.set_to_call(key, look_up(irq)?);
        }
        let endpoint = if replies { ipc.receiving.get(key) } else { ipc.called.get(key) };
        // SAFETY: the key of an entry without an endpoint is 0, which no table gives.
        let endpoint = unsafe { endpoint.unwrap_unchecked() };
        match replies {
            false => endpoint.call_fast(message, payload, wait, irq),
            true => endpoint.reply_fast(message, payload, wait, irq),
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
        thread.ipc.called.get(slots[0].get()).ok_or(Error::BadHandle)?.call(
            Message { thread, slots },
            wait,
            irq,
        )
    }

    /// Delivers the reply in `slots`, and returns the caller to be woken. `None` if the caller has given up.
    #[inline(always)]
    pub fn answer(thread: &Thread, slots: &Slots, irq: &mut IrqGuard) -> Option<Wakeup> {
        let (server, caller) = (Message { thread, slots }, Task::take_client(irq)?);
        if super::fast::has_passed(caller.wait().deadline()) {
            caller.with_note(Error::TimedOut as usize).wake(irq);
            return None;
        }
        // SAFETY: the caller sleeps until its `Wakeup` is used.
        let client = unsafe { Message::of(caller.task(), caller.note()) };
        Kernel::trace(Kind::Reply, || (client.thread.id(), server.label()));
        server.deliver_to(client, irq);
        Some(caller.with_note(SUCCESS))
    }

    /// Wakes the caller that the thread has answered, and waits until a message fills `slots`. The thread
    /// must have no other caller.
    #[inline(always)]
    pub fn receive(
        thread: &Thread,
        mut answered: Option<Wakeup>,
        slots: &Slots,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        let message = Message { thread, slots };
        // A long reply has taken a step already, so the caller is woken without a direct switch.
        if let Some(caller) = answered.take_if(|_| message.is_long()) {
            caller.wake(irq);
            irq.pause();
        }
        thread
            .ipc
            .receiving
            .get(slots[0].get())
            .ok_or(Error::BadHandle)?
            .receive(answered, message, wait, irq)
    }
}
