//! What a thread waits for, and which threads could end that wait. `ps` shows the same facts.

use pawl_abi::info::{ThreadDetails, WaitKind, name_field};
use pawl_abi::{Instant, Plain};

use super::Target;
use crate::ipc::{Endpoint, Turnstile};
use crate::mm::Ref;
use crate::sched::Thread;
use crate::sync::IrqGuard;

/// A snapshot of a thread's wait. The wait may be over by the time that the snapshot is read.
pub struct Waiting {
    pub kind: WaitKind,
    pub deadline: Instant,
    /// The address of the lock's word, for a futex.
    address: usize,
    /// The endpoint, for a queued call or a receive.
    endpoint: Option<Ref<Endpoint>>,
    /// The one thread that can end the wait, if there is such a thread.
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

    /// The wait that `thread` is in. A call is first announced, then queued and then received. Looking
    /// in the same order cannot miss a call that moves on meanwhile.
    pub fn of(thread: &Thread) -> Self {
        let found = Self::announced(thread).or_else(|| Self::for_lock(thread));
        found.or_else(|| Self::in_queue(thread)).unwrap_or(Self::NONE)
    }

    /// A join, or a call that no server has received yet.
    fn announced(thread: &Thread) -> Option<Self> {
        let (target, deadline) = thread.ipc.announced.get()?;
        let (kind, endpoint, holder) = match target {
            Target::Thread(holder) => (WaitKind::Join, None, Some(holder)),
            Target::Endpoint(endpoint) if endpoint.has_caller(thread) => {
                (WaitKind::Call, Some(endpoint), None)
            }
            Target::Endpoint(_) => return None,
        };
        Some(Self { kind, deadline, address: 0, endpoint, holder })
    }

    /// A wait for a mutex or an rw-lock, even if the thread is not in the lock's queue yet.
    fn for_lock(thread: &Thread) -> Option<Self> {
        let process = thread.ipc.futex.is_waiting().then(|| thread.ipc.domain())?;
        let (kind, address, deadline, holder) = process.futexes.awaited_lock(thread)?;
        Some(Self { kind, deadline, address, holder, endpoint: None })
    }

    /// Any other wait, as told by the queue that the thread is in.
    fn in_queue(thread: &Thread) -> Option<Self> {
        let irq = IrqGuard::enter();
        thread.task().observe(&irq, |place| {
            let owner = || place.owner.map(|owner| Thread::of(owner).to_ref());
            let mut waiting = Self { deadline: place.wait.deadline(), ..Self::NONE };
            if let Some(lock) = Turnstile::identify(&place) {
                (waiting.kind, waiting.address) = lock;
                waiting.holder = owner();
            } else if place.is_client {
                (waiting.kind, waiting.holder) = (WaitKind::Reply, owner());
            } else if let Some(endpoint) = Endpoint::identify(&place) {
                // The thread may have begun a call since `announced` looked. Every queued caller has an
                // announcement, and no receiver has one.
                let is_caller = thread.ipc.announced.is_active(&irq);
                waiting.kind = if is_caller { WaitKind::Call } else { WaitKind::Receive };
                waiting.endpoint = Some(endpoint);
            } else {
                waiting.kind = WaitKind::from_raw(place.tag.into()).unwrap_or(WaitKind::None);
            }
            waiting
        })
    }

    /// Whether the wait has holders, and `test` holds for each of them. It stops at the first holder
    /// that fails the test.
    pub fn all_holders(&self, test: impl FnMut(Ref<Thread>) -> bool) -> bool {
        match (&self.endpoint, self.kind) {
            (Some(endpoint), WaitKind::Call) => endpoint.all_possible_servers(test),
            _ => self.holder.clone().is_some_and(test),
        }
    }

    /// The wait as `ps` shows it. The fields about the thread's stack are left at 0.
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
