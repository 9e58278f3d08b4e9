//! What the log says about periodic jobs.

use core::time::Duration;

use pawl_abi::info::ProcessState;
use pawl_abi::{Error, Priority};

use super::shutdown;
use crate::ipc::deadlock::name_of;
use crate::object::system;
use crate::sched::{self, Spec};
use crate::time;

/// Logs that the calling thread has missed releases. Both times are nanoseconds.
#[cold]
#[inline(never)]
pub fn report_miss(missed: u64, response: u64, period: u64) {
    let thread = sched::current();
    log::info!(
        "thread {} has missed {missed} release{}, {} in all: a job took {} us, and its period is {} us",
        name_of(&thread),
        if missed == 1 { "" } else { "s" },
        thread.info().missed_deadlines,
        response / 1000,
        period / 1000,
    );
}

/// Has the figures of each periodic process logged after `duration`, and then switches the machine off.
pub fn observe(duration: Duration) -> Result<(), Error> {
    let report = move || {
        time::sleep_for(duration);
        // All figures are taken first, because printing delays the other threads.
        let all = system().processes.iter().filter(|process| process.spec.period != 0);
        let all: alloc::vec::Vec<_> =
            all.map(|it| (it.spec.name, it.times(), it.state(), time::now())).collect();
        for (name, times, state, now) in all {
            let is_in_job = state == ProcessState::Running && times.release != 0;
            log::info!(
                "observed {name} jobs={} missed={} execution={} response={} unfinished={}",
                times.jobs,
                times.missed,
                times.longest_execution,
                times.longest_response,
                if is_in_job { now.as_nanos().saturating_sub(times.release) } else { 0 },
            );
        }
        shutdown::power_off()
    };
    sched::spawn(Spec::new("observer", Priority::MAX), report).map(drop)
}
