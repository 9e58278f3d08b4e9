//! Fixed delivery, triggers, sharing, and changes under fire.

use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU64};

use pawl_abi::Error;
use pawl_kernel::arch::interrupts::spurious_count;
use pawl_kernel::base::cpus;

use super::*;

tests![
    fixed_delivery_reaches_the_listed_cpus,
    a_route_changes_under_fire,
    a_shared_level_line_waits_for_every_acknowledgement,
    a_storm_is_masked,
    an_unregistered_handler_is_not_running,
    spurious_vectors_are_counted,
];

fn on(index: usize) -> Route {
    route(Delivery::Fixed, CpuSet::only(cpu(index)))
}

fn fixed_delivery_reaches_the_listed_cpus() {
    let counter = Counter::leak();
    let _registration =
        irq::register(&request(5, Trigger::Edge, on(0)), counter).expect("the line is free");
    let singles = cpus::online().iter().map(CpuSet::only);
    let ends = CpuSet::only(cpu(0)) | CpuSet::only(cpu(cpus() - 1));
    for listed in singles.chain([ends, CpuSet::first_n(cpus().min(3))]) {
        match Route::new(Delivery::Fixed, listed) {
            Ok(route) => irq::reroute(Gsi(5), route).expect("the line has a handler"),
            Err(error) => {
                assert_eq!(error, Error::Unaddressable);
                println!("cpus {listed}: {error}");
                continue;
            }
        }
        let before = counts(5);
        (0..10).for_each(|_| counter.pulse_and_wait(5, listed.len() as u64));
        for cpu in cpus::online().iter() {
            let taken = counts(5)[cpu.index()] - before[cpu.index()];
            assert_eq!(taken, if listed.contains(cpu) { 10 } else { 0 }, "cpu {cpu} of {listed}");
        }
    }
    assert_eq!(Route::new(Delivery::Fixed, CpuSet::first_n(cpus() + 1)), Err(Error::NoSuchCpu));
}

/// The device raises an edge only when the one before has been handled, so a lost one stops it.
fn a_route_changes_under_fire() {
    static PENDING: AtomicBool = AtomicBool::new(false);
    let handler = &|_: &mut IrqGuard| (PENDING.store(false, SeqCst), true).1;
    let _registration =
        irq::register(&request(5, Trigger::Edge, on(0)), handler).expect("the line is free");
    let (raised, done, mut random) = (AtomicU64::new(0), Flag::new(), Random(6));
    scope(|scope| {
        scope.spawn(at(10).on(cpu(1)), || {
            while !done.is_set() {
                PENDING.store(true, SeqCst);
                pulse(5);
                spin_until(|| !PENDING.load(SeqCst));
                raised.fetch_add(1, SeqCst);
            }
        });
        let mut changes = 0;
        while changes < 2000 || raised.load(SeqCst) < 1000 {
            let delivery = if random.below(8) == 0 { Delivery::Lowest } else { Delivery::Fixed };
            if let Ok(route) = Route::new(delivery, random.subset(cpus::online())) {
                irq::reroute(Gsi(5), route).expect("the line has a handler");
                changes += 1;
            }
            if cpus() == 1 {
                pawl_kernel::time::sleep_for(micros(50));
            }
        }
        done.set();
    });
}

fn a_shared_level_line_waits_for_every_acknowledgement() {
    let exclusive = request(10, Trigger::Level, on(1));
    let shared = Request { shared: true, acknowledges: true, ..exclusive };
    let counters = [Counter::leak(), Counter::leak()];
    let [first, second] =
        counters.map(|counter| irq::register(&shared, counter).expect("the line is shared"));
    assert_eq!(irq::register(&exclusive, Counter::leak()).err(), Some(Error::Busy));
    let expect = |count| {
        until(|| counters.iter().all(|counter| counter.get() >= count));
        // The line is still raised, and yet every CPU gets to run a thread.
        on_every_cpu(|| spin_for(micros(200)));
        assert_eq!(counters.map(Counter::get), [count; 2]);
    };
    set_line(10, true);
    expect(1);
    first.acknowledge();
    expect(1);
    second.acknowledge();
    expect(2);
    set_line(10, false);
    first.acknowledge();
    second.acknowledge();
    expect(2);
}

fn a_storm_is_masked() {
    static CALLS: AtomicU64 = AtomicU64::new(0);
    let handler = &|_: &mut IrqGuard| (CALLS.fetch_add(1, SeqCst), false).1;
    let _registration =
        irq::register(&request(11, Trigger::Level, on(0)), handler).expect("the line is free");
    let has_stormed = || irq::info_from(Gsi(11)).is_some_and(|info| info.stormed == 1);
    set_line(11, true);
    until(has_stormed);
    let calls = CALLS.load(SeqCst);
    on_every_cpu(|| spin_for(micros(200)));
    assert_eq!(CALLS.load(SeqCst), calls);
    set_line(11, false);
    irq::reroute(Gsi(11), on(0)).expect("the line has a handler");
    assert!(!has_stormed());
}

fn an_unregistered_handler_is_not_running() {
    static IS_INSIDE: AtomicBool = AtomicBool::new(false);
    static CALLS: AtomicU64 = AtomicU64::new(0);
    let handler = &|_: &mut IrqGuard| {
        IS_INSIDE.store(true, SeqCst);
        CALLS.fetch_add(1, SeqCst);
        spin_for(millis(2));
        IS_INSIDE.store(false, SeqCst);
        true
    };
    for round in 1..=20 {
        let registration =
            irq::register(&request(5, Trigger::Edge, on(1)), handler).expect("the line is free");
        pulse(5);
        spin_until(|| CALLS.load(SeqCst) == round);
        drop(registration);
        assert!(!IS_INSIDE.load(SeqCst));
        pulse(5);
        on_every_cpu(|| ());
        assert_eq!(CALLS.load(SeqCst), round);
    }
}

fn spurious_vectors_are_counted() {
    let before = spurious_count();
    // SAFETY: these are the spurious vector, and the one at which a masked 8259 can still interrupt.
    unsafe { asm!("int 0xff", "int 0x27") };
    assert!(spurious_count() >= before + 2);
}
