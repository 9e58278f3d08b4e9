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

use super::message::Side;
use super::{SUCCESS, outcome};
use crate::diagnosis::{Target, deadlock};
use crate::mm::{Account, Ref};
use crate::sched::{self, Group, Role, Thread};
use crate::sync::{IrqGuard, Kernel, Order, Task, Wait, WaitLock, Wakeup};
use crate::trace;

#[repr(C)]
pub struct Endpoint {
    /// Holds callers or receivers, never both.
    pub(super) line: WaitLock<State>,
    /// The capabilities that can receive on it.
    receive_rights: AtomicUsize,
    /// Whether there have been two of those, so that one may be in another process.
    is_shared: AtomicBool,
    /// The threads of the process that has made it, or that the manifest names as its server.
    process: &'static Group,
    /// Whether it is a service of the manifest, which its process is bound to serve.
    pub(super) is_service: bool,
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
    heir: Option<NonNull<Task>>,
}

// SAFETY: a task can be shared.
unsafe impl Send for State {}

impl State {
    fn update(&mut self, change: impl FnOnce(&mut Self)) {
        change(self);
        self.is_quiet = self.holds_receivers && !self.is_stopped && self.bits == 0;
    }
}

type Line<'a> = WaitGuard<'a, Kernel, State>;

impl Endpoint {
    pub fn new(
        process: &'static Group,
        is_service: bool,
        account: &'static Account,
    ) -> Result<Ref<Self>, Error> {
        // A service outlasts its servers, so none of them is to pay for their group.
        let servers = is_service.then(|| Group::new(account)).transpose()?;
        let heir = Some(process.proxy());
        let state = State {
            is_quiet: false,
            holds_receivers: false,
            is_stopped: false,
            bits: 0,
            servers,
            heir,
        };
        let line = WaitLock::new(Order::Priority, state).tagged(WaitKind::Receive as u8);
        let (receive_rights, is_shared) = (AtomicUsize::new(0), AtomicBool::new(false));
        Ref::new(Self { line, receive_rights, is_shared, process, is_service }, account)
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
            self.line.wake_while(Error::BadHandle as usize, &mut IrqGuard::enter(), |_| true);
        }
    }

    /// While it is stopped, calls fail instead of waiting. So do those that wait now.
    pub fn set_stopped(&self, is_stopped: bool) {
        let mut irq = IrqGuard::enter();
        self.line.lock(&mut irq).update(|state| state.is_stopped = is_stopped);
        let has_callers_to_fail = |state: &State| state.is_stopped && !state.holds_receivers;
        self.line.wake_while(Error::ServiceStopped as usize, &mut irq, has_callers_to_fail);
    }

    /// Drops the bits that a server which has been stopped did not take.
    pub fn clear_bits(&self) {
        self.line.lock(&mut IrqGuard::enter()).update(|state| state.bits = 0);
    }

    /// Makes the calling thread a server. If its process has no memory left for the first server's
    /// group, the whole process goes on inheriting instead.
    ///
    /// # Safety
    /// The thread must serve no other endpoint in `role`, and keep this one until it is removed.
    pub(super) unsafe fn add_server(&self, role: Role, irq: &mut IrqGuard) {
        let thread = sched::current();
        let is_first = self.line.lock(irq).servers.is_none();
        let mut new = is_first.then(|| Group::new(thread.user.process().account).ok()).flatten();
        irq.pause();
        let mut line = self.line.lock(irq);
        if line.servers.is_none() {
            line.servers = new.take();
        }
        let Some(servers) = line.servers.clone() else { return };
        drop(line);
        // SAFETY: the caller's promise.
        unsafe { servers.add(&thread, role) };
        irq.pause();
        self.choose_heir(Some(self.process.proxy()), irq);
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
        let mut line = self.line.lock(irq);
        let Some(servers) = line.servers.clone() else { return };
        // Under the lock, so that the thread cannot be chosen as the heir once it has left.
        servers.remove(thread, role);
        // The thread has just lost its boost, and may not run again for long. So an heir that is of no
        // use any more, this thread or an empty group, is replaced at once.
        let is_urgent = line.heir == Some(thread.task().into()) || servers.heir().is_none();
        let vacant = (!is_deserted).then(|| self.process.proxy());
        if is_urgent {
            set_heir(&mut line, servers.heir().or(vacant));
        }
        drop(line);
        irq.pause();
        if !is_urgent {
            self.choose_heir(vacant, irq);
        }
    }

    fn choose_heir(&self, vacant: Option<NonNull<Task>>, irq: &mut IrqGuard) {
        let mut line = self.line.lock(irq);
        let heir = line.servers.as_ref().and_then(|servers| servers.heir()).or(vacant);
        set_heir(&mut line, heir);
        drop(line);
        irq.pause();
    }

    /// The threads that serve it.
    pub(super) fn servers(&self) -> Option<Ref<Group>> {
        self.line.lock(&mut IrqGuard::enter()).servers.clone()
    }

    #[inline(always)]
    pub(super) fn call(&self, client: Side, wait: Wait, irq: &mut IrqGuard) -> Result<(), Error> {
        trace::record(Kind::Call, || (0, client.label()));
        let mut line = self.line.lock(irq);
        if line.holds_receivers
            && let Some(server) = line.take_first()
        {
            line.unlock();
            // SAFETY: the server has just been taken out of the queue.
            return unsafe { deliver(client, server, wait, irq) };
        }
        line.unlock();
        self.call_busy_server(client, wait, irq)
    }

    /// Joins the queue, unless a server has come meanwhile.
    #[cold]
    #[inline(never)]
    fn call_busy_server(&self, client: Side, wait: Wait, irq: &mut IrqGuard) -> Result<(), Error> {
        let is_sibling = core::ptr::eq(self.process, client.thread.user.process().threads);
        // SAFETY: a thread is in its process's group for as long as it makes system calls.
        let exempt = |is_exempt| is_sibling.then(|| unsafe { self.process.exempt(is_exempt) });
        exempt(true);
        let announced = &client.thread.user.announced;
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
            let mut line = self.line.lock(irq);
            announced.settle();
            if let Some(server) = line.holds_receivers.then(|| line.take_first()).flatten() {
                drop(line);
                // SAFETY: the server has just been taken out of the queue.
                return unsafe { deliver(client, server, wait, irq) };
            }
            if line.is_stopped {
                return Err(Error::ServiceStopped);
            }
            line.update(|state| state.holds_receivers = false);
            let heir = line.heir;
            set_heir(&mut line, heir);
            outcome(line.wait(wait, client.as_note()))
        });
        irq.pause();
        announced.end(irq);
        exempt(false);
        result
    }

    #[inline(always)]
    pub(super) fn receive(
        &self,
        answered: Option<Wakeup>,
        server: Side,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        let line = self.line.lock(irq);
        // Where receivers wait there is no owner, and there are no callers.
        if line.is_quiet {
            return outcome(line.wake_and_wait(answered, wait, server.as_note()));
        }
        line.unlock();
        self.receive_from_backlog(answered, server, wait, irq)
    }

    /// Takes what waits, bits before callers, or else waits as `receive` does.
    #[cold]
    #[inline(never)]
    fn receive_from_backlog(
        &self,
        answered: Option<Wakeup>,
        server: Side,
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
        let mut line = self.line.lock(irq);
        if line.bits == 0 && (line.holds_receivers || line.is_empty()) {
            if self.receive_rights.load(SeqCst) == 0 {
                return Err(Error::BadHandle);
            }
            line.update(|state| state.holds_receivers = true);
            // SAFETY: there is no task to keep.
            unsafe { line.set_owner(None) };
            return outcome(line.wait(wait, server.as_note()));
        }
        if line.bits != 0 {
            server.fill_with_bits(line.bits);
            line.update(|state| state.bits = 0);
        } else if let Some((caller, note)) = line.first() {
            // SAFETY: the caller cannot leave while the lock is held, and this thread lets it go
            // before it ends.
            unsafe {
                Side::of(caller, note).deliver_to(server, line.irq());
                line.accept_first();
            }
        }
        Ok(())
    }

    /// Gives the bits of a bound notification to a receiver, or keeps them for the next.
    pub(super) fn signal(&self, bits: u64, irq: &mut IrqGuard) {
        let mut line = self.line.lock(irq);
        let Some(receiver) = line.holds_receivers.then(|| line.take_first()).flatten() else {
            return line.update(|state| state.bits |= bits);
        };
        drop(line);
        // SAFETY: the receiver sleeps until its `Wakeup` is used.
        unsafe { Side::of(receiver.task(), receiver.note()) }.fill_with_bits(bits);
        receiver.with_note(SUCCESS).wake(irq);
    }
}

/// Gives `server` the call, and waits for its reply.
///
/// # Safety
/// The server must have been waiting to receive.
#[inline(always)]
unsafe fn deliver(
    client: Side,
    server: Wakeup,
    wait: Wait,
    irq: &mut IrqGuard,
) -> Result<(), Error> {
    // SAFETY: the server sleeps until its `Wakeup` is used, and lets its client go before it ends.
    outcome(unsafe {
        client.deliver_to(Side::of(server.task(), server.note()), irq);
        server.with_note(SUCCESS).wake_and_wait_as_client(wait, client.as_note(), irq)
    })
}

fn set_heir(line: &mut Line, heir: Option<NonNull<Task>>) {
    line.heir = heir;
    // SAFETY: a server stops being the heir before it ends, and the groups outlast the endpoint.
    unsafe { line.set_owner(heir.filter(|_| !line.holds_receivers)) };
}
