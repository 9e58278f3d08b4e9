//! What a thread waits for, and which threads could end that wait.
//!
//! Most waits are read from the queue that the thread is in, which costs the waiter nothing. A wait
//! that can close a cycle must be seen before the thread joins a queue, or two threads that close one
//! together could each miss the other. So a call to a busy server and a join are *announced*, as the
//! futexes do for a lock.

use core::ptr::NonNull;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::info::{ThreadDetails, WaitKind, name_field};
use pawl_abi::{Instant, Plain};
use pawl_sync::atomic::{AtomicBool, AtomicU64};

use crate::ipc::{Endpoint, Turnstile};
use crate::mm::Ref;
use crate::sched::Thread;
use crate::sync::{IrqGuard, SpinLock};

/// What a thread has announced that it waits for.
#[derive(Clone, Copy)]
pub enum Target {
    Endpoint(NonNull<Endpoint>),
    Thread(NonNull<Thread>),
}

// SAFETY: both can be shared.
unsafe impl Send for Target {}

/// A thread's announced wait.
pub struct Announcement {
    wait: SpinLock<Option<(Target, Instant)>>,
    /// Set until the thread takes its place in the endpoint's queue, or goes on without.
    is_pending: AtomicBool,
    /// The last deadlock that was logged with this thread as its oldest member.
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

    /// # Safety
    /// The target must lie in a `Ref` that the calling thread keeps until [`end`](Self::end).
    #[inline]
    pub unsafe fn begin(&self, target: Target, deadline: Instant, irq: &IrqGuard) {
        *self.wait.lock_in(irq) = Some((target, deadline));
        self.is_pending.store(true, SeqCst);
    }

    /// Says that from now on the endpoint's queue tells whether the thread waits there. The caller
    /// holds that queue's lock until it has joined.
    #[inline]
    pub fn confirm(&self) {
        self.is_pending.store(false, SeqCst);
    }

    pub fn is_pending(&self) -> bool {
        self.is_pending.load(SeqCst)
    }

    #[inline]
    pub fn end(&self, irq: &IrqGuard) {
        *self.wait.lock_in(irq) = None;
    }
}

/// Whether a thread has announced a call or a join, or waits for a reply. The caller holds no queue's lock.
#[inline]
pub fn is_client(thread: &Thread, irq: &IrqGuard) -> bool {
    let (has_announced, task) = (thread.ipc.announced.wait.lock_in(irq).is_some(), thread.task());
    has_announced || (task.is_waiting() && task.observe(irq, |place| place.is_client) == Some(true))
}

/// False if the thread surely waits for no other, and will see the caller's announcement before it does.
#[inline]
pub fn may_be_stuck(thread: &Thread, irq: &IrqGuard) -> bool {
    thread.task().is_waiting()
        || thread.ipc.futex.is_waiting()
        || thread.ipc.announced.wait.lock_in(irq).is_some()
}

/// A thread's wait, as it was a moment ago.
pub struct Waiting {
    pub kind: WaitKind,
    pub deadline: Instant,
    address: usize,
    endpoint: Option<Ref<Endpoint>>,
    holder: Option<Ref<Thread>>,
}

impl Waiting {
    const NONE: Self = Self {
        kind: WaitKind::None,
        deadline: Instant::NEVER,
        address: 0,
        endpoint: None,
        holder: None,
    };

    /// A call goes from announced to queued to received, so looking in that order cannot miss it.
    pub fn of(thread: &Thread) -> Self {
        let found = Self::announced(thread).or_else(|| Self::for_lock(thread));
        found.or_else(|| Self::in_queue(thread)).unwrap_or(Self::NONE)
    }

    fn announced(thread: &Thread) -> Option<Self> {
        let wait = thread.ipc.announced.wait.lock_irq();
        let (target, deadline) = (*wait)?;
        match target {
            Target::Thread(holder) => {
                // SAFETY: the announcer keeps its target alive, and cannot withdraw it now.
                let holder = Some(unsafe { Ref::clone_from_raw(holder) });
                Some(Self { kind: WaitKind::Join, deadline, holder, ..Self::NONE })
            }
            Target::Endpoint(endpoint) => {
                // SAFETY: as above.
                let endpoint = unsafe { Ref::clone_from_raw(endpoint) };
                drop(wait);
                let endpoint = Some(endpoint.has_caller(thread).then_some(endpoint)?);
                Some(Self { kind: WaitKind::Call, deadline, endpoint, ..Self::NONE })
            }
        }
    }

    fn for_lock(thread: &Thread) -> Option<Self> {
        let process = thread.ipc.futex.is_waiting().then(|| thread.ipc.domain())?;
        let (kind, address, deadline, holder) = process.futexes.awaited_lock(thread)?;
        Some(Self { kind, deadline, address, holder, endpoint: None })
    }

    fn in_queue(thread: &Thread) -> Option<Self> {
        thread.task().observe(&IrqGuard::enter(), |place| {
            // SAFETY: an owner that is no proxy is a thread that has not ended, and so lies in a `Ref`.
            let share = |owner| unsafe { Ref::clone_from_raw(Thread::of(owner).into()) };
            let mut waiting = Self { deadline: place.wait.deadline(), ..Self::NONE };
            // SAFETY: the tag is that of the lock, and its waiter keeps it alive.
            if let Some(lock) = unsafe { Turnstile::identify(place.lock, place.tag) } {
                (waiting.kind, waiting.address) = lock;
                waiting.holder = place.owner.map(share);
            } else if place.is_client {
                (waiting.kind, waiting.holder) = (WaitKind::Reply, place.owner.map(share));
            } else if place.tag == WaitKind::Receive as u8 {
                // A caller in this queue has announced itself, if only since the look at that.
                let is_receiver = thread.ipc.announced.wait.lock_irq().is_none();
                waiting.kind = if is_receiver { WaitKind::Receive } else { WaitKind::Call };
                // SAFETY: only an endpoint has this tag, and it begins with its lock.
                waiting.endpoint = Some(unsafe { Ref::clone_from_raw(place.lock.cast()) });
            } else {
                waiting.kind = WaitKind::from_raw(place.tag.into()).unwrap_or(WaitKind::None);
            }
            waiting
        })
    }

    /// Shows `accept` each thread that could end the wait, until it refuses one. Returns whether there
    /// are such threads, and it has accepted them all.
    pub fn all_holders(&self, mut accept: impl FnMut(Ref<Thread>) -> bool) -> bool {
        match (&self.endpoint, self.kind) {
            (Some(endpoint), WaitKind::Call) => endpoint.all_takers(accept),
            _ => self.holder.clone().is_some_and(&mut accept),
        }
    }

    /// The record of it, without the stack.
    pub fn record(&self) -> ThreadDetails {
        let service = self.endpoint.as_ref().and_then(|endpoint| endpoint.service);
        let mut record = ThreadDetails {
            wait: self.kind as u8,
            deadline: self.deadline.as_nanos(),
            address: self.address as u64,
            service: name_field(service.unwrap_or_default()),
            ..ThreadDetails::zeroed()
        };
        self.all_holders(|holder| {
            if record.holder == 0 {
                (record.holder, record.holder_process) = (holder.id(), holder.process_id);
                record.holder_name = name_field(holder.name());
            } else {
                record.other_holders = record.other_holders.saturating_add(1);
            }
            true
        });
        record
    }
}
