//! A critical section nests, excludes, and lends its waiters' priority to the thread inside.

use critical_section::with;
use pawl::prelude::*;
use pawl::sync::atomic::AtomicBool;
use pawl::sync::atomic::Ordering::SeqCst;
use pawl::thread;
use pawl_test_programs::*;

pub fn run() {
    static HAS_ENTERED: AtomicBool = AtomicBool::new(false);
    let low = start_blocked(at(10), || {
        let inside = with(|_| {
            with(|_| thread::sleep(2 * MS));
            // The inner section has ended, and the outer one must still hold.
            spin_for(MS);
            (effective_priority(), HAS_ENTERED.load(SeqCst))
        });
        (inside, effective_priority())
    });
    let hogs = Hogs::at(50);
    with(|_| HAS_ENTERED.store(true, SeqCst));
    assert!(hogs.are_busy(), "the section waited for the hogs");
    drop(hogs);
    let ((inside, was_entered), after) = low.join();
    println!("priority {inside} inside and {after} after; entered meanwhile: {was_entered}");
}
