//! Ends the processes that do not check in. Their keepers then treat that as any other failure.

use core::convert::Infallible;

use pawl::prelude::*;
use pawl::sys::abi::image::{Grant, Process};
use pawl::system::supervise;
use pawl::{Priority, Result, thread};

/// Watches one process for ever. It wakes about once in each period.
pub fn watch(index: usize) -> Result<Infallible> {
    loop {
        thread::sleep_until(supervise::check_watchdog(index)?);
    }
}

/// The lowest priority that preempts a process which is stuck in a loop. That is above its ceiling,
/// and above whatever it can inherit through a chain of callers.
pub fn priority(watched: &Process, all: &[Process]) -> Priority {
    let (mut lenders, mut next) = (vec![watched], 0);
    while let Some(&server) = lenders.get(next) {
        let is_served = |grant: &Grant| match *grant {
            Grant::Call(name) => server.grants.contains(&Grant::Serve(name)),
            _ => false,
        };
        for caller in all.iter().filter(|process| process.grants.iter().any(is_served)) {
            if lenders.iter().all(|known| known.name != caller.name) {
                lenders.push(caller);
            }
        }
        next += 1;
    }
    let highest = lenders.iter().map(|process| process.ceiling.get()).fold(0, u8::max);
    Priority::new(highest.saturating_add(1))
}

#[test]
fn a_watchdog_outranks_every_chain_of_callers_and_no_other_process() {
    use pawl::sys::abi::Privileges;
    use pawl::sys::abi::image::Restart;

    let process = |name, ceiling, calls: &[&'static str]| Process {
        name,
        program: 0,
        arguments: "",
        priority: Priority::MIN,
        ceiling: Priority::new(ceiling),
        cpus: pawl::CpuSet::ALL,
        period: 0,
        budget: 0,
        memory: 0,
        stack: 0,
        restart: Restart::Never,
        autostart: true,
        privileges: Privileges::NONE,
        grants: calls.iter().map(|name| Grant::Call(name)).chain([Grant::Serve(name)]).collect(),
    };
    let all = [
        process("a", 10, &["b"]),
        process("b", 20, &["a", "e"]),
        process("c", 90, &["b"]),
        process("d", 255, &[]),
        process("e", 5, &[]),
        process("f", 30, &[]),
    ];
    assert_eq!(all.each_ref().map(|one| priority(one, &all).get()), [91, 91, 91, 255, 91, 31]);
}
