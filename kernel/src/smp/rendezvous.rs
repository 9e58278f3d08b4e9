//! Doing something while every other CPU stands still.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::MAX_CPUS;
use pawl_sync::atomic::AtomicUsize;

use crate::arch::clock;
use crate::base::cpus;

// What the number of missing CPUs becomes when a meeting ends.
const DONE: usize = usize::MAX;
/// Latecomers count down from it, and it still exceeds any number of CPUs.
const ABANDONED: usize = 3 * MAX_CPUS;

/// Runs `work` once, on any CPU and with interrupts off, while all the others spin. It sleeps.
///
/// A CPU may be stopped with a spinlock that another, whose interrupts are off, needs before it can
/// come. So one that has waited long ends the meeting, and it is called again with twice the patience.
#[cold]
pub fn while_others_wait(work: &(dyn Fn() + Sync)) {
    let cpus = cpus::online();
    let mut patience = clock::ticks_per_second() / 100;
    loop {
        let missing = AtomicUsize::new(cpus.len());
        super::call(cpus, &|| arrive(&missing, patience, work));
        if missing.into_inner() == DONE {
            return;
        }
        patience = patience.saturating_mul(2);
    }
}

/// The last to arrive does the work.
fn arrive(missing: &AtomicUsize, patience: u64, work: &dyn Fn()) {
    if missing.fetch_sub(1, SeqCst) == 1 {
        work();
        return missing.store(DONE, SeqCst);
    }
    let arrival = clock::ticks();
    loop {
        let seen = missing.load(SeqCst);
        // At 0 the work has begun.
        let may_leave = seen != 0 && clock::ticks().wrapping_sub(arrival) > patience;
        if seen > MAX_CPUS
            || may_leave && missing.compare_exchange(seen, ABANDONED, SeqCst, SeqCst).is_ok()
        {
            return;
        }
        core::hint::spin_loop();
    }
}
