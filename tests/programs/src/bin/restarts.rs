//! A service that is restarted again and again under traffic, processes that keep ending, and one that
//! starves its own thread.

#![no_std]
#![no_main]

use core::convert::Infallible;

use pawl::ipc::{Client, Notification, Server};
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::services::supervisor::Supervisor;
use pawl::sync::atomic::AtomicU64;
use pawl::sync::atomic::Ordering::SeqCst;
use pawl::system::ThreadState;
use pawl::time::{Duration, Instant};
use pawl::{Error, Result, process, system, thread};
use pawl_test_programs::*;

pawl::main!(main);

const RESTARTS: u32 = 1000;

/// Positions in the `tally` region.
const ANSWERED: usize = 0;
const UNANSWERED: usize = 1;
const WRONG: usize = 2;

/// The reply is the number doubled, and which run of the service that was.
type Doubler = Client<u64, (u64, u32)>;

fn run_number() -> u32 {
    process::info().id.expect("the process runs").run()
}

fn main() -> Result<()> {
    match role().as_str() {
        "restarter" => restarter(),
        "doubler" => match doubler()? {},
        "caller" => match caller()? {},
        "crasher" => {
            println!("crasher: run {} at {} ms", run_number(), Instant::BOOT.elapsed().as_millis());
            if run_number() < 5 {
                arch::fault::read(0);
            }
            Ok(())
        }
        "onlooker" => onlooker(),
        "starver" => {
            start(at(255), || spin_while(|| true));
            panic!("the spinner gave up the only CPU of the process")
        }
        "finisher" if run_number() < 3 => Ok(()),
        _ => {
            thread::sleep(Duration::MAX);
            Ok(())
        }
    }
}

fn doubler() -> Result<Infallible> {
    // A run must start from a clean image, in initialized and in zeroed data.
    static INITIALIZED: AtomicU64 = AtomicU64::new(7);
    static ZEROED: AtomicU64 = AtomicU64::new(0);
    assert_eq!((INITIALIZED.swap(1, SeqCst), ZEROED.swap(1, SeqCst)), (7, 0));

    // Something of each kind, for the restart to free.
    let _held = (SharedMemory::new(8192)?.map::<AtomicU64>()?, Server::<(), ()>::new()?);
    let wakeup = Notification::new()?;
    start(at(60), move || wakeup.wait());

    let run = run_number();
    Server::open("doubler")?.serve(|number: u64, _| (number * 2, run))
}

fn caller() -> Result<Infallible> {
    let tally = SharedMemory::open("tally")?.map::<AtomicU64>()?;
    let doubler = Doubler::open("doubler")?;
    let mut number = 0;
    loop {
        number += 1;
        let outcome = match doubler.call(&number) {
            Ok((doubled, _)) if doubled == number * 2 => ANSWERED,
            Err(Error::Unanswered) => UNANSWERED,
            _ => WRONG,
        };
        tally[outcome].fetch_add(1, SeqCst);
    }
}

fn restarter() -> Result<()> {
    let tally = SharedMemory::open("tally")?.map::<AtomicU64>()?;
    let (supervisor, doubler) = (Supervisor::open()?, Doubler::open("doubler")?);
    let await_traffic = || {
        let seen = tally[ANSWERED].load(SeqCst);
        wait_until(|| tally[ANSWERED].load(SeqCst) > seen + 2);
    };
    let (_, first_run) = doubler.call(&0)?;
    let before = system::memory();

    supervisor.start("caller-1").and_then(|()| supervisor.start("caller-2"))?;
    for _ in 0..RESTARTS {
        await_traffic();
        supervisor.restart("doubler")?;
    }
    await_traffic();
    supervisor.stop("caller-1").and_then(|()| supervisor.stop("caller-2"))?;

    let (_, last_run) = doubler.call(&0)?;
    let [answered, unanswered, wrong] =
        [ANSWERED, UNANSWERED, WRONG].map(|at| tally[at].load(SeqCst));
    println!(
        "{} restarts: {answered} answered, {unanswered} cut off, {wrong} wrong",
        last_run - first_run
    );
    println!("{}", leaked_since(before));
    power_off()
}

/// The starver's first thread never returns from the call that starts a higher one on its only CPU.
/// It must hold nothing there that others need in order to list or to stop the process.
fn onlooker() -> Result<()> {
    let (supervisor, before) = (Supervisor::open()?, system::memory());
    supervisor.start("starver")?;
    let threads = || -> Vec<_> {
        let (_, starver) = find_process("starver");
        let threads = system::threads().expect("inspect is granted").into_iter();
        let own = threads.filter(|thread| thread.process == starver.id);
        own.map(|thread| (thread.priority.get(), thread.state)).collect()
    };
    wait_until(|| threads().contains(&(255, ThreadState::Running)));
    println!("starver: {:?} with {:?}", find_process("starver").1.state, threads());
    supervisor.stop("starver")?;
    println!("starver: {:?} with {:?}", find_process("starver").1.state, threads());
    println!("{}", leaked_since(before));
    power_off()
}
