//! Cycles of calls, joins and mutexes, and waits that only look like them.

use pawl::ipc::{Client, Server};
use pawl::prelude::*;
use pawl::sync::atomic::AtomicUsize;
use pawl::sync::atomic::Ordering::SeqCst;
use pawl::sync::{Mutex, Semaphore};
use pawl::thread::{self, Builder};
use pawl::time::Duration;
use pawl::{Error, Result};
use pawl_test_programs::*;

type Local = (&'static Server<(), ()>, &'static Client<(), ()>);

const PATIENCE: Duration = Duration::from_millis(200);

pub fn play(role: &str) -> Result<()> {
    match role {
        // Each calls the other before it has ever received.
        "chicken" => Client::<(), ()>::open("egg")?.call(&()),
        "egg" => Client::<(), ()>::open("chicken")?.call(&()),
        "ping" => relay("ping", "pong", Duration::MAX),
        "pong" => relay("pong", "ping", PATIENCE),
        "racer" => race(),
        "crowd" => crowd(),
        _ => direct(),
    }
}

/// Answers each call with what came of a call to `next`.
fn relay(own: &str, next: &str, timeout: Duration) -> Result<()> {
    let next = Client::<(), Result<()>>::open(next)?;
    match Server::open(own)?.serve(|(), _| next.call_timeout(&(), timeout).flatten())? {}
}

fn local() -> Result<Local> {
    let server = leak(Server::new()?);
    Ok((server, leak(server.client()?)))
}

fn named(name: &str) -> Builder {
    at(50).name(name)
}

fn direct() -> Result<()> {
    let ping = Client::<(), Result<()>>::open("ping")?;
    println!("round one: {:?}", ping.call(&())?);
    println!("round two: {:?}", ping.call(&())?);

    // The lock closes this cycle.
    let ((server, client), mutex) = (local()?, leak(Mutex::new(())));
    start_blocked(named("locker"), || server.serve(|(), _| drop(mutex.lock())));
    let guard = mutex.lock();
    println!("with a mutex held: {:?}", client.call_timeout(&(), PATIENCE));
    drop(guard);

    // The call closes this one.
    let (server, client) = local()?;
    let guard = mutex.lock();
    start_blocked(named("early"), || {
        assert_eq!(server.receive_timeout(MS).err(), Some(Error::TimedOut));
        mutex.lock_timeout(Duration::from_secs(3600)).map(drop)
    });
    thread::sleep(50 * MS);
    println!("behind a mutex: {:?}", client.call_timeout(&(), PATIENCE));
    drop(guard);

    // A join closes this one.
    let (server, client) = local()?;
    assert_eq!(server.receive_timeout(MS).err(), Some(Error::TimedOut));
    let child = start_blocked(named("child"), || client.call_timeout(&(), PATIENCE));
    println!("joined: {:?}", child.join());

    // Of two servers one is stuck, and the other only waits for a semaphore.
    let ((server, client), gate) = (local()?, leak(Semaphore::new(0)));
    let guard = mutex.lock();
    start_blocked(named("stuck"), || server.serve(|(), _| drop(mutex.lock())));
    start_blocked(named("innocent"), || client.call(&()));
    start_blocked(named("slow"), || server.serve(|(), _| gate.acquire()));
    start_blocked(named("innocent"), || client.call(&()));
    println!("with a way out: {:?}", client.call_timeout(&(), PATIENCE));
    drop(guard);
    power_off()
}

/// Two threads on two CPUs close a cycle at the same moment, again and again.
fn race() -> Result<()> {
    for round in 0..number("rounds").unwrap_or(1) {
        let (ends, arrived) = ([local()?, local()?], leak(AtomicUsize::new(0)));
        let mutex = leak(Mutex::new(()));
        let threads = [0, 1].map(|side| {
            start(named(["left", "right"][side]).affinity(cpu(side)), move || {
                _ = ends[side].0.receive_timeout(US);
                // In every other round the left thread waits for a mutex, and not in a call.
                let _guard = (round % 2 == 1 && side == 1).then(|| mutex.lock());
                arrived.fetch_add(1, SeqCst);
                while arrived.load(SeqCst) < 2 {
                    arch::relax();
                }
                if round % 2 == 1 && side == 0 {
                    drop(mutex.lock());
                } else {
                    _ = ends[1 - side].1.call(&());
                }
            })
        });
        threads.iter().for_each(|thread| wait_for_rest(thread.thread(), arrived));
        for thread in threads {
            // SAFETY: no later thread uses this round's mutex.
            unsafe { thread.kill() };
        }
    }
    let log = pawl::system::log()?;
    println!("{} deadlocks", log.iter().filter(|line| line.starts_with("pawl: deadlock")).count());
    power_off()
}

/// Calls an endpoint that any thread of the process might serve, while all of them wait for the caller.
/// There are too many for the deadlock check, which must give up after the same work however many they are.
///
/// The call also boosts each of them. That part is measured apart, beside threads that are not stuck and
/// so end the check at once.
fn crowd() -> Result<()> {
    let ((_, client), mutex) = (local()?, leak(Mutex::new(())));
    let call = || {
        let before = cpu_time(thread::current());
        assert_eq!(client.call_timeout(&(), PATIENCE), Err(Error::TimedOut));
        cpu_time(thread::current()) - before
    };
    let [few, many] = [150, 600].map(|count| {
        let (guard, gate) = (mutex.lock(), leak(Semaphore::new(0)));
        let not_stuck = || start_blocked(named("free"), || gate.acquire());
        let oldest = not_stuck();
        let crowd = Vec::from_iter(
            (0..count).map(|_| start_blocked(named("crowd"), || drop(mutex.lock()))),
        );
        let free = [oldest, not_stuck()];
        let boosting = call();
        free.iter().for_each(|_| gate.release());
        free.into_iter().for_each(|thread| thread.join());
        let checking = call() - boosting;
        drop(guard);
        crowd.into_iter().for_each(|thread| thread.join());
        checking
    });
    println!("the check takes {few:?} with 150 stuck threads, and {many:?} with 600");
    assert!(many < few * 3 / 2);
    power_off()
}

fn wait_for_rest(thread: thread::Thread, arrived: &AtomicUsize) {
    wait_until(|| arrived.load(SeqCst) == 2);
    wait_until_blocked(thread);
}
