//! Synchronous calls.
//!
//! A caller waits first in the endpoint's line, and from delivery until the reply in the line of the
//! thread that received its call. The server owns both, and so inherits from all its callers, and
//! passes that on to any server that it calls in turn.

use core::cell::Cell;
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Error;
use pawl_abi::trace::Kind;
use pawl_sync::Platform;

use super::{Envelope, SUCCESS, outcome};
use crate::mm::{Account, Ref};
use crate::sched::{self, Thread};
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

/// A thread in its role as a server.
pub struct Server {
    /// The caller that it has yet to answer.
    caller: WaitLock<()>,
    /// The endpoint that it received on last. Only the thread itself touches this.
    endpoint: Cell<Option<Ref<Endpoint>>>,
}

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

    /// Sends the envelope's message, and waits until the reply has replaced it.
    #[inline(always)]
    pub fn call(
        this: Ref<Self>,
        envelope: &Envelope,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        trace::record(Kind::Call, || (0, (envelope.header >> 32) as u32));
        let mut line = this.line.lock(irq);
        if line.holds_receivers
            && let Some((_, note)) = line.first()
            && let Some(server) = line.take_first()
        {
            line.server = Some(server.as_ptr());
            drop(line);
            // SAFETY: the server sleeps until its `Wakeup` is used. After that it lets this caller go
            // before it ends, and is freed only a grace period later.
            let reply_line = unsafe {
                envelope.deliver_to(Envelope::from_note(note));
                &Thread::of(server.as_ptr().as_ref()).user.server.caller
            };
            return outcome(reply_line.lock(irq).wake_and_wait(
                Some(server.with_note(SUCCESS)),
                wait,
                envelope.as_note(),
            ));
        }
        Self::queue_call(line, envelope, wait)
    }

    #[inline(never)]
    fn queue_call(
        mut line: pawl_sync::wait::WaitGuard<Kernel, State>,
        envelope: &Envelope,
        wait: Wait,
    ) -> Result<(), Error> {
        if line.is_stopped {
            return Err(Error::ServiceStopped);
        }
        line.holds_receivers = false;
        // SAFETY: see `State::server`.
        unsafe { line.set_owner(line.server) };
        outcome(line.wait(wait, envelope.as_note()))
    }

    /// Wakes `answered`, and waits until a call or a notification's bits fill the envelope. The
    /// calling thread must [attend](Server::attend) this endpoint, and have no caller.
    #[inline(always)]
    fn receive(
        &self,
        answered: Option<Wakeup>,
        envelope: &Envelope,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        let mut line = self.line.lock(irq);
        line.server = Some(Kernel::current());
        if line.bits != 0 || line.is_stopped || !(line.holds_receivers || line.is_empty()) {
            match self.take_pending(&mut line, envelope) {
                Ok(false) => {}
                result => {
                    drop(line);
                    answered.into_iter().for_each(|caller| caller.wake(irq));
                    return result.map(drop);
                }
            }
        }
        line.holds_receivers = true;
        // SAFETY: there is no task to keep.
        unsafe { line.set_owner(None) };
        outcome(line.wake_and_wait(answered, wait, envelope.as_note()))
    }

    /// Fills the envelope with what waits, and returns whether anything did. Bits come first.
    #[inline(never)]
    fn take_pending(
        &self,
        line: &mut pawl_sync::wait::WaitGuard<Kernel, State>,
        envelope: &Envelope,
    ) -> Result<bool, Error> {
        if !line.holds_receivers {
            // SAFETY: see `State::server`.
            unsafe { line.set_owner(line.server) };
        }
        if line.bits != 0 {
            envelope.fill_with_bits(core::mem::take(&mut line.bits));
        } else if let Some((_, note)) = line.first().filter(|_| !line.holds_receivers) {
            // SAFETY: the caller cannot leave while the lock is held. This thread is running, and
            // lets the caller go before it ends.
            unsafe {
                Envelope::from_note(note).deliver_to(envelope);
                line.move_first_to(&sched::current().user.server.caller);
            }
        } else {
            return if self.receive_rights.load(SeqCst) == 0 {
                Err(Error::BadHandle)
            } else {
                Ok(false)
            };
        }
        Ok(true)
    }

    /// Gives the bits of a bound notification to a receiver, or keeps them for the next.
    pub(super) fn signal(&self, bits: u64, irq: &mut IrqGuard) {
        let mut line = self.line.lock(irq);
        let Some((_, note)) = line.first().filter(|_| line.holds_receivers) else {
            return line.bits |= bits;
        };
        // SAFETY: the receiver cannot leave while the lock is held.
        unsafe { Envelope::from_note(note) }.fill_with_bits(bits);
        let receiver = line.take_first();
        line.server = receiver.as_ref().map(Wakeup::as_ptr);
        drop(line);
        receiver.into_iter().for_each(|receiver| receiver.with_note(SUCCESS).wake(irq));
    }
}

