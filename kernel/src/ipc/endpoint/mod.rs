//! Synchronous calls.
//!
//! A caller waits first in the endpoint's queue, and from delivery until the reply as a client of the
//! thread that received its call. That thread inherits from it, and passes the boost on to any server
//! that it calls in turn.
//!
//! While the call is still in the queue, every thread that serves the endpoint inherits, since any of
//! them may be the one to take it. A thread counts as a server from its first receive. Before there is
//! one, as at a start or a restart, all threads of the serving process inherit, and so does the thread
//! that is starting it.

mod observe;

use core::ptr::NonNull;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Error;
use pawl_abi::info::WaitKind;
use pawl_abi::trace::Kind;
use pawl_sync::atomic::{AtomicBool, AtomicUsize};
use pawl_sync::wait::WaitGuard;

use super::deadlock::{self, Target};
use super::message::Message;
use super::{SUCCESS, outcome};
use crate::mm::{Account, Ref};
use crate::sched::{self, Group, Role, Thread};
use crate::sync::{IrqGuard, Kernel, Order, Task, Wait, WaitLock, Wakeup};
use crate::upcall::Upcalls;

#[repr(C)]
pub struct Endpoint {
    /// Holds callers or receivers, never both.
    pub(super) waiters: WaitLock<State>,
    /// The capabilities that can receive on it.
    receive_rights: AtomicUsize,
    /// Whether there have been two of those, so that one may be in another process.
    is_shared: AtomicBool,
    /// The threads of the process that has made it, or that the manifest names as its server.
    process: &'static Group,
    /// Its name, if it is a service of the manifest. Its process is then bound to serve it.
    pub(super) service: Option<&'static str>,
}

pub(super) struct State {
    /// Whether it holds receivers, is not stopped and has no bits: all that a fast path needs to know.
    pub is_quiet: bool,
    holds_receivers: bool,
    is_stopped: bool,
    /// Bits of bound notifications that no receiver has taken.
    bits: u64,
    /// The threads that serve it, from when the first has come. Each keeps a reference to the endpoint.
    servers: Option<Ref<Group>>,
    /// The task that inherits from the callers that wait: a server, or the proxy of a group.
    inheritor: Option<NonNull<Task>>,
}

// SAFETY: a task can be shared.
unsafe impl Send for State {}

impl State {
    fn update(&mut self, change: impl FnOnce(&mut Self)) {
        change(self);
        self.is_quiet = self.holds_receivers && !self.is_stopped && self.bits == 0;
    }
}

type LockedQueue<'a> = WaitGuard<'a, Kernel, State>;

impl Endpoint {
    pub fn new(
        process: &'static Group,
        service: Option<&'static str>,
        account: &'static Account,
    ) -> Result<Ref<Self>, Error> {
        // A service outlasts its servers, so none of them is to pay for their group.
        let servers = service.map(|_| Group::new(account)).transpose()?;
        let inheritor = Some(process.proxy());
        let state = State {
            is_quiet: false,
            holds_receivers: false,
            is_stopped: false,
            bits: 0,
            servers,
            inheritor,
        };
        let waiters = WaitLock::new(Order::Priority, state).tagged(WaitKind::Receive as u8);
        let (receive_rights, is_shared) = (AtomicUsize::new(0), AtomicBool::new(false));
        Ref::new(Self { waiters, receive_rights, is_shared, process, service }, account)
    }

    pub(super) fn is_service(&self) -> bool {
        self.service.is_some()
    }

    pub fn add_receive_right(&self) {
        if self.receive_rights.fetch_add(1, SeqCst) != 0 {
            self.is_shared.store(true, SeqCst);
        }
    }

    /// Without the last one the endpoint stops for good, and a thread that still receives is told so.
    pub fn drop_receive_right(&self) {
        if self.receive_rights.fetch_sub(1, SeqCst) == 1 {
            self.set_stopped(true);
            self.waiters.wake_while(Error::BadHandle as usize, &mut IrqGuard::enter(), |_| true);
        }
    }

