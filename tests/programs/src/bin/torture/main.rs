//! Calls through a chain of servers, timeouts, locks, thread kills and process restarts, all at once.
//!
//! The torturer supervises the others. They panic on a broken invariant, and it fails the run if any
//! of them ends, if any kind of operation stops making progress, or if memory leaks.

#![no_std]
#![no_main]

mod calls;
mod locks;

use core::fmt::Display;

use pawl::ipc::Notification;
use pawl::memory::{Mapping, SharedMemory};
use pawl::prelude::*;
use pawl::sync::atomic::AtomicU64;
use pawl::sync::atomic::Ordering::SeqCst;
use pawl::system::{self, ProcessState, supervise};
use pawl::time::{Duration, Instant};
use pawl::{Priority, Result, process, thread};
use pawl_test_programs::*;

pawl::main!(main);

/// How long a kind of operation may go without completing once.
const STALL: Duration = Duration::from_secs(20);

/// The kinds of operation, each counted in the `tally` region.
#[derive(Clone, Copy, Debug)]
enum Operation {
    Calls,
    Timeouts,
    Locks,
    Units,
    Messages,
    Kills,
    Restarts,
}

const OPERATIONS: [Operation; 7] = {
    use Operation::*;
    [Calls, Timeouts, Locks, Units, Messages, Kills, Restarts]
};

/// What each thread of a victim works with.
struct Worker {
    random: Random,
    tally: &'static Mapping<AtomicU64>,
}

impl Worker {
    fn count(&self, operation: Operation) {
        self.tally[operation as usize].fetch_add(1, SeqCst);
    }

    /// Starts threads that repeat `step`, and now and then sleep, move and change their priority.
    fn start(&mut self, threads: usize, step: impl Fn(&mut Self) + Copy + Send + 'static) {
        for _ in 0..threads {
            let mut worker = Self { random: self.random.fork(), tally: self.tally };
            start::<()>(at(20).round_robin(MS / 4), move || {
                loop {
                    worker.wander().expect("a thread may change its own priority and CPUs");
                    step(&mut worker);
                }
            });
        }
    }

    fn wander(&mut self) -> Result<()> {
        let (me, random) = (thread::current(), &mut self.random);
        match random.below(16) {
            0 => me.set_priority(Priority::new(*random.pick(&[10, 20, 30])))?,
            1 => me.set_affinity(cpu(random.below(64) as usize))?,
            2 => me.set_affinity(process::info().cpus)?,
            3..8 => thread::sleep(random.micros(2000)),
            _ => {}
        }
        Ok(())
    }
}

fn main() -> Result<()> {
    let id = process::info().id.expect("the process runs");
    let mut worker = Worker {
        random: Random(number("seed").unwrap_or(1) ^ u64::from(id.raw()) << 32),
        tally: leak(SharedMemory::open("tally")?.map()?),
    };
    match role().as_str() {
        "torturer" if id.run() > 1 => fail("the torturer itself ended"),
        "torturer" => torturer(worker)?,
        "locker" => locks::start(&mut worker),
        "client" => calls::start_client(&mut worker)?,
        server => calls::start_server(&mut worker, server)?,
    }
    loop {
        thread::sleep(Duration::MAX);
    }
}

fn fail(cause: impl Display) -> ! {
    println!("torture: FAILED: {cause}");
    power_off()
}

fn torturer(mut worker: Worker) -> Result<()> {
    let endings = Notification::new()?;
    supervise::watch(&endings, 1)?;
    let victims: Vec<usize> = (1..system::processes()?.len()).collect();
    if number("replay").is_some() {
        start(at(1).affinity(cpu(0)), never_idle);
    }
    let before = system::memory();
    victims.iter().try_for_each(|&victim| supervise::stop_for_restart(victim))?;
    victims.iter().try_for_each(|&victim| supervise::start(victim).map(drop))?;

    let end = Instant::now() + Duration::from_secs(number("seconds").unwrap_or(5));
    let mut progress = [(0, Instant::now()); OPERATIONS.len()];
    // The run goes on past its end until each kind of operation has completed once more.
    while progress.iter().any(|&(_, when)| when < end) {
        let _ = endings.wait_timeout(worker.random.micros(40_000));
        let victim = *worker.random.pick(&victims);
        // Now and then the service is down for a moment, and calls to it fail instead of waiting.
        let stop =
            if worker.random.one_in(4) { supervise::stop } else { supervise::stop_for_restart };
        stop(victim)?;
        check_endings()?;
        thread::sleep(worker.random.micros(500));
        supervise::start(victim)?;
        worker.count(Operation::Restarts);

        for (operation, (seen, when)) in OPERATIONS.iter().zip(&mut progress) {
            match worker.tally[*operation as usize].load(SeqCst) {
                count if count != *seen => (*seen, *when) = (count, Instant::now()),
                _ if when.elapsed() > STALL => fail(format_args!("{operation:?} have stalled")),
                _ => {}
            }
        }
    }

    victims.iter().try_for_each(|&victim| supervise::stop(victim))?;
    check_endings()?;
    if system::memory() != before {
        fail(leaked_since(before));
    }
    for (operation, (count, _)) in OPERATIONS.iter().zip(progress) {
        println!("torture: {count} {}", format!("{operation:?}").to_lowercase());
    }
    println!("torture: passed");
    power_off()
}

/// Under icount, QEMU skips the time in which all CPUs are idle, at moments that depend on the host.
fn never_idle() {
    spin_while(|| {
        thread::yield_now();
        true
    });
}

fn check_endings() -> Result<()> {
    // A process that panics while it is being stopped leaves no other sign.
    if let Some(line) = system::log()?.iter().find(|line| line.contains("panicked")) {
        fail(line);
    }
    for process in system::processes()? {
        match process.ending {
            Some(ending) if ending.is_failure() || process.state == ProcessState::Ended => {
                fail(format_args!("{}: {ending}", process.name()))
            }
            _ => {}
        }
    }
    Ok(())
}
