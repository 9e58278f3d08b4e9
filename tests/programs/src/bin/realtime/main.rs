//! Priority inheritance, budgets and periodic loops, measured in guest time.

#![no_std]
#![no_main]

mod punctual;

use core::convert::Infallible;
use core::hint::black_box;

use pawl::ipc::{Client, Server};
use pawl::prelude::*;
use pawl::services::supervisor::Supervisor;
use pawl::sync::atomic::AtomicBool;
use pawl::sync::atomic::Ordering::SeqCst;
use pawl::sync::{Mutex, RwLock, Semaphore};
use pawl::system::ThreadState;
use pawl::thread::{self, JoinHandle};
use pawl::time::{Duration, Instant, Periodic};
use pawl::{Result, process, system};
use pawl_test_programs::*;

pawl::main!(main);

/// How long the middle-priority threads keep every CPU busy, unless they are called off.
const HOG_TIME: Duration = Duration::from_millis(100);
/// How many spinners share the budget of the `crowd` process.
const CROWD: usize = 300;

fn main() -> Result<()> {
    match role().as_str() {
        "inheritance" => {
            through_servers()?;
            through_locks();
            while_starting()?;
        }
        "budgets" => {
            periodic()?;
            budgets()?;
            beside_a_crowd()?;
        }
        "punctual" => {
            punctual::never_early()?;
            punctual::never_lost()?;
            punctual::taking_a_lower_call()?;
        }
        "neighbour" => beside_sharers()?,
        "sharers" => {
            start(at(160).affinity(cpu(0)), || spin_while(|| true));
            start(at(155).affinity(cpu(0)), || spin_while(|| true));
            start(at(150).affinity(cpu(1)), || spin_while(|| true)).join();
        }
        "crowd" => match crowd()? {},
        // It has work to do before it first receives, and tells at which priority it finished that.
        "starter" => {
            spin_for(3 * MS);
            let priority = effective_priority();
            match Server::open("starter")?.serve(|(), _| priority)? {}
        }
        // It works for as long as it is asked to, and tells at which priority it finished.
        "back" => match Server::open("back")?.serve(|work: Duration, _| {
            spin_for(work);
            effective_priority()
        })? {},
        "front" => {
            let back = Client::<Duration, u8>::open("back")?;
            match Server::open("front")?
                .serve(|work: Duration, _| [back.call(&work).unwrap(), effective_priority()])? {}
        }
        _ => spin_while(|| true),
    }
    power_off()
}

/// Runs `work` while threads of priority 100 fill every CPU, and tells how long it took.
fn among_hogs<T>(work: impl FnOnce() -> T) -> (T, u128) {
    let (done, end) = (leak(AtomicBool::new(false)), Instant::now() + HOG_TIME);
    let hog = move || spin_while(|| !done.load(SeqCst) && Instant::now() < end);
    let cpus = 0..process::info().cpus.len();
    let hogs: Vec<_> = cpus.map(|number| start(at(100).affinity(cpu(number)), hog)).collect();
    let began = Instant::now();
    let result = work();
    let elapsed = began.elapsed().as_micros();
    done.store(true, SeqCst);
    hogs.into_iter().for_each(JoinHandle::join);
    (result, elapsed)
}

/// The priorities, with what they inherit, of the two servers.
fn server_priorities() -> Result<[u8; 2]> {
    let threads = system::threads()?;
    Ok(["back", "front"].map(|name| {
        let (_, process) = find_process(name);
        let thread = threads.iter().find(|thread| thread.process == process.id);
        thread.expect("the server runs").effective_priority.get()
    }))
}

fn through_servers() -> Result<()> {
    let front = leak(Client::<Duration, [u8; 2]>::open("front")?);
    front.call(&Duration::ZERO)?;
    let (priorities, elapsed) = among_hogs(|| front.call(&MS));
    println!("idle servers: ran at {:?}, took {elapsed} us", priorities?);

    let low = start(at(30), || front.call(&(3 * MS)));
    thread::sleep(MS);
    let (priorities, elapsed) = among_hogs(|| front.call(&MS));
    println!("busy servers: ran at {:?}, took {elapsed} us", priorities?);
    println!("the low caller's work ended at {:?}", low.join()?);

    let low = start(at(30), || front.call(&(5 * MS)));
    thread::sleep(MS);
    let outcome = front.call_timeout(&MS, MS);
    println!("after {outcome:?} they run at {:?}", server_priorities()?);
    low.join()?;
    thread::sleep(MS);
    println!("at rest they run at {:?}", server_priorities()?);

    // The owner of a mutex is in a call, so the chain runs through both kinds of object.
    static LOCK: Mutex<()> = Mutex::new(());
    let owner = start(at(30), || {
        let _guard = LOCK.lock();
        front.call(&(3 * MS))
    });
    thread::sleep(MS);
    let ((), elapsed) = among_hogs(|| drop(LOCK.lock()));
    println!("mutex and servers: ran at {:?}, took {elapsed} us", owner.join()?);
    Ok(())
}

fn through_locks() {
    static WANTED: Mutex<()> = Mutex::new(());
    static OTHER: Mutex<()> = Mutex::new(());
    static HELD: Semaphore = Semaphore::new(0);
    let low = start(at(30), || {
        let (wanted, other) = (WANTED.lock(), OTHER.lock());
        HELD.release();
        spin_for(MS);
        drop(other);
        let still_boosted = effective_priority();
        drop(wanted);
        [still_boosted, effective_priority()]
    });
    HELD.acquire();
    let ((), elapsed) = among_hogs(|| drop(WANTED.lock()));
    println!("two mutexes: ran at {:?}, took {elapsed} us", low.join());
}

