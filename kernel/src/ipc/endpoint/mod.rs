//! Endpoints, through which clients make synchronous calls to servers.
//!
//! A call has two waits. The caller first waits in the endpoint's queue, until a server receives the
//! call. It then waits for the reply as a *client* of that server thread, in a queue that belongs to
//! the thread. If a server is already waiting to receive, the first wait is skipped.
//!
//! [`transfer`] has the call and the receive, and [`servers`] decides who inherits a caller's priority.

mod observe;
mod servers;
mod transfer;

use core::ptr::NonNull;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Error;
use pawl_abi::info::WaitKind;
use pawl_sync::atomic::{AtomicBool, AtomicUsize};
use pawl_sync::wait::WaitGuard;

use crate::mm::{Account, Ref};
use crate::sched::Group;
use crate::sync::{IrqGuard, Kernel, Order, Task, WaitLock};

/// The place where callers and servers meet.
#[repr(C)]
pub struct Endpoint {
    /// Holds callers or receivers, never both. First, so that a pointer to it is a pointer to the
    /// endpoint.
    pub(super) waiters: WaitLock<State>,
    /// How many capabilities have the right to receive on it.
    receive_rights: AtomicUsize,
    /// Set once two such capabilities have existed together. Another process may then be able to
    /// receive.
    is_shared: AtomicBool,
    /// The threads of the serving process: the process that made the endpoint, or the one that the
    /// manifest names for the service.
    process: &'static Group,
    /// Its name, if it is a service in the manifest. The process is then obliged to serve it.
    pub(super) service: Option<&'static str>,
}

/// What the lock of an endpoint's wait queue guards.
pub(super) struct State {
    /// Caches the one test that the fast paths need: the queue is for receivers, the endpoint is not
    /// stopped, and no bits are pending.
    pub is_quiet: bool,
    /// Whether the threads in the queue, if there are any, are receivers rather than callers.
    holds_receivers: bool,
    is_stopped: bool,
    /// The bits from bound notifications that no receiver has taken yet.
    bits: u64,
    /// The threads that serve the endpoint. Each of them keeps a reference to it. A service has this
    /// group from the start, and any other endpoint gets it with its first server.
    servers: Option<Ref<Group>>,
    /// The task that inherits from queued callers: a server's own task, or the proxy of a group.
    inheritor: Option<NonNull<Task>>,
}

// SAFETY: `inheritor` points to a task, and tasks can be shared.
unsafe impl Send for State {}

impl State {
    /// Applies `change`, and keeps `is_quiet` up to date.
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
        // A service outlives restarts of its process, so its group must not be charged to a server's
        // quota.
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

    /// A new counted reference to the endpoint.
    fn to_ref(&self) -> Ref<Self> {
        // SAFETY: `new` makes every endpoint inside a `Ref`, and `self` is borrowed from one.
        unsafe { Ref::clone_from_raw(self.into()) }
    }

    pub(super) fn is_service(&self) -> bool {
        self.service.is_some()
    }

    /// Counts a new capability that can receive.
    pub fn add_receive_right(&self) {
        if self.receive_rights.fetch_add(1, SeqCst) != 0 {
            self.is_shared.store(true, SeqCst);
        }
    }

    /// Counts the end of such a capability. When the last one goes, the endpoint stops for good, and
    /// any thread that still waits to receive fails with `BadHandle`.
    pub fn drop_receive_right(&self) {
        if self.receive_rights.fetch_sub(1, SeqCst) == 1 {
            self.set_stopped(true);
            self.waiters.wake_while(Error::BadHandle as usize, &mut IrqGuard::enter(), |_| true);
        }
    }

    /// Stops or resumes the endpoint. While it is stopped, a call fails with `ServiceStopped` instead
    /// of joining the queue. Stopping also fails the calls that are in the queue already.
    pub fn set_stopped(&self, is_stopped: bool) {
        let mut irq = IrqGuard::enter();
        self.waiters.lock(&mut irq).update(|state| state.is_stopped = is_stopped);
        let has_callers_to_fail = |state: &State| state.is_stopped && !state.holds_receivers;
        self.waiters.wake_while(Error::ServiceStopped as usize, &mut irq, has_callers_to_fail);
    }

    /// Discards the notification bits that a stopped server left pending.
    pub fn clear_bits(&self) {
        self.waiters.lock(&mut IrqGuard::enter()).update(|state| state.bits = 0);
    }
}
