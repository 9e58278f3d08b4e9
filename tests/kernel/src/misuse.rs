//! Mistakes for the checking build to report. None of them deadlocks in the run that shows it.

use pawl_kernel::sync::*;
use pawl_sync::rcu;

use crate::support::*;

tests![lock_cycle, recursion, interrupt_unsafe, sleep_in_spinlock, sleep_in_rcu];

static ALPHA: SpinLock<()> = SpinLock::new(()).named("alpha");

fn lock_cycle() {
    static A: Mutex<()> = Mutex::new(()).named("a");
    static B: Mutex<()> = Mutex::new(()).named("b");
    static C: RwSemaphore<()> = RwSemaphore::new(()).named("c");
    drop((A.lock(), B.lock()));
    drop((B.lock(), C.write()));
    drop((C.read(), A.lock()));
}

fn recursion() {
    let _first = ALPHA.lock();
    let _second = ALPHA.lock();
}

fn interrupt_unsafe() {
    static TAKEN: Flag = Flag::new();
    interrupt_soon(|_, _, irq| {
        drop(ALPHA.lock_in(irq));
        TAKEN.set();
    });
    until(|| TAKEN.is_set());
    drop(ALPHA.lock());
}

fn sleep_in_spinlock() {
    let _held = ALPHA.lock();
    Semaphore::new(1, Order::Fifo).down();
}

fn sleep_in_rcu() {
    let _reading = rcu::read::<Kernel>();
    drop(Mutex::new(()).lock());
}
