//! Doing something while every other CPU stands still.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

use crate::arch::clock;

const DONE: usize = usize::MAX;

/// Runs `work` once, on any CPU and with interrupts off, while all the others spin. It sleeps.
///
/// A CPU may be stopped with a spinlock that another, whose interrupts are off, needs before it can
/// come. So one that has waited long leaves, and the meeting is called again with twice the patience.
#[cold]
pub fn while_others_wait(work: &(dyn Fn() + Sync)) {
    let cpus = super::online();
    let mut patience = clock::ticks_per_second() / 100;
    loop {
        let missing = AtomicUsize::new(cpus.len());
        super::call(cpus, &|| attend(&missing, patience, work));
        if missing.into_inner() == DONE {
            return;
        }
        patience = patience.saturating_mul(2);
    }
}

/// The last to arrive does the work. Each CPU comes once, so there is no last one after any has left.
fn attend(missing: &AtomicUsize, patience: u64, work: &dyn Fn()) {
    if missing.fetch_sub(1, SeqCst) == 1 {
        work();
        return missing.store(DONE, SeqCst);
    }
    let arrival = clock::ticks();
    loop {
        let seen = missing.load(SeqCst);
        // At 0 the work has begun.
        let may_leave = seen != 0 && clock::ticks().wrapping_sub(arrival) > patience;
        if seen == DONE
            || may_leave && missing.compare_exchange(seen, seen + 1, SeqCst, SeqCst).is_ok()
        {
            return;
        }
        core::hint::spin_loop();
    }
}
