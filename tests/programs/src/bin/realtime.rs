//! Priority inheritance, budgets and periodic loops, measured in guest time.

#![no_std]
#![no_main]

use pawl::ipc::{Client, Server};
use pawl::prelude::*;
use pawl::services::supervisor::Supervisor;
use pawl::sync::atomic::AtomicBool;
use pawl::sync::atomic::Ordering::SeqCst;
use pawl::sync::{Mutex, Semaphore};
use pawl::thread::{self, JoinHandle};
use pawl::time::{Duration, Instant, Periodic};
use pawl::{Result, process, system};
use pawl_test_programs::*;

pawl::main!(main);

/// How long the middle-priority threads keep every CPU busy, unless they are called off.
const HOG_TIME: Duration = Duration::from_millis(100);

fn main() -> Result<()> {
    match role().as_str() {
        "inheritance" => {
            through_servers()?;
            through_locks();
        }
        "budgets" => {
            periodic()?;
            budgets()?;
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