/// Each method is for the calling thread's own `Server`.
impl Server {
    pub const fn new() -> Self {
        Self { caller: WaitLock::new(Order::Priority, ()), endpoint: Cell::new(None) }
    }

    /// Called once, before the thread first runs user code.
    pub fn open(&self, irq: &mut IrqGuard) {
        // SAFETY: the line is part of the task's thread.
        unsafe { self.caller.lock(irq).set_owner(Some(Kernel::current())) };
    }

    /// Fails the call that it has not answered, and stops inheriting from its endpoint.
    pub fn close(&self, irq: &mut IrqGuard) {
        self.abandon_caller(irq);
        self.attend(None, irq);
    }

    #[inline(always)]
    fn endpoint(&self) -> Option<&Ref<Endpoint>> {
        // SAFETY: only `attend` changes it, and no caller keeps the reference across that.
        unsafe { (*self.endpoint.as_ptr()).as_ref() }
    }

    #[inline(always)]
    pub fn attends(&self, endpoint: &Ref<Endpoint>) -> bool {
        self.endpoint().map(Ref::as_ptr) == Some(Ref::as_ptr(endpoint))
    }

    /// Chooses the endpoint to receive on.
    #[cold]
    pub fn attend(&self, endpoint: Option<Ref<Endpoint>>, irq: &mut IrqGuard) {
        let Some(former) = self.endpoint.replace(endpoint) else { return };
        let (mut line, me) = (former.line.lock(irq), Some(Kernel::current()));
        if line.server == me {
            line.server = None;
        }
        if line.owner() == me {
            // SAFETY: see `State::server`.
            unsafe { line.set_owner(line.server.filter(|_| !line.holds_receivers)) };
        }
    }

    pub fn abandon_caller(&self, irq: &mut IrqGuard) {
        let caller = self.caller.lock(irq).take_first();
        caller
            .into_iter()
            .for_each(|caller| caller.with_note(Error::Unanswered as usize).wake(irq));
    }

    /// Delivers the reply, and returns the caller, unless that has given up.
    #[inline(always)]
    pub fn answer(&self, reply: &Envelope, irq: &mut IrqGuard) -> Option<Wakeup> {
        let mut line = self.caller.lock(irq);
        let (_, note) = line.first()?;
        let caller = line.take_first()?;
        drop(line);
        trace::record(Kind::Reply, || {
            (Thread::of(caller.task()).id(), (reply.header >> 32) as u32)
        });
        // SAFETY: the caller sleeps until its `Wakeup` is used.
        reply.deliver_to(unsafe { Envelope::from_note(note) });
        Some(caller.with_note(SUCCESS))
    }

    /// Wakes the caller that it has answered, and receives on the endpoint that it attends.
    #[inline(always)]
    pub fn receive(
        &self,
        answered: Option<Wakeup>,
        envelope: &Envelope,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        self.endpoint().ok_or(Error::BadHandle)?.receive(answered, envelope, wait, irq)
    }
}
