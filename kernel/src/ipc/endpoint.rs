//! Synchronous calls.
//!
//! A caller waits first in the endpoint's line, and from delivery until the reply as a client of the
//! thread that received its call. The server inherits from its callers in both places, and
//! passes that on to any server that it calls in turn.

use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Error;
use pawl_abi::trace::Kind;
use pawl_sync::Platform;
use pawl_sync::wait::WaitGuard;

use super::message::Side;
use super::{SUCCESS, outcome};
use crate::mm::{Account, Ref};
use crate::sync::{IrqGuard, Kernel, Order, Task, Wait, WaitLock, Wakeup};
use crate::trace;

pub struct Endpoint {
    /// Holds callers or receivers, never both.
    line: WaitLock<State>,
    /// The capabilities that can receive on it.
    receive_rights: AtomicUsize,
}

struct State {
    holds_receivers: bool,
    is_stopped: bool,
    /// Bits of bound notifications that no receiver has taken.
    bits: u64,
    /// The thread that received last, which inherits from the callers that wait. It keeps a reference
    /// to the endpoint, and removes itself before it ends.
    server: Option<NonNull<Task>>,
}

// SAFETY: a task can be shared.
unsafe impl Send for State {}

type Line<'a> = WaitGuard<'a, Kernel, State>;

impl Endpoint {
    pub fn new(account: &'static Account) -> Result<Ref<Self>, Error> {
        let state = State { holds_receivers: false, is_stopped: false, bits: 0, server: None };
        Ref::new(
            Self {
                line: WaitLock::new(Order::Priority, state),
                receive_rights: AtomicUsize::new(0),
            },
            account,
        )
    }

    pub fn add_receive_right(&self) {
        self.receive_rights.fetch_add(1, SeqCst);
    }

    /// Without the last one the endpoint stops for good, and a thread that still receives is told so.
    pub fn drop_receive_right(&self) {
        if self.receive_rights.fetch_sub(1, SeqCst) == 1 {
            self.set_stopped(true);
            let mut irq = IrqGuard::enter();
            let receivers = self.line.lock(&mut irq).take_all();
            receivers.wake(Error::BadHandle as usize, &mut irq);
        }
    }

    /// While it is stopped, calls fail instead of waiting. So do those that wait now.
    pub fn set_stopped(&self, is_stopped: bool) {
        let mut irq = IrqGuard::enter();
        let mut line = self.line.lock(&mut irq);
        line.is_stopped = is_stopped;
        if is_stopped && !line.holds_receivers {
            let callers = line.take_all();
            drop(line);
            callers.wake(Error::ServiceStopped as usize, &mut irq);
        }
    }

    /// Drops the bits that a server which has been stopped did not take.
    pub fn clear_bits(&self) {
        self.line.lock(&mut IrqGuard::enter()).bits = 0;
    }

    /// Makes a thread that is about to keep the endpoint the one that inherits from the callers.
    pub(super) fn adopt_server(&self, server: &Task, irq: &mut IrqGuard) {
        set_server(&mut self.line.lock(irq), Some(server.into()));
    }

    /// Makes the endpoint forget the calling thread.
    pub(super) fn dismiss_server(&self, irq: &mut IrqGuard) {
        let mut line = self.line.lock(irq);
        let server = line.server.filter(|&server| server != Kernel::current());
        set_server(&mut line, server);
    }

    #[inline(always)]
    pub(super) fn call(&self, client: Side, wait: Wait, irq: &mut IrqGuard) -> Result<(), Error> {
        trace::record(Kind::Call, || (0, client.label()));
        let mut line = self.line.lock(irq);
        if line.holds_receivers
            && let Some(server) = line.take_first()
        {
            line.server = Some(server.as_ptr());
            line.unlock();
            // SAFETY: the server sleeps until its `Wakeup` is used, and lets its client go before it ends.
            return outcome(unsafe {
                client.deliver_to(Side::of(server.task(), server.note()));
                server.with_note(SUCCESS).wake_and_wait_as_client(wait, client.as_note(), irq)
            });
        }
        if line.is_stopped {
            line.unlock();
            return Err(Error::ServiceStopped);
        }
        line.holds_receivers = false;
        // SAFETY: see `State::server`.
        unsafe { line.set_owner(line.server) };
        outcome(line.wait(wait, client.as_note()))
    }

    #[inline(always)]
    pub(super) fn receive(
        &self,
        answered: Option<Wakeup>,
        server: Side,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        let mut line = self.line.lock(irq);
        line.server = Some(NonNull::from(server.thread.task()));
        // Where receivers wait there is no owner, and there are no callers.
        if line.holds_receivers && line.bits == 0 && !line.is_stopped {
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
        let mut line = self.line.lock(irq);
        if line.bits == 0 && (line.holds_receivers || line.is_empty()) {
            if self.receive_rights.load(SeqCst) == 0 {
                return Err(Error::BadHandle);
            }
            line.holds_receivers = true;
            set_server(&mut line, Some(Kernel::current()));
            return outcome(line.wait(wait, server.as_note()));
        }
        set_server(&mut line, Some(Kernel::current()));
        if line.bits != 0 {
            server.fill_with_bits(core::mem::take(&mut line.bits));
        } else if let Some((caller, note)) = line.first() {
            // SAFETY: the caller cannot leave while the lock is held, and this thread lets it go
            // before it ends.
            unsafe {
                Side::of(caller, note).deliver_to(server);
                line.accept_first();
            }
        }
        Ok(())
    }

    /// Gives the bits of a bound notification to a receiver, or keeps them for the next.
    pub(super) fn signal(&self, bits: u64, irq: &mut IrqGuard) {
        let mut line = self.line.lock(irq);
        let Some(receiver) = line.holds_receivers.then(|| line.take_first()).flatten() else {
            return line.bits |= bits;
        };
        line.server = Some(receiver.as_ptr());
        drop(line);
        // SAFETY: the receiver sleeps until its `Wakeup` is used.
        unsafe { Side::of(receiver.task(), receiver.note()) }.fill_with_bits(bits);
        receiver.with_note(SUCCESS).wake(irq);
    }
}

fn set_server(line: &mut Line, server: Option<NonNull<Task>>) {
    line.server = server;
    // SAFETY: see `State::server`.
    unsafe { line.set_owner(server.filter(|_| !line.holds_receivers)) };
}
