//! The heaviest work that a process can ask of the kernel, for the latency probe to watch.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use core::hint::black_box;

use pawl::ipc::{Client, Notification, Server};
use pawl::prelude::*;
use pawl::services::supervisor::Supervisor;
use pawl::sync::{Condvar, Mutex};
use pawl::thread::{self, JoinHandle};
use pawl::time::Duration;
use pawl::{Result, process, system};
use pawl_test_programs::*;

pawl::main!(main);

const CROWD: usize = 1000;

fn main() -> Result<()> {
    if role() == "giant" {
        return giant();
    }
    let held = Client::<(), u64>::open("giant")?.call(&())?;
    Supervisor::open()?.stop("giant")?;
    println!("latency: tore down a process of {} MiB", held >> 20);

    static OPEN: Mutex<bool> = Mutex::new(false);
    static OPENED: Condvar = Condvar::new();
    let waiters = crowd(|| drop(OPENED.wait_while(OPEN.lock(), |open| !*open)));
    *OPEN.lock() = true;
    OPENED.notify_all();
    println!("latency: woke {} threads at once", waiters.into_iter().map(JoinHandle::join).count());

    // Each exit ends in an RCU callback.
    (0..5 * CROWD).for_each(|_| drop(start(at(120).stack_size(4096), || ())));
    println!("latency: ended {} threads in a flood", 5 * CROWD);
    system::memory();
    power_off()
}

/// Starts many threads at several priorities, and waits until they all are blocked.
fn crowd(work: fn()) -> Vec<JoinHandle<()>> {
    let spawn = |number| start(at(10 + (number % 50) as u8).stack_size(4096), work);
    let threads: Vec<_> = (0..CROWD).map(spawn).collect();
    threads.iter().for_each(|thread| wait_until_blocked(thread.thread()));
    threads
}

fn giant() -> Result<()> {
    let _memory = black_box(Vec::<u8>::with_capacity(64 << 20));
    let _handles = (0..2000).map(|_| Notification::new()).collect::<Result<Vec<_>>>()?;
    let _sleepers = crowd(|| thread::sleep(Duration::from_secs(3600)));
    match Server::open("giant")?.serve(|(), _| process::info().memory_used)? {}
}