fn while_starting() -> Result<()> {
    let (supervisor, starter) = (Supervisor::open()?, Client::<(), u8>::open("starter")?);
    supervisor.start("starter")?;
    thread::sleep(MS);
    let (priority, elapsed) = among_hogs(|| starter.call(&()));
    println!("starting server: ran at {}, took {elapsed} us", priority?);

    // Here the new run cannot take a single step until it inherits.
    let (priority, elapsed) =
        among_hogs(|| supervisor.restart("starter").and_then(|()| starter.call(&())));
    println!("server that has not run: ran at {}, took {elapsed} us", priority?);
    Ok(())
}

fn periodic() -> Result<()> {
    // A process of priority 250 would spin on this CPU for ever, were it not for its budget.
    let runaway_time = || {
        let (_, runaway) = find_process("runaway");
        let threads = system::threads().expect("inspect is granted");
        threads.iter().find(|thread| thread.process == runaway.id).expect("it runs").cpu_time
    };
    let mut clock = Periodic::from_system()?;
    let (first, used_before) = (clock.wait(), runaway_time());
    let (mut last, mut missed) = (first, 0);
    for _ in 0..100 {
        last = clock.wait();
        missed += last.missed;
    }
    let used = (runaway_time() - used_before).as_millis();
    println!(
        "100 periods took {:?}, {missed} missed; the runaway got {used} ms",
        last.release - first.release
    );

    let overrun = clock.wait();
    spin_while(|| overrun.release.elapsed() < 5 * MS / 2);
    let next = clock.wait();
    let (gap, counted) =
        (next.release - overrun.release, thread::current().info()?.missed_deadlines);
    println!("an overrun missed {}, resumed after {gap:?}, and {counted} are counted", next.missed);
    Ok(())
}

fn budgets() -> Result<()> {
    Supervisor::open()?.stop("runaway")?;

    let limited = start(at(200).budget(MS, 4 * MS), || {
        spin_for(40 * MS);
        thread::current().info().map(|info| info.cpu_time)
    });
    println!("a thread with a quarter of the time got {} ms of 40", limited.join()?.as_millis());

    // The server has 1 ms in every 10. Its caller has no limit, and must not lend it that.
    let back = Client::<Duration, u8>::open("back")?;
    let (began, own_time) = (Instant::now(), thread::current().info()?.cpu_time);
    (0..20).try_for_each(|_| back.call(&(MS / 4)).map(drop))?;
    let own_time = thread::current().info()?.cpu_time - own_time;
    println!(
        "5 ms of a server's work took {} ms, and cost its caller {} ms",
        began.elapsed().as_millis(),
        own_time.as_millis()
    );
    Ok(())
}

/// Starts the spinners, and lets them go once it has answered a call.
fn crowd() -> Result<Infallible> {
    static GATE: RwLock<()> = RwLock::new(());
    let (server, closed) = (Server::<(), ()>::open("crowd")?, GATE.write());
    for _ in 0..CROWD {
        start(at(160), || {
            drop(GATE.read());
            spin_while(|| true)
        });
    }
    server.receive()?;
    server.reply(&())?;
    drop(closed);
    server.serve(|(), _| ())
}

/// Waking a throttled thread takes time too, and a crowd must not get more than its share that way.
fn beside_a_crowd() -> Result<()> {
    // Work that is done shows the time lost to interrupts too, which the thread's CPU time does not.
    let rounds_of_work = || {
        let (end, mut rounds) = (Instant::now() + 50 * MS, 0u64);
        while Instant::now() < end {
            (0..500).for_each(|step| _ = black_box(step));
            rounds += 1;
        }
        rounds
    };
    let (supervisor, alone) = (Supervisor::open()?, rounds_of_work());
    supervisor.start("crowd")?;
    Client::<(), ()>::open("crowd")?.call(&())?;
    let (_, crowd) = find_process("crowd");
    let spinners = || {
        let threads = system::threads().expect("inspect is granted").into_iter();
        threads.filter(|thread| thread.process == crowd.id && thread.priority.get() == 160)
    };
    wait_until(|| spinners().all(|spinner| spinner.state != ThreadState::Blocked));
    let kept = 100 * rounds_of_work() / alone;
    println!("beside {} spinners with a tenth of the time, {kept}% is left", spinners().count());
    supervisor.stop("crowd")
}

/// Of three threads that share a budget, the lowest has a CPU to itself. It must run when the second
/// waits behind the first, and when both wait behind the caller.
fn beside_sharers() -> Result<()> {
    let supervisor = Supervisor::open()?;
    let sharer = |priority| {
        let threads = system::threads().expect("inspect is granted");
        threads.into_iter().find(|thread| thread.priority.get() == priority)
    };
    let is_throttled =
        |priority| sharer(priority).is_some_and(|thread| thread.state == ThreadState::Throttled);
    let time_of = |priority| sharer(priority).expect("it never ends").cpu_time;
    let mut gained = Duration::ZERO;
    for _ in 0..10 {
        supervisor.start("sharers")?;
        wait_until(|| sharer(150).is_some_and(|thread| thread.cpu_time > 3 * MS));
        wait_until(|| is_throttled(160) && is_throttled(150));
        let (higher, lower) = (time_of(160), time_of(150));
        spin_while(|| time_of(150) < lower + 3 * MS);
        gained += time_of(160) - higher;
        supervisor.stop("sharers")?;
    }
    println!("the lower thread ran on 10 times, while the higher got {gained:?}");
    Ok(())
}
