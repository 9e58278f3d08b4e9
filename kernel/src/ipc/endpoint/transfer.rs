//! The ordinary paths of a call and of a receive. [`fast`](crate::ipc::fast) has the shortcuts.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Error;
use pawl_abi::trace::Kind;

use super::servers::set_inheritor;
use super::{Endpoint, LockedQueue};
use crate::ipc::deadlock::{self, Target};
use crate::ipc::message::Message;
use crate::ipc::{SUCCESS, outcome};
use crate::sched;
use crate::sync::{IrqGuard, Kernel, Wait, Wakeup};
use crate::upcall::Upcalls;

/// A server that was waiting to receive, and has been taken out of the queue. It sleeps until it is
/// given a message.
struct Receiver(Wakeup);

impl Receiver {
    /// Takes the highest receiver out of the queue, if a receiver waits.
    fn take(queue: &mut LockedQueue) -> Option<Self> {
        if queue.holds_receivers { queue.take_first().map(Self) } else { None }
    }

    /// Where the server's message goes.
    fn message(&self) -> Message<'_> {
        // SAFETY: a receiver waits with its message as its note, and sleeps until its `Wakeup` is used.
        unsafe { Message::of(self.0.task(), self.0.note()) }
    }

    /// Gives the server the call, and waits for the reply.
    #[inline(always)]
    fn deliver_call(self, client: Message, wait: Wait, irq: &mut IrqGuard) -> Result<(), Error> {
        client.deliver_to(self.message(), irq);
        let server = self.0.with_note(SUCCESS);
        // SAFETY: a server answers or fails its client's call before it ends.
        outcome(unsafe { server.wake_and_wait_as_client(wait, client.as_note(), irq) })
    }

    /// Wakes the server with the bits of a notification.
    fn deliver_bits(self, bits: u64, irq: &IrqGuard) {
        self.message().fill_with_bits(bits);
        self.0.with_note(SUCCESS).wake(irq);
    }
}

impl Endpoint {
    /// Sends the calling thread's message to a server, and waits until the reply has replaced it.
    #[inline(always)]
    pub(in crate::ipc) fn call(
        &self,
        client: Message,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        Kernel::trace(Kind::Call, || (0, client.label()));
        let mut queue = self.waiters.lock(irq);
        if let Some(server) = Receiver::take(&mut queue) {
            queue.unlock();
            return server.deliver_call(client, wait, irq);
        }
        queue.unlock();
        self.call_busy_server(client, wait, irq)
    }

    /// Checks for a deadlock and joins the queue, unless a server has begun to wait in the meantime.
    #[cold]
    #[inline(never)]
    fn call_busy_server(
        &self,
        client: Message,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        // A caller from the serving process must not inherit from the queue that it is about to join.
        self.process.exempt(true);
        let announced = &client.thread.ipc.announced;
        let result = sched::with_timeout(wait.deadline(), irq, |irq| {
            announced.begin(Target::Endpoint(self.to_ref()), wait.deadline(), irq);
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
            if let Some(server) = Receiver::take(&mut queue) {
                drop(queue);
                return server.deliver_call(client, wait, irq);
            }
            if queue.is_stopped {
                return Err(Error::ServiceStopped);
            }
            queue.update(|state| state.holds_receivers = false);
            // The queue has had no owner if it was last used by receivers.
            let inheritor = queue.inheritor;
            set_inheritor(&mut queue, inheritor);
            outcome(queue.wait(wait, client.as_note()))
        });
        irq.pause();
        announced.end(irq);
        self.process.exempt(false);
        result
    }

    /// Wakes the client that the calling thread has `answered`, and waits for a call or for
    /// notification bits.
    #[inline(always)]
    pub(in crate::ipc) fn receive(
        &self,
        answered: Option<Wakeup>,
        server: Message,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        let queue = self.waiters.lock(irq);
        // A queue that is for receivers has no callers to take, and no owner to clear.
        if queue.is_quiet {
            return outcome(queue.wake_and_wait(answered, wait, server.as_note()));
        }
        queue.unlock();
        self.receive_from_backlog(answered, server, wait, irq)
    }

    /// Takes the pending bits, or else the highest caller. If there is neither, waits as `receive`
    /// does.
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
        // The server can be preempted here. It has lost the boost from its last client, but it still
        // inherits from the callers in the queue.
        irq.pause();
        // A killed server would never reply. It leaves the callers for another server, or for the
        // restart.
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
            // SAFETY: a caller waits with its message as its note, and cannot leave while the queue is
            // locked. This thread answers or fails the call before it ends.
            unsafe {
                Message::of(caller, note).deliver_to(server, queue.irq());
                queue.accept_first();
            }
        }
        Ok(())
    }

    /// Gives the bits of a bound notification to a waiting receiver, or keeps them for the next
    /// receive.
    pub(in crate::ipc) fn signal(&self, bits: u64, irq: &mut IrqGuard) {
        let mut queue = self.waiters.lock(irq);
        let Some(receiver) = Receiver::take(&mut queue) else {
            return queue.update(|state| state.bits |= bits);
        };
        drop(queue);
        receiver.deliver_bits(bits, irq);
    }
}
