//! What IPC keeps in each thread: the endpoints that it calls and serves, and its part in the futexes.

use core::cell::{Cell, UnsafeCell};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::trace::Kind;
use pawl_abi::{CpuSet, Error};
use pawl_sync::atomic::AtomicUsize;

use super::deadlock::Announcement;
use super::futex::FutexUser;
use super::message::Message;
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

/// Only the thread itself calls its methods, once it has started.
pub struct IpcState {
    /// `None` for a kernel thread.
    domain: Option<Domain>,
    pub futex: FutexUser,
    pub(super) announced: Announcement,
    called: Recent<4>,
    receiving: Recent<1>,
    /// The endpoints on which it has received last, one for each of [`Role::SERVER`].
    served: [Served; Role::SERVER.len()],
    /// Which of those is `receiving`.
    latest: AtomicUsize,
    /// Whoever may end the thread's wait may use these two as well.
    pub(super) payload: Cell<Option<NonNull<Payload>>>,
    /// The page in which it has received bytes last.
    pub(super) last_buffer: Cell<Translation>,
}

/// The endpoints that were used last in one role. Using one again takes no lock and counts no reference.
/// The low bits of its handle say where an endpoint is kept.
struct Recent<const N: usize> {
    /// What the handle table gave as the key for each.
    keys: [Cell<u64>; N],
    endpoints: [UnsafeCell<Option<Ref<Endpoint>>>; N],
}

/// An endpoint that a thread serves, or has served. The tag of its role is the handle that it used.
///
/// A thread that goes on to another endpoint may be done with this one, or may be serving both in
/// turn. It stays a server of a service of the manifest, which must be served, and of an endpoint that
/// it has come back to before.
struct Served {
    endpoint: Cell<Option<Ref<Endpoint>>>,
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

impl<const N: usize> Recent<N> {
    const fn new() -> Self {
        Self { keys: [const { Cell::new(0) }; N], endpoints: [const { UnsafeCell::new(None) }; N] }
    }

    #[inline(always)]
    fn get(&self, handle: u64) -> Option<&Endpoint> {
        // SAFETY: the thread replaces it only between exchanges, and only those keep the reference.
        unsafe { (*self.endpoints[handle as usize % N].get()).as_deref() }
    }

    #[inline(always)]
    fn has(&self, key: u64) -> bool {
        self.keys[key as usize % N].get() == key
    }

    #[inline(always)]
    fn replace(&self, index: usize, key: u64, endpoint: Option<Ref<Endpoint>>) {
        self.keys[index % N].set(key);
        // SAFETY: see `get`.
        drop(unsafe { self.endpoints[index % N].get().replace(endpoint) });
    }

    #[inline(always)]
    fn keep(&self, key: u64, endpoint: Ref<Endpoint>) {
        self.replace(key as usize, key, Some(endpoint));
    }

    fn clear(&self, irq: &mut IrqGuard) {
        for index in 0..N {
            irq.pause();
            self.replace(index, 0, None);
        }
    }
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
            served: [const { Served { endpoint: Cell::new(None), has_returned: Cell::new(false) } };
                _],
            latest: AtomicUsize::new(0),
            payload: Cell::new(None),
            last_buffer: Cell::new(Translation::NONE),
        }
    }

    /// Its process, which it must have.
    #[inline(always)]
    pub(super) fn domain(&self) -> &Domain {
        self.domain.as_ref().expect("only the threads of processes send messages and use futexes")
    }

    pub(super) fn process_name(&self) -> &'static str {
        self.domain.map_or("kernel", |domain| domain.name)
    }

    #[inline(always)]
    pub fn is_set_to_call(&self, key: u64) -> bool {
        self.called.has(key)
    }

    /// Chooses the endpoint for [`call`](Self::call).
    #[inline(always)]
    pub fn set_to_call(&self, key: u64, endpoint: Ref<Endpoint>) {
        self.called.keep(key, endpoint);
    }

    #[inline(always)]
    pub fn is_set_to_receive(&self, key: u64) -> bool {
        self.receiving.has(key)
    }

    /// Chooses the endpoint for [`receive`](Self::receive), and inherits from its callers from now on.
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

    /// Follows the closing of a handle that could receive on `endpoint`. The threads that received
    /// through it are servers no longer, and the calls that they have not answered fail.
    pub fn forget_handle(handle: u32, endpoint: &Ref<Endpoint>) {
        let me = sched::current();
        for (thread, role) in endpoint.servers().iter().flat_map(|servers| servers.members()) {
            let is_users = thread.process_id == me.process_id;
            if is_users && thread.tag(role).load(SeqCst) == handle {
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
        // So that the endpoint's memory goes with its handle, where one thread has used it.
        let (ipc, mut irq) = (&me.ipc, IrqGuard::enter());
        for (served, role) in ipc.served.iter().zip(Role::SERVER) {
            if served.holds(endpoint) && me.tag(role).load(SeqCst) == handle {
                served.vacate(role, &mut irq);
            }
        }
        if ipc.receiving.keys[0].get() as u32 == handle {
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

    pub fn abandon_caller(irq: &mut IrqGuard) {
        if let Some(caller) = Task::take_client(irq) {
            caller.with_note(Error::Unanswered as usize).wake(irq);
        }
    }

    /// [`call`](Self::call), or with `replies` [`answer`](Self::answer) and [`receive`](Self::receive),
    /// if that can take the [fast path](super::fast).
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

    /// Delivers the reply in `slots`, and returns the caller, unless that has given up.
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
        thread.ipc.receiving.get(slots[0].get()).ok_or(Error::BadHandle)?.receive(
            answered,
            Message { thread, slots },
            wait,
            irq,
        )
    }
}
