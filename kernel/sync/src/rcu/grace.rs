//! Grace periods: finding out when no reader can still hold a pointer to an old version.
//!
//! Readers leave no trace, so an updater cannot count them. But a reader cannot be preempted. A CPU
//! that enters the scheduler has therefore finished every read section that it had begun: it is in
//! a *quiescent state*. The updater only has to see each other CPU in that state once.
//!
//! # States and invariants
//!
//! - A mutex allows one grace period at a time. Between grace periods the set `awaited` is empty.
//! - The updater fills `awaited` with the other online CPUs, asks each to reschedule, and sleeps.
//!   Its own CPU is left out, because a CPU on which a thread may sleep has no reader.
//! - Only a CPU itself removes its bit from `awaited`, and only in [`quiescent`].
//! - The CPU that removes the last bit wakes the updater, exactly once for each grace period.
//!
//! # A reader races with an update
//!
//! 1. A reader on CPU 1 loads the pointer to the old version.
//! 2. The updater on CPU 0 publishes the new version, sets CPU 1's bit, and sends the request.
//! 3. CPU 1 takes the interrupt, but cannot reschedule inside a read section. The bit stays set,
//!    and the reader goes on using the old version.
//! 4. The read section ends, and CPU 1 enters the scheduler and clears its bit. That write releases
//!    the reader's accesses to the updater, which then frees the old version.
//!
//! A reader that starts on CPU 1 after step 4 cannot find the old version. CPU 1 saw its bit with
//! an acquiring load, so it also sees the pointer that was published before the bit was set.

use crate::atomic::compiler_fence;
use crate::sys::atomic::AtomicU64;
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::{
    Completion, CpuSet, IS_SMP, IrqGuard, Mutex, NoPreemption, Platform, PreemptGuard, Wait,
};

pub(super) struct State<P: Platform> {
    /// Held for the length of a grace period.
    updater: Mutex<P, ()>,
    /// The CPUs that have not reported a quiescent state since the grace period began.
    awaited: AtomicU64,
    /// Completed by the last CPU to report.
    ended: Completion<P>,
}

impl<P: Platform> State<P> {
    const_fn! {
        pub fn new() -> Self {
            Self {
                updater: Mutex::new(()).named("grace period"),
                awaited: AtomicU64::new(0),
                ended: Completion::new(),
            }
        }
    }
}

/// Waits for a grace period: returns once every read section that began before the call has ended.
///
/// # Panics
/// In every build, if preemption is disabled. The caller would then be in a read section itself.
#[cfg_attr(feature = "checking", track_caller)]
pub fn synchronize<P: Platform>() {
    assert_no_reader::<P>();
    if !IS_SMP {
        // Readers cannot be preempted, so on one CPU no reader is running now. The fence keeps the
        // compiler from freeing the old version before unpublishing it, which an interrupt handler
        // could observe.
        return compiler_fence(SeqCst);
    }
    let state = &P::shared().rcu.grace;
    let _updater = state.updater.lock();
    // The caller may sleep, so no reader is under way on its own CPU.
    let others = P::online().without(PreemptGuard::<P>::enter().cpu());
    if others.is_empty() {
        return;
    }
    // Release: pairs with `quiescent`, so that later readers see what the caller has unpublished.
    state.awaited.store(others.bits(), Release);
    others.iter().for_each(P::request_reschedule);
    while state.ended.wait_with(Wait::until(P::now() + P::rcu_stall_timeout())).is_err() {
        // Relaxed: only for the report, so it pairs with nothing.
        let late = CpuSet::from_bits(state.awaited.load(Relaxed));
        if !late.is_empty() {
            P::rcu_stalled(late);
        }
    }
}

/// Panics if the caller is in a read section. The platform's refusal to sleep there is not enough:
/// a grace period can end without any sleep, and the caller would then free memory that it may
/// still be reading.
#[cfg_attr(feature = "checking", track_caller)]
pub(super) fn assert_no_reader<P: Platform>() {
    crate::might_sleep::<P>();
    assert!(P::context().is_preemptible(), "waiting for a grace period inside a read section");
}

/// Reports that this CPU is in no read section. It may wake a task.
///
/// # Safety
/// Apart from `irq`, the CPU must be preemptible. No RCU-protected pointer that was read before the
/// call may be used after it.
#[inline(always)]
pub unsafe fn quiescent<P: Platform>(irq: &IrqGuard<P>) {
    if !IS_SMP {
        return;
    }
    let state = &P::shared().rcu.grace;
    // Acquire: pairs with the store in `synchronize`.
    let awaited = CpuSet::from_bits(state.awaited.load(Acquire));
    if !awaited.is_empty() && awaited.contains(irq.cpu()) {
        report(state, CpuSet::only(irq.cpu()));
    }
}

#[cold]
fn report<P: Platform>(state: &State<P>, cpu: CpuSet) {
    // AcqRel: pairs with the other CPUs' reports. The last CPU to report thereby orders every CPU's
    // read sections before the updater's wake-up.
    if state.awaited.fetch_and(!cpu.bits(), AcqRel) == cpu.bits() {
        state.ended.complete();
    }
}
