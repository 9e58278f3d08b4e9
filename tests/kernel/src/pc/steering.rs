//! Lowest-priority delivery, counted where the hardware delivered it.

use alloc::vec::Vec;

use pawl_abi::Priority;
use pawl_kernel::smp;

use super::*;

tests![the_lowest_cpu_takes_the_interrupts];

const ROUND: u64 = 200;

/// Every CPU is busy. Each in turn becomes the lowest, while this thread raises the line from CPU 0.
fn the_lowest_cpu_takes_the_interrupts() {
    let (counter, everywhere) = (Counter::leak(), route(Delivery::Lowest, smp::online()));
    let _registration =
        irq::register(&request(5, Trigger::Edge, everywhere), counter).expect("the line is free");
    let set = |thread: &sched::Thread, level| {
        thread.set_priority(Priority::new(level)).expect("it is a priority")
    };
    scope(|scope| {
        let usual = |index: usize| 100 + 2 * index as u8;
        let busy: Vec<_> = (1..cpus())
            .map(|index| scope.spawn(at(usual(index)).on(cpu(index)), rest_until_killed))
            .collect();
        for lowest in (0..cpus()).rev() {
            let (me, before) = (sched::current(), counts(5));
            let thread: &sched::Thread = if lowest == 0 { &me } else { &busy[lowest - 1] };
            set(thread, 60);
            (0..ROUND).for_each(|_| counter.pulse_and_wait(5, 1));
            let taken = counts(5)[lowest] - before[lowest];
            println!("cpu {lowest} was lowest and took {taken} of {ROUND}");
            assert!(taken * 100 >= ROUND * 99);
            set(thread, if lowest == 0 { 255 } else { usual(lowest) });
        }
        busy.iter().for_each(|thread| thread.kill());
    });
}
