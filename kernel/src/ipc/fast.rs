//! The fast paths of a call and of a reply.
//!
//! # The problem
//!
//! Most calls find their server waiting on the same CPU, and the server is then the next thread to run.
//! The same goes for the client after the reply. The ordinary path gets there in four steps, each of which
//! leaves the kernel's state valid by itself: it delivers the message, changes the server's priority,
//! wakes one thread and blocks the other. That is general, but it takes and releases the same locks
//! several times, and puts a thread in the run queue only to take it out again.
//!
//! # States and invariants
//!
//! A fast path takes three locks at once: the endpoint's, that of the server's queue of clients, and the
//! CPU's run queue's. Then it goes through three stages.
//!
//! 1. **Check** that the ordinary path would end in a straight switch to the other thread.
//! 2. **Seal**: mark the calling thread as waiting. This is the last thing that can fail.
//! 3. **Commit**: write the state that the ordinary path would have left, and switch.
//!
//! Until the seal, nothing has changed but perhaps the bytes in the receiver's buffer. So after any failure
//! the ordinary path can start from the beginning. After the commit, the waiting thread is in an ordinary
//! wait, which a reply, a timeout or a kill ends in the ordinary way. The fast paths are thus a shortcut
//! with no rules of their own. `fastpath=off` on the kernel's command line closes it, which lets a test
//! compare the two.
//!
//! # A race: a call against a kill
//!
//! A client calls on CPU 0 while a thread on CPU 1 kills it. The client must not go to sleep unnoticed.
//!
//! 1. The killer sets the *interrupted* bit in the client's state word, and learns whether the client was
//!    marked as waiting.
//! 2. The client's seal is a compare-and-exchange of that word from zero to *waiting*.
//!
//! If the killer comes first, the seal fails, and the ordinary path ends the call with an error. If the
//! client comes first, the killer finds it waiting, and needs the lock of the queue that it waits in.
//! The client holds that lock until it has committed. So the killer finds a complete wait, and ends it.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use pawl_abi::{Error, Instant};
use pawl_sync::atomic::AtomicU64;
use pawl_sync::wait::Exchange;

use super::message::Message;
use super::{Endpoint, Payload, outcome};
use crate::sched::{Direct, Thread};
use crate::sync::{IrqGuard, Kernel, Wait};
use crate::time;

/// Not zero while every message is to take the ordinary path.
static IS_CLOSED: AtomicU64 = AtomicU64::new(0);

/// Closes the fast paths for good. They leave no records in a trace.
pub fn close_fast_paths() {
    IS_CLOSED.store(1, SeqCst);
}

/// Whether the fast paths are open, and `obstacles` is zero.
pub fn is_fast(obstacles: u64) -> bool {
    // Relaxed: either path is right, so it pairs with nothing.
    IS_CLOSED.load(Relaxed) | obstacles == 0
}

impl Endpoint {
    /// Makes a call, if it can take the fast path. If `wait` has a deadline, the thread's timer must be
    /// pending for it. A `payload` must hold no capability.
    #[inline(always)]
    pub(super) fn call_fast(
        &self,
        client: Message,
        payload: Option<&Payload>,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Option<Result<(), Error>> {
        trade_places(
            client,
            payload,
            wait,
            irq,
            #[inline(always)]
            |irq| self.waiters.begin_call(client.thread.task(), irq, |state| state.is_quiet),
        )
    }

    /// Replies and then receives, under the same conditions.
    #[inline(always)]
    pub(super) fn reply_fast(
        &self,
        server: Message,
        payload: Option<&Payload>,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Option<Result<(), Error>> {
        trade_places(
            server,
            payload,
            wait,
            irq,
            #[inline(always)]
            |irq| self.waiters.begin_reply(server.thread.task(), irq, |state| state.is_quiet),
        )
    }
}

#[inline(always)]
fn trade_places<'a, const IS_CALL: bool>(
    me: Message,
    payload: Option<&Payload>,
    wait: Wait,
    irq: &mut IrqGuard,
    begin: impl FnOnce(&'a IrqGuard) -> Option<Exchange<'a, Kernel, IS_CALL>>,
) -> Option<Result<(), Error>> {
    // SAFETY: the exchange and the switch that borrow this have ended when `irq` is next used.
    let held: &IrqGuard = unsafe { &*core::ptr::from_ref(irq) };
    let exchange = begin(held)?;
    let next = Thread::of(exchange.next());
    if !IS_CALL && has_passed(exchange.next_wait().1.deadline()) {
        return None;
    }
    // SAFETY: `me` is the calling thread. The other waits in an exchange, and cannot leave before it has
    // been switched to. The run queue's lock is the one that `seal` asks for, and a server lets its
    // client go before it ends. A system call has nothing disabled but `irq`.
    unsafe {
        let direct = Direct::begin(me.thread, next, held)?;
        let priority = exchange.server_priority();
        if !direct.is_straight_at(if IS_CALL { priority } else { direct.next_priority() }) {
            return None;
        }
        let receiver = Message::of(next.task(), exchange.next_wait().0);
        let length = payload.map_or(Some(0), |payload| me.push_bytes(payload, receiver, held))?;
        if !exchange.seal() {
            return None;
        }
        me.deliver_words(receiver, length);
        let order = direct.commit(if IS_CALL { next } else { me.thread }, IS_CALL, priority);
        exchange.commit(priority, wait, me.as_note());
        order.switch(me.thread, next, irq);
        Some(outcome(crate::sched::current().task().end_exchange(irq)))
    }
}

/// Whether a deadline has passed. A client's timer cannot run while a higher server does, so the client
/// may still be waiting after its deadline.
#[inline(always)]
pub fn has_passed(deadline: Instant) -> bool {
    if deadline == Instant::NEVER {
        return false;
    }
    core::hint::cold_path();
    deadline <= time::now_inline()
}
