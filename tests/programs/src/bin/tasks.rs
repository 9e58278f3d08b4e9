//! The processes of a task set, whose observed response times are held against their bounds.
//!
//! Each does what its `args` say. Times are nanoseconds, and `server-N=COUNT` asks for calls to that server.

#![no_std]
#![cfg_attr(not(test), no_main)]

use pawl::device::{Interrupt, Ports};
use pawl::ipc::{Client, Notification, Server};
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::services::console::Output;
use pawl::sync::atomic::Ordering::SeqCst;
use pawl::sync::atomic::{AtomicBool, AtomicU64};
use pawl::sys::abi::syscall::Call;
use pawl::time::{Duration, Instant};
use pawl::{Result, env, process, thread};
use pawl_test_programs::*;

pawl::main!(main);

/// Whether the machine has several CPUs.
static HAS_COMPANY: AtomicBool = AtomicBool::new(false);

fn main() -> Result<()> {
    HAS_COMPANY.store(pawl::system::cpus().len() > 1, SeqCst);
    match role().as_str() {
        "task" => task(),
        "straddler" => straddler(),
        "server" => server(),
        "driver" => driver(),
        "noise" => noise(),
        other => panic!("no role is named {other}"),
    }
}

fn time(key: &str) -> Duration {
    Duration::from_nanos(number(key).unwrap_or(0))
}

fn used() -> Duration {
    cpu_time(thread::current())
}

/// Keeps busy until the thread's CPU time is `total`.
fn work_until(total: Duration) {
    while used() < total {
        // Under icount, the other CPUs get their turn only from this.
        if HAS_COMPANY.load(SeqCst) {
            arch::thousand_nops();
            arch::relax();
        }
    }
}

/// A client for each call that the process makes in a job.
fn servers() -> Result<Vec<Client<(), ()>>> {
    let arguments = env::args();
    let names = arguments
        .split(' ')
        .filter_map(|word| word.split_once('='))
        .filter(|(name, _)| name.starts_with("server-"));
    let clients = names
        .flat_map(|(name, count)| (0..count.parse().unwrap()).map(|_: u32| Client::open(name)));
    // The first call also compares the types, which belongs to no job.
    clients.map(|client| client.and_then(|client| client.call(&()).map(|()| client))).collect()
}

/// Runs `job` at `start` plus `offset`, and in each period from then on.
fn periodically(mut job: impl FnMut(Instant) -> Result<()>) -> Result<()> {
    let period = process::info().period.expect("it has a period").as_nanos() as u64;
    let first = time("start") + time("offset");
    assert!(Instant::now() < Instant::BOOT + first, "it has started too late");
    let mut release = first.as_nanos() as u64 - period;
    if let Some(work) = number("prepare") {
        // It works until shortly before its first release.
        thread::sleep_until(Instant::BOOT + (first - Duration::from_nanos(work + work / 8)));
        work_until(used() + Duration::from_nanos(work));
    }
    loop {
        // SAFETY: the call touches no memory. `Periodic` cannot be told when to start.
        [release, _] = unsafe { raw(Call::NextPeriod, [release, period]) }?;
        job(Instant::BOOT + Duration::from_nanos(release))?;
    }
}

fn task() -> Result<()> {
    let (work, servers, lines) = (time("work"), servers()?, number("lines").unwrap_or(0));
    let (console, random) = (
        number("writes").map(|_| Output::open()).transpose()?,
        &mut Random(work.as_nanos() as u64),
    );
    let mut jobs = 0..number("panics-after").unwrap_or(u64::MAX);
    periodically(|_| {
        jobs.next().expect("it has done its jobs");
        let began = used();
        for server in &servers {
            work_until(began + random.micros(1 + work.as_micros() as u64 / 2));
            server.call(&())?;
        }
        (0..lines).for_each(|line| println!("{line:240}"));
        console.iter().try_for_each(|console| console.write(&[b'\n'; 1024]))?;
        work_until(began + work);
        Ok(())
    })
}

/// Spends one budget just before a refill, and the next just after it.
fn straddler() -> Result<()> {
    let (work, period) = (time("work"), process::info().period.expect("it has a period"));
    periodically(|release| {
        thread::sleep_until(release + (period - work - time("margin")));
        work_until(used() + 2 * work);
        Ok(())
    })
}

fn server() -> Result<()> {
    let (work, servers) = (time("work"), servers()?);
    let served = Server::open(process::info().name())?.serve(|(): (), _| {
        let began = used();
        servers.iter().for_each(|server| server.call(&()).expect("the server answers"));
        work_until(began + work);
    });
    served.map(|never| match never {})
}

/// Has the PC's 8254 timer interrupt after every `divisor` of its ticks.
fn driver() -> Result<()> {
    const RATE_GENERATOR: u8 = 0x34;
    let (timer, line, bell) =
        (Ports::open("timer")?, Interrupt::open("timer")?, Notification::new()?);
    let (work, divisor) = (time("work"), number("divisor").expect("it has a divisor") as u16);
    timer.write(3, RATE_GENERATOR)?;
    divisor.to_le_bytes().into_iter().try_for_each(|byte| timer.write(0, byte))?;
    line.bind(&bell, 1)?;
    loop {
        bell.wait()?;
        work_until(used() + work);
        line.acknowledge()?;
    }
}

/// Keeps the servers, the timers, the allocators and the log busy, from a thread on each CPU.
fn noise() -> Result<()> {
    // Under icount, busy CPUs would take most of the turns from the one that starts the other processes.
    thread::sleep_until(Instant::BOOT + time("start"));
    let priority = process::info().priority.get();
    let make_noise = move |seed: usize| -> Result<()> {
        let (servers, random) = (servers()?, &mut Random(seed as u64));
        loop {
            match random.below(8) {
                0 => start(at(priority), arch::relax).join(),
                1 => drop(SharedMemory::new(4096 << random.below(6))?.map::<AtomicU64>()?),
                2 => thread::sleep(random.micros(30)),
                3 if random.one_in(8) => println!("{:x}", random.word()),
                _ if !servers.is_empty() => random.pick(&servers).call(&())?,
                _ => spin_for(random.micros(50)),
            }
            arch::relax();
        }
    };
    let threads = Vec::from_iter(
        (0..=process::info().cpus.len()).map(|seed| start(at(priority), move || make_noise(seed))),
    );
    threads.into_iter().try_for_each(|thread| thread.join())
}
