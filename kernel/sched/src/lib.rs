//! The scheduling policy: which thread each CPU runs. The kernel does the actual switching.
//!
//! Each CPU has its own run queue and lock, so that CPUs with unrelated work do not contend. The
//! queues must nevertheless act like a single one, which is **the scheduling rule**: no runnable
//! thread waits while a CPU that it may use runs a thread of lower priority.
//!
//! # Terms
//!
//! - A CPU's *heir* is the thread that the CPU should be running. It differs from the running
//!   thread only until the next switch. The CPU's other runnable threads *wait* in its run queue.
//! - A CPU's *level* is the priority of its heir. Other CPUs read the level without a lock.
//! - A thread's *home* is the CPU whose lock guards the thread's scheduling state.
//! - A thread is *movable* if it may use more than one CPU. A CPU *offers* its waiting movable
//!   threads to the others, and is *overloaded* while it has any, as in Linux's real-time class.
//!
//! # Push and pull
//!
//! Only two events can break the rule, and each has its remedy:
//!
//! - A thread starts to wait, because it was woken or preempted. It is *pushed* to the CPU with the
//!   lowest level that it may use, if that level is below its priority.
//! - A CPU's level falls. The CPU *pulls* the highest thread that waits elsewhere and may use it.
//!
//! No code holds the locks of two run queues at once. A migrating thread is in the state `Moving`
//! and in no queue, and the CPU that moves it is responsible for it. The destination's level may
//! have risen by the time the thread arrives, so whichever thread has to wait there is pushed on in
//! turn.
//!
//! # A push races with a pull
//!
//! Thread T, of priority 5, is woken on CPU 0, whose level is 9. At that moment CPU 1's thread of
//! priority 7 blocks, and CPU 1 is about to go idle.
//!
//! 1. CPU 0 queues and offers T, and then reads CPU 1's level.
//! 2. CPU 1 publishes its level of 0, and then reads what CPU 0 offers.
//!
//! All these accesses are `SeqCst`, so at least one CPU sees the other's write. Either CPU 0 reads
//! level 0 and pushes T, or CPU 1 sees the offer and pulls T. If both happen, CPU 0's lock decides:
//! the puller looks again under that lock, and finds that T has already left.
//!
//! With the feature `uniprocessor` no thread is movable, and the compiler removes pushing and
//! pulling.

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

/// The scheduler's interface to the kernel. A value stands for the calling CPU, with interrupts
/// off.
///
/// # Safety
/// The locks must provide mutual exclusion, and the caller must stay on [`cpu`](Self::cpu) for the
/// whole of each call into the scheduler.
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

    /// Calls [`request_reschedule`](Self::request_reschedule) for the calling CPU.
    fn reschedule_here(self) {
        self.request_reschedule(self.cpu());
    }

    /// Called when the priority of the thread that runs on `cpu` changes.
    fn running_priority_changed(self, cpu: CpuId);

    /// Called when the level of `cpu` has fallen below its [watermark](Scheduler::raise_watermark).
    fn level_fell(self, cpu: CpuId);

    /// Makes some CPU call [`Scheduler::resume_pull`] for `cpu`, as work of priority `urgency`.
    fn defer_pull(self, cpu: CpuId, urgency: Priority);
}

/// The run queues of all CPUs.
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
