//! A wait ends neither before its deadline, nor long after it.

use pawl::ipc::{Client, Notification, Server};
use pawl::prelude::*;
use pawl::sync::{Mutex, Semaphore};
use pawl::time::{Duration, Instant};
use pawl::{Result, thread};
use pawl_test_programs::*;

/// The kernel starts to wake a thread ahead of its deadline, which must never show.
pub fn never_early() -> Result<()> {
    static HELD: Mutex<()> = Mutex::new(());
    let (silence, empty) = (Notification::new()?, Semaphore::new(0));
    let (unserved, slow) = (Server::<(), ()>::new()?, Server::<(), ()>::new()?);
    let (queued, received) = (unserved.client()?, slow.client()?);
    static GIVEN_UP: Semaphore = Semaphore::new(0);
    start_blocked(at(200), move || {
        let _held = HELD.lock();
        while slow.receive().is_ok() {
            GIVEN_UP.acquire();
        }
    });
    let call = |client: &Client<(), ()>, time| client.call_timeout(&(), time).is_err();
    let waits: [(&str, &dyn Fn(Duration) -> bool); 7] = [
        ("sleep", &|time| (thread::sleep(time), true).1),
        ("notification", &|time| silence.wait_timeout(time).is_err()),
        ("semaphore", &|time| empty.acquire_timeout(time).is_err()),
        ("mutex", &|time| HELD.lock_timeout(time).is_err()),
        ("receive", &|time| unserved.receive_timeout(time).is_err()),
        ("queued call", &|time| call(&queued, time)),
        ("received call", &|time| call(&received, time)),
    ];
    for (name, times_out) in waits {
        let mut early = 0;
        for time in (2_000..8_000).step_by(20).map(Duration::from_nanos) {
            let began = Instant::now();
            early += usize::from(!times_out(time) || began.elapsed() < time);
            if name == "received call" {
                GIVEN_UP.release();
            }
        }
        println!("{name}: {early} early");
    }
    Ok(())
}

/// A client of a server that waits for one call, and answers it after `delay`.
fn slow_server(delay: Duration) -> Result<Client<(), ()>> {
    let server = Server::<(), ()>::new()?;
    let client = server.client()?;
    start_blocked(at(200), move || {
        _ = server.receive();
        thread::sleep(delay);
        _ = server.reply(&());
    });
    Ok(client)
}

/// A timeout may expire at any point of its call, also while another timed call is under way.
pub fn never_lost() -> Result<()> {
    let mut lost = 0;
    for timeout in (1..4_000).step_by(100).map(Duration::from_nanos) {
        let (other, client) = (slow_server(MS)?, slow_server(MS)?);
        let neighbour = start_blocked(at(160), move || other.call_timeout(&(), 100 * MS));
        let began = Instant::now();
        _ = client.call_timeout(&(), timeout);
        lost += usize::from(began.elapsed() > 100 * US);
        neighbour.join()?;
    }
    println!("{lost} timeouts were lost");
    Ok(())
}

/// Until an endpoint has a server, its callers boost every thread of the process. Taking that boost
/// back is no work of a higher thread.
pub fn taking_a_lower_call() -> Result<()> {
    for _ in 0..100 {
        start(at(10).stack_size(4096), || thread::sleep(Duration::MAX));
    }
    let server = Server::<(), ()>::new()?;
    let client = server.client()?;
    start(at(20), move || client.call(&()));
    thread::sleep(10 * MS);
    let began = Instant::now();
    server.receive()?;
    println!("the first receive took {} us", began.elapsed().as_micros());
    Ok(())
}