    /// While it is stopped, calls fail instead of waiting. So do those that wait now.
    pub fn set_stopped(&self, is_stopped: bool) {
        let mut irq = IrqGuard::enter();
        self.waiters.lock(&mut irq).update(|state| state.is_stopped = is_stopped);
        let has_callers_to_fail = |state: &State| state.is_stopped && !state.holds_receivers;
        self.waiters.wake_while(Error::ServiceStopped as usize, &mut irq, has_callers_to_fail);
    }

    /// Drops the bits that a server which has been stopped did not take.
    pub fn clear_bits(&self) {
        self.waiters.lock(&mut IrqGuard::enter()).update(|state| state.bits = 0);
    }

    /// Makes the calling thread a server. If its process has no memory left for the first server's
    /// group, the whole process goes on inheriting instead.
    ///
    /// # Safety
    /// The thread must serve no other endpoint in `role`, and keep this one until it is removed.
    pub(super) unsafe fn add_server(&self, role: Role, irq: &mut IrqGuard) {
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

    /// Undoes `add_server`, if it is not undone. If that leaves no server, the whole process inherits,
    /// unless the endpoint `is_deserted`: the thread has chosen to go on to another.
    pub(super) fn remove_server(
        &self,
        thread: &Thread,
        role: Role,
        is_deserted: bool,
        irq: &mut IrqGuard,
    ) {
        let mut queue = self.waiters.lock(irq);
        let Some(servers) = queue.servers.clone() else { return };
        // Under the lock, so that the thread cannot be chosen as the inheritor once it has left.
        servers.remove(thread, role);
        // The thread has just lost its boost, and may not run again for long. So an inheritor that is of no
        // use any more, this thread or an empty group, is replaced at once.
        let is_urgent =
            queue.inheritor == Some(thread.task().into()) || servers.inheritor().is_none();
        let vacant = (!is_deserted).then(|| self.process.proxy());
        if is_urgent {
            set_inheritor(&mut queue, servers.inheritor().or(vacant));
        }
        drop(queue);
        irq.pause();
        if !is_urgent {
            self.choose_inheritor(vacant, irq);
        }
    }

    fn choose_inheritor(&self, vacant: Option<NonNull<Task>>, irq: &mut IrqGuard) {
        let mut queue = self.waiters.lock(irq);
        let inheritor = queue.servers.as_ref().and_then(|servers| servers.inheritor()).or(vacant);
        set_inheritor(&mut queue, inheritor);
        drop(queue);
        irq.pause();
    }

    /// The threads that serve it.
    pub(super) fn servers(&self) -> Option<Ref<Group>> {
        self.waiters.lock(&mut IrqGuard::enter()).servers.clone()
    }

    #[inline(always)]
    pub(super) fn call(
        &self,
        client: Message,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        Kernel::trace(Kind::Call, || (0, client.label()));
        let mut queue = self.waiters.lock(irq);
        if queue.holds_receivers
            && let Some(server) = queue.take_first()
        {
            queue.unlock();
            // SAFETY: the server has just been taken out of the queue.
            return unsafe { deliver(client, server, wait, irq) };
        }
        queue.unlock();
        self.call_busy_server(client, wait, irq)
    }

    /// Joins the queue, unless a server has come meanwhile.
    #[cold]
    #[inline(never)]
    fn call_busy_server(
        &self,
        client: Message,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        self.process.exempt(true);
        let announced = &client.thread.ipc.announced;
        let result = sched::with_timeout(wait.deadline(), irq, |irq| {
            // SAFETY: the thread keeps the endpoint throughout its call, and ends this below.
            unsafe { announced.begin(Target::Endpoint(self.into()), wait.deadline(), irq) };
            irq.pause();
            if self.may_have_stuck_servers(irq) {
                deadlock::check(irq);
            }
            irq.pause();
            if client.thread.is_killed() {
                return Err(Error::Interrupted);
            }
            let mut queue = self.waiters.lock(irq);
            announced.confirm();
            if let Some(server) = queue.holds_receivers.then(|| queue.take_first()).flatten() {
                drop(queue);
                // SAFETY: the server has just been taken out of the queue.
                return unsafe { deliver(client, server, wait, irq) };
            }
            if queue.is_stopped {
                return Err(Error::ServiceStopped);
            }
            queue.update(|state| state.holds_receivers = false);
            let inheritor = queue.inheritor;
            set_inheritor(&mut queue, inheritor);
            outcome(queue.wait(wait, client.as_note()))
        });
        irq.pause();
        announced.end(irq);
        self.process.exempt(false);
        result
    }

    #[inline(always)]
    pub(super) fn receive(
        &self,
        answered: Option<Wakeup>,
        server: Message,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        let queue = self.waiters.lock(irq);
        // Where receivers wait there is no owner, and there are no callers.
        if queue.is_quiet {
            return outcome(queue.wake_and_wait(answered, wait, server.as_note()));
        }
        queue.unlock();
        self.receive_from_backlog(answered, server, wait, irq)
    }

    /// Takes what waits, bits before callers, or else waits as `receive` does.
    #[cold]
    #[inline(never)]
    fn receive_from_backlog(
        &self,
        answered: Option<Wakeup>,
        server: Message,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        if let Some(caller) = answered {
            caller.wake(irq);
        }
        // Others get in here. The server has lost its last caller's boost, but has the queue's.
        irq.pause();
        // It would never answer. The callers stay for another thread, or for the next run.
        if server.thread.is_killed() {
            return Err(Error::Interrupted);
        }
        let mut queue = self.waiters.lock(irq);
        if queue.bits == 0 && (queue.holds_receivers || queue.is_empty()) {
            if self.receive_rights.load(SeqCst) == 0 {
                return Err(Error::BadHandle);
            }
            queue.update(|state| state.holds_receivers = true);
            queue.clear_owner();
            return outcome(queue.wait(wait, server.as_note()));
        }
        if queue.bits != 0 {
            server.fill_with_bits(queue.bits);
            queue.update(|state| state.bits = 0);
        } else if let Some((caller, note)) = queue.first() {
            // SAFETY: the caller cannot leave while the lock is held, and this thread lets it go
            // before it ends.
            unsafe {
                Message::of(caller, note).deliver_to(server, queue.irq());
                queue.accept_first();
            }
        }
        Ok(())
    }

    /// Gives the bits of a bound notification to a receiver, or keeps them for the next.
    pub(super) fn signal(&self, bits: u64, irq: &mut IrqGuard) {
        let mut queue = self.waiters.lock(irq);
        let Some(receiver) = queue.holds_receivers.then(|| queue.take_first()).flatten() else {
            return queue.update(|state| state.bits |= bits);
        };
        drop(queue);
        // SAFETY: the receiver sleeps until its `Wakeup` is used.
        unsafe { Message::of(receiver.task(), receiver.note()) }.fill_with_bits(bits);
        receiver.with_note(SUCCESS).wake(irq);
    }
}

/// Gives `server` the call, and waits for its reply.
///
/// # Safety
/// The server must have been waiting to receive.
#[inline(always)]
unsafe fn deliver(
    client: Message,
    server: Wakeup,
    wait: Wait,
    irq: &mut IrqGuard,
) -> Result<(), Error> {
    // SAFETY: the server sleeps until its `Wakeup` is used, and lets its client go before it ends.
    outcome(unsafe {
        client.deliver_to(Message::of(server.task(), server.note()), irq);
        server.with_note(SUCCESS).wake_and_wait_as_client(wait, client.as_note(), irq)
    })
}

fn set_inheritor(queue: &mut LockedQueue, inheritor: Option<NonNull<Task>>) {
    queue.inheritor = inheritor;
    // SAFETY: a server stops being the inheritor before it ends, and the groups outlast the endpoint.
    unsafe { queue.set_owner(inheritor.filter(|_| !queue.holds_receivers)) };
}
