//! Grace periods and callbacks.

use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use pawl_kernel::mm::heap_usage;
use pawl_kernel::sched;
use pawl_kernel::sync::*;
use pawl_sync::rcu::{self, RcuBox};

use crate::support::*;

tests![
    a_grace_period_waits_for_readers,
    idle_cpus_do_not_hold_up_a_grace_period,
    readers_never_see_a_freed_value,
    a_flood_of_callbacks_is_throttled,
];

/// A value that knows whether it has been dropped.
pub struct Mortal(AtomicBool);

impl Mortal {
    pub fn new() -> Self {
        Self(AtomicBool::new(true))
    }

    pub fn boxed() -> Option<RcuBox<Self>> {
        Some(RcuBox::try_new(Self::new()).expect("the heap has room"))
    }

    /// Stays with the value for a while.
    pub fn visit(&self) {
        for _ in 0..4 {
            assert!(self.0.load(SeqCst), "a value was freed under its reader");
            work(30);
        }
    }
}

impl Drop for Mortal {
    fn drop(&mut self) {
        self.0.store(false, SeqCst);
    }
}

fn a_grace_period_waits_for_readers() {
    let (events, is_waiting) = (Events::new(), Flag::new());
    if cpus() < 2 {
        return;
    }
    scope(|scope| {
        scope.spawn(at(10).on(cpu(1)), || {
            let _reading = rcu::read::<Kernel>();
            events.note('(');
            spin_until(|| is_waiting.is_set());
            spin_for(millis(20));
            events.note(')');
        });
        until(|| events.count() == 1);
        is_waiting.set();
        rcu::synchronize::<Kernel>();
        events.note('G');
    });
    events.assert("()G");
}

/// Nothing ticks, so a CPU that was not asked would never answer.
fn idle_cpus_do_not_hold_up_a_grace_period() {
    let ticks = || {
        pawl_kernel::base::cpus::online().iter().skip(1).map(sched::timer_interrupts).sum::<u64>()
    };
    rcu::barrier::<Kernel>();
    let before = ticks();
    (0..100).for_each(|_| rcu::synchronize::<Kernel>());
    assert_eq!(ticks(), before);
}

fn readers_never_see_a_freed_value() {
    static CELL: RcuCell<Mortal> = RcuCell::new();
    static LIST: RcuList<(usize, Mortal)> = RcuList::new();
    fn read() {
        let reading = rcu::read::<Kernel>();
        CELL.get(&reading).into_iter().for_each(Mortal::visit);
        let mut last = 0;
        for (number, value) in LIST.iter(&reading) {
            assert!(core::mem::replace(&mut last, *number) < *number, "the list is out of order");
            value.visit();
        }
    }
    let done = Flag::new();
    let update = || {
        for number in 1..=100 {
            let old = CELL.replace(Mortal::boxed());
            LIST.push((number, Mortal::new())).expect("the heap has room");
            if number % 2 == 0 {
                drop(old.map(rcu::Retired::reclaim));
                assert!(LIST.remove(|(other, _)| *other == number - 1).is_some());
            } else {
                assert_eq!(LIST.retire(|(other, _)| *other + 3 == number), number > 3);
                rcu::barrier::<Kernel>();
            }
        }
        done.set();
    };
    under_interrupts(micros(300), read, || {
        scope(|scope| {
            for index in 1..cpus().min(3) {
                scope.spawn(at(10).on(cpu(index)), || spin_until(|| (read(), done.is_set()).1));
            }
            update();
        });
    });
}

/// The callbacks hold several times the heap, and the thread that would run them never gets the CPU.
fn a_flood_of_callbacks_is_throttled() {
    const CALLBACKS: usize = 50_000;
    static RUN: AtomicUsize = AtomicUsize::new(0);
    rcu::barrier::<Kernel>();
    let before = heap_usage();
    for number in 0..CALLBACKS {
        let ballast = [number; 64];
        rcu::call::<Kernel>(move || assert_eq!(RUN.fetch_add(1, SeqCst), ballast[63]))
            .expect("it is throttled");
        assert!(rcu::pending::<Kernel>() <= rcu::MAX_PENDING);
    }
    rcu::barrier::<Kernel>();
    assert_eq!((RUN.load(SeqCst), heap_usage()), (CALLBACKS, before));
}

/// For a boot with `rcu_stall=10`, under icount.
pub fn stall() {
    let is_reading = Flag::new();
    scope(|scope| {
        scope.spawn(at(10).on(cpu(2)), || {
            let _reading = rcu::read::<Kernel>();
            is_reading.set();
            spin_for(millis(25));
        });
        until(|| is_reading.is_set());
        rcu::synchronize::<Kernel>();
    });
}
