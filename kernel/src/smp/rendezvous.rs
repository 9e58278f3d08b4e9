//! Running a function while every other CPU spins, like Linux's `stop_machine`.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::MAX_CPUS;
use pawl_sync::atomic::AtomicUsize;

use crate::arch::{clock, cpu};
use crate::base::cpus;

// A rendezvous counts down the CPUs that are still missing. It ends with one of these in the counter.
const DONE: usize = usize::MAX;
/// CPUs that arrive late still count down from this value, so it is large enough to stay above any
/// real number of CPUs.
const ABANDONED: usize = 3 * MAX_CPUS;

/// Runs `work` once, on any CPU and with interrupts off, while all the others spin. It sleeps.
///
/// A CPU may be interrupted while it holds a spinlock for which another CPU waits with interrupts off.
/// The second CPU then never arrives. To avoid that deadlock, a CPU that has waited too long abandons
/// the rendezvous, and the caller tries again with twice the timeout.
#[cold]
pub fn while_others_wait(work: &(dyn Fn() + Sync)) {
    let cpus = cpus::online();
    let mut timeout = clock::ticks_per_second() / 100;
    loop {
        let missing = AtomicUsize::new(cpus.len());
        super::call(cpus, &|| arrive(&missing, timeout, work));
        if missing.into_inner() == DONE {
            return;
        }
        timeout = timeout.saturating_mul(2);
    }
}

/// Runs on every CPU. The last CPU to arrive does the work.
fn arrive(missing: &AtomicUsize, timeout: u64, work: &dyn Fn()) {
    if missing.fetch_sub(1, SeqCst) == 1 {
        work();
        return missing.store(DONE, SeqCst);
    }
    let arrival = clock::ticks();
    loop {
        let seen = missing.load(SeqCst);
        // Once the count is 0, the work has begun and no CPU may leave.
        let may_leave = seen != 0 && clock::ticks().wrapping_sub(arrival) > timeout;
        if seen > MAX_CPUS
            || may_leave && missing.compare_exchange(seen, ABANDONED, SeqCst, SeqCst).is_ok()
        {
            return;
        }
        cpu::relax();
    }
}
