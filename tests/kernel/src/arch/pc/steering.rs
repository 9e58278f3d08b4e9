//! Lowest-priority delivery, counted where the hardware delivered it.

use alloc::vec::Vec;

use pawl_abi::Priority;
use pawl_kernel::base::cpus;
use pawl_kernel::{sched, time};

use super::*;

tests![the_lowest_cpu_takes_the_interrupts, a_change_of_priority_moves_the_line_at_once];

const ROUND: u64 = 200;

fn set(thread: &sched::Thread, level: u8) {
    thread.set_priority(Priority::new(level)).expect("it is a priority");
}

/// Every CPU is busy. Each in turn becomes the lowest, while this thread raises the line from CPU 0.
fn the_lowest_cpu_takes_the_interrupts() {
    let (counter, everywhere) = (Counter::leak(), route(Delivery::Lowest, cpus::online()));
    let _registration =
        irq::register(&request(5, Trigger::Edge, everywhere), counter).expect("the line is free");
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
            assert_eq!(taken, ROUND);
            set(thread, if lowest == 0 { 255 } else { usual(lowest) });
        }
        busy.iter().for_each(|thread| thread.kill());
    });
}

/// The other CPUs steer the line too, each time that they yield. One of them may have seen a change
/// first and be halfway through the move, and yet the very next interrupt must find the lowest CPU.
fn a_change_of_priority_moves_the_line_at_once() {
    let others = cpus::online().without(cpu(0)).iter().take(3).collect::<CpuSet>();
    if !others.has_several() {
        return;
    }
    let counter = Counter::leak();
    let _registration =
        irq::register(&request(5, Trigger::Edge, route(Delivery::Lowest, others)), counter)
            .expect("the line is free");
    let keep_steering = || {
        while !sched::current().is_killed() {
            sched::yield_now(&mut IrqGuard::enter());
            core::hint::spin_loop();
        }
    };
    scope(|scope| {
        let busy: Vec<_> =
            others.iter().map(|cpu| (cpu, scope.spawn(at(100).on(cpu), keep_steering))).collect();
        let end = time::now() + millis(1000);
        for (lowest, thread) in busy.iter().cycle().take_while(|_| time::now() < end) {
            let before = counts(5)[lowest.index()];
            set(thread, 60);
            counter.pulse_and_wait(5, 1);
            assert_eq!(counts(5)[lowest.index()], before + 1, "cpu {lowest} was lowest");
            set(thread, 100);
        }
        busy.iter().for_each(|(_, thread)| thread.kill());
    });
}
