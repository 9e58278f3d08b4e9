//! A thread in each kind of wait, for `ps` to show.

use core::hint::black_box;

use pawl::ipc::{Client, Notification, Server};
use pawl::prelude::*;
use pawl::sync::{Condvar, Mutex, Queue, RwLock, Semaphore};
use pawl::time::Duration;
use pawl::{Result, thread};
use pawl_test_programs::*;

const LONG: Duration = Duration::from_secs(3600);

/// Takes one call, and never answers it.
pub fn holder() -> Result<()> {
    let idle = Server::<(), ()>::open("idle")?;
    start_blocked(at(50).name("idle"), move || idle.receive().map(drop));
    let server = Server::<(), ()>::open("slow")?;
    server.receive()?;
    thread::sleep(LONG);
    Ok(())
}

pub fn waiter() -> Result<()> {
    let (mutex, lock) = (leak(Mutex::new(())), leak(RwLock::new(())));
    let _guards = (mutex.lock(), lock.write());
    let named = |name| at(50).name(name);
    let client = leak(Client::<(), ()>::open("slow")?);
    start_blocked(named("first"), || client.call(&()));
    start_blocked(named("second"), || client.call_timeout(&(), LONG));
    start_blocked(named("locker"), || drop(mutex.lock()));
    start_blocked(named("reader"), || drop(lock.read()));
    start_blocked(named("acquirer"), || Semaphore::new(0).acquire());
    start_blocked(named("awaiter"), || drop(Condvar::new().wait(Mutex::new(()).lock())));
    start_blocked(named("receiver"), || Queue::<u8, 1>::new().receive());
    start_blocked(named("listener"), || Notification::new()?.wait());
    let deep = start_blocked(at(50).stack_size(40 << 10), || {
        dig();
        thread::sleep(LONG);
    });
    // On one CPU, this runs only once the join has begun.
    start(at(2), || println!("all wait"));
    deep.join();
    Ok(())
}

/// Uses a little more than 20 KiB of stack, and gives it back.
#[inline(never)]
fn dig() {
    black_box(&mut [1u8; 20 << 10]);
}
