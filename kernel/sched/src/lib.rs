//! Decides which thread each CPU runs. The kernel does the switching.
//!
//! **The rule:** no runnable thread waits while a CPU that it may use runs something lower.
//!
//! Each CPU has an *heir*, the thread that it should be running, and a queue of its other runnable
//! threads. It publishes its heir's priority as its *level*. Two moves keep the rule:
//!
//! - A thread that starts to wait is *pushed* to the lowest CPU below it.
//! - A CPU whose level falls *pulls* the highest thread that waits elsewhere.
//!
//! The pusher publishes its waiter and then reads the levels; the puller publishes its level and then
//! looks for waiters. All four steps are `SeqCst`, so at least one sees the other.
//!
//! No path holds two queues' locks: a thread travels between them in the state `Moving`.
//!
//! With the feature `uniprocessor` no thread is movable, and the compiler drops both moves.

#![no_std]

mod balance;
mod bookmark;
mod choose;
mod entity;
mod pull;
mod queue;
mod run_queue;
mod smp;

mod timers;
pub mod trie;

pub use choose::{HandOff, Switch};
pub use entity::{Activity, Entity};
use pawl_abi::{CpuId, Priority};
use pawl_sync::CPUS;
use pawl_sync::atomic::AtomicU64;
pub use run_queue::RunQueue;
pub use timers::Timers;

/// The CPU on which a call into the scheduler is made, with its interrupts off.
///
/// # Safety
/// The locks must exclude, and the caller must stay on [`cpu`](Self::cpu) for the whole call.
pub unsafe trait Machine: Copy {
    /// A spinlock.
    type Lock;

    /// The calling CPU.
    fn cpu(self) -> CpuId;

    /// Takes a lock.
    fn lock(self, lock: &Self::Lock);

    /// Releases a lock.
    ///
    /// # Safety
    /// This CPU must hold it.
    unsafe fn unlock(self, lock: &Self::Lock);

    /// Makes `cpu` call [`Scheduler::reschedule`] as soon as it can.
    fn request_reschedule(self, cpu: CpuId);

    /// [`request_reschedule`](Self::request_reschedule) of the calling CPU.
    fn reschedule_here(self) {
        self.request_reschedule(self.cpu());
    }

    /// The thread that `cpu` runs has a new priority.
    fn running_priority_changed(self, cpu: CpuId);

    /// The level of `cpu` has fallen below its [watermark](Scheduler::raise_watermark).
    fn level_fell(self, cpu: CpuId);

    /// Makes some CPU call [`Scheduler::resume_pull`] for `cpu`, as work of priority `urgency`.
    fn defer_pull(self, cpu: CpuId, urgency: Priority);
}

/// The queues of all CPUs.
pub struct Scheduler<Lock> {
    queues: [RunQueue<Lock>; CPUS],
    /// The CPUs on which a thread waits that could run elsewhere.
    overloaded: AtomicU64,
}

impl<Lock> Scheduler<Lock> {
    /// A scheduler whose CPUs have yet to [`start`](Self::start).
    pub const fn new(queues: [RunQueue<Lock>; CPUS]) -> Self {
        Self { queues, overloaded: AtomicU64::new(0) }
    }
}
