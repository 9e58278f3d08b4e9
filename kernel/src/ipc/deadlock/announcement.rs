//! Announcements, which make a wait visible before the thread is in a wait queue.
//!
//! Most waits can be read from the queue that the thread is in, at no cost to the waiter. That is too
//! late for a wait that can close a cycle: two threads could each check the other, see no wait, and
//! then both sleep. So a thread announces a join, or a call to a busy server, before it checks. The
//! futexes record a wait for a lock in the same way.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Instant;
use pawl_sync::atomic::{AtomicBool, AtomicU64};

use crate::ipc::Endpoint;
use crate::mm::Ref;
use crate::sched::Thread;
use crate::sync::{IrqGuard, SpinLock};

/// What a thread has announced that it waits for.
#[derive(Clone)]
pub enum Target {
    /// A call to this endpoint.
    Endpoint(Ref<Endpoint>),
    /// The end of this thread.
    Thread(Ref<Thread>),
}

/// The part of a thread that holds its announced wait. Only the thread itself begins and ends one.
pub struct Announcement {
    /// The target and the deadline. This lock is taken inside a futex table's and a wait queue's, and
    /// no lock is taken inside it.
    wait: SpinLock<Option<(Target, Instant)>>,
    /// Set from the announcement of a call until the caller locks the endpoint's queue to join it.
    is_pending: AtomicBool,
    /// A hash of the last deadlock that was logged with this thread as its oldest member.
    pub(super) reported: AtomicU64,
}

impl Announcement {
    pub const fn new() -> Self {
        Self {
            wait: SpinLock::new(None).named("announced wait"),
            is_pending: AtomicBool::new(false),
            reported: AtomicU64::new(0),
        }
    }

    /// Announces a wait, until [`end`](Self::end).
    #[inline]
    pub fn begin(&self, target: Target, deadline: Instant, irq: &IrqGuard) {
        *self.wait.lock_in(irq) = Some((target, deadline));
        self.is_pending.store(true, SeqCst);
    }

    /// From now on, the endpoint's queue shows whether the thread waits there. The caller must hold the
    /// queue's lock, and keep it until it has joined the queue or has found that it need not.
    #[inline]
    pub fn confirm(&self) {
        self.is_pending.store(false, SeqCst);
    }

    /// Whether an announced call has yet to reach the endpoint's queue.
    pub fn is_pending(&self) -> bool {
        self.is_pending.load(SeqCst)
    }

    /// Withdraws the announcement. The caller still has its own reference to the target, so this frees
    /// nothing.
    #[inline]
    pub fn end(&self, irq: &IrqGuard) {
        *self.wait.lock_in(irq) = None;
    }

    /// The target and the deadline of the announced wait.
    pub(super) fn get(&self) -> Option<(Target, Instant)> {
        self.wait.lock_irq().clone()
    }

    /// Whether a wait is announced.
    pub(super) fn is_active(&self, irq: &IrqGuard) -> bool {
        self.wait.lock_in(irq).is_some()
    }
}

/// Whether a thread has announced a call or a join, or waits for a reply. The caller must hold no wait
/// queue's lock.
#[inline]
pub fn is_client(thread: &Thread, irq: &IrqGuard) -> bool {
    let task = thread.task();
    thread.ipc.announced.is_active(irq)
        || (task.is_waiting() && task.observe(irq, |place| place.is_client) == Some(true))
}

/// A quick test of whether a thread may be waiting for another. If it is false, the caller can skip its
/// check: should the thread wait later, its own check will see the caller's announcement.
#[inline]
pub fn may_be_stuck(thread: &Thread, irq: &IrqGuard) -> bool {
    thread.task().is_waiting()
        || thread.ipc.futex.is_waiting()
        || thread.ipc.announced.is_active(irq)
}
