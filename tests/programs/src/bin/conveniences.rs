//! Scoped threads, timed joins and locks, guards that print, and a flush.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use pawl::prelude::*;
use pawl::services::console::Output;
use pawl::sync::atomic::{AtomicU32, Ordering::SeqCst};
use pawl::sync::{Mutex, RwLock, Semaphore};
use pawl::time::{Duration, Instant};
use pawl::{Result, process, system, thread};
use pawl_test_programs::*;

pawl::main!(main);

const LONG: Duration = Duration::from_secs(3600);

fn main() -> Result<()> {
    scopes();
    joins();
    locks();
    // The console shows a client's text ahead of most of the lines that wait.
    (1..=200).for_each(|number| println!("line {number}"));
    print!("unfinished");
    process::flush();
    Output::open()?.write(b"after the flush\n")?;
    power_off()
}

/// Counts, late, when it is dropped.
struct Late<'a>(&'a AtomicU32);

impl Drop for Late<'_> {
    fn drop(&mut self) {
        thread::sleep(2 * MS);
        self.0.fetch_add(1, SeqCst);
    }
}

fn scopes() {
    let (mut cells, dropped) = ([0; 4], AtomicU32::new(0));
    let (joined, refused) = thread::scope(|scope| {
        for (number, cell) in cells.iter_mut().enumerate() {
            scope.spawn(move || {
                thread::sleep(MS);
                // This starts after the scope has begun to wait.
                scope.spawn(move || {
                    thread::sleep(MS);
                    *cell = number + 1;
                });
            });
        }
        scope.spawn(|| {
            thread::sleep(5 * MS);
            Late(&dropped)
        });
        let refused = at(0).spawn_scoped(scope, || ()).err();
        (scope.spawn(|| 7).join(), refused)
    });
    println!("scope: {cells:?}, joined {joined}, refused {refused:?}, dropped {dropped:?}");

    let (count, before) = (AtomicU32::new(0), process::info().memory_used);
    thread::scope(|scope| {
        for priority in [10, 250].repeat(150) {
            at(priority).spawn_scoped(scope, || count.fetch_add(1, SeqCst)).expect("it starts");
        }
    });
    let count = count.into_inner();
    wait_until(|| {
        system::memory();
        process::info().memory_used < before + (256 << 10)
    });
    println!("scope: {count} threads ran, and were freed");
}

fn timed<T>(operation: impl FnOnce() -> T) -> (T, u128) {
    let began = Instant::now();
    (operation(), began.elapsed().as_millis())
}

fn joins() {
    static GO: Semaphore = Semaphore::new(0);
    let handle = start(at(10), || {
        GO.acquire();
        5
    });
    let (outcome, waited) = timed(|| handle.join_timeout(20 * MS));
    let handle = outcome.expect_err("the thread waits");
    GO.release();
    let result = handle.join_timeout(LONG).ok();
    let finished = start(at(10), || 6);
    wait_until(|| finished.is_finished());
    let at_once = finished.join_timeout(Duration::ZERO).ok();
    println!("join: gave up after {waited} ms, then {result:?}, finished {at_once:?}");
}

fn locks() {
    let lock = RwLock::new(1);
    thread::scope(|scope| {
        let reader = lock.read();
        let writer = scope.spawn(|| timed(|| lock.write_timeout(30 * MS).err()));
        wait_until_blocked(writer.thread());
        let brief = timed(|| lock.read_timeout(10 * MS).err());
        // It waits behind the writer, and no longer than that does.
        let patient = lock.read_timeout(LONG);
        println!("rwlock: writer {:?}, reader {brief:?}, then {patient:?}", writer.join());

        let writer = scope.spawn(|| lock.write_timeout(LONG).map(|mut number| *number += 1));
        wait_until_blocked(writer.thread());
        drop((reader, patient));
        let outcome = writer.join();
        let held = lock.write();
        println!("rwlock: {outcome:?} gave {held}, twice {:?}", lock.write_timeout(LONG).err());
    });
    let text = Mutex::new("ab");
    println!("guards: {:>3} {:03}", text.lock(), lock.read());
    println!("guards: {:?}", text.lock());
}
