//! The rows that time calls between address spaces.

use core::convert::Infallible;
use core::hint::black_box;

use pawl::device::bus;
use pawl::ipc::{Client, Notification, Server, Wire};
use pawl::prelude::*;
use pawl::time::Instant;
use pawl::{CpuSet, Delivery, Result, process, thread};
use pawl_test_programs::*;

use crate::PRIORITY;
use crate::measure::{self, Bench, time};

/// Serves the service that has the process's name, on the CPU with which that name ends.
pub fn echo<Message: Wire>() -> Result<Infallible> {
    let me = process::info();
    thread::current().set_affinity(cpu(me.name().ends_with('1').into()))?;
    Server::open(me.name())?.serve(|message: Message, _| message)
}

pub fn open<const WORDS: usize>(service: &str) -> Client<[u64; WORDS], [u64; WORDS]> {
    Client::open(service).expect("the service is granted")
}

pub fn round_trip<const WORDS: usize>(service: &str) -> Vec<u64> {
    let echo = open::<WORDS>(service);
    let sent = black_box(core::array::from_fn(|position| position as u64 + 1));
    let mut words = sent;
    let samples = time(|| words = echo.call(&words).expect("the server answers"));
    assert_eq!(words, sent);
    samples
}

/// Each call goes to another server than the one before.
pub fn alternating() -> Vec<u64> {
    let servers = ["echo-0", "second-echo-0"].map(open::<4>);
    let (mut words, mut turn) = (black_box([1, 2, 3, 4]), 0);
    time(|| {
        turn ^= 1;
        words = servers[turn].call(&words).expect("the server answers");
    })
}

pub fn with_timeout() -> Vec<u64> {
    let (echo, mut words) = (open::<4>("echo-0"), black_box([1, 2, 3, 4]));
    // By the host's clock, a virtual CPU may stand still for long.
    let timeout = if number("wall") == Some(1) { 1000 * MS } else { MS };
    time(|| words = echo.call_timeout(&words, timeout).expect("the server answers in time"))
}

pub fn with_budget(service: &'static str) -> Vec<u64> {
    start(budgeted(PRIORITY), || round_trip::<4>(service)).join()
}

/// A thread on CPU 0, with a budget that lasts for a whole row.
pub fn budgeted(priority: u8) -> thread::Builder {
    at(priority).affinity(cpu(0)).budget(20 * MS, 100 * MS)
}

/// While a line has a lowest-priority route, the kernel must follow each CPU's priority.
pub fn with_lowest_route(service: &str) -> Vec<u64> {
    // The line of an empty slot, which nothing raises.
    let line = bus::interrupt(9, 0, 0, Delivery::Lowest, CpuSet::EMPTY).expect("the slot is wired");
    let bell = Notification::new().expect("memory is free");
    line.bind(&bell, 1).expect("the line is free");
    round_trip::<4>(service)
}

/// The time includes allocating the reply's vector, and the request's in the server.
pub fn with_bytes(length: usize) -> Vec<u64> {
    let echo = Client::<Vec<u8>, Vec<u8>>::open("bytes-echo-0").expect("the service is granted");
    let sent = Vec::from_iter((0..length).map(|position| position as u8));
    assert_eq!(echo.call(&sent).as_ref(), Ok(&sent));
    time(|| echo.call(&sent).expect("the server answers"))
}

/// From now on the calling thread has floating-point state, which each switch must keep.
pub fn use_float() {
    black_box(black_box(0.5f64) + 0.25);
}

/// The calls per second of one pair of client and server, and of two pairs on two CPUs.
pub fn pairs(bench: &Bench) {
    if !["ipc.pairs.1", "ipc.pairs.2"].iter().any(|row| bench.wants(row)) {
        return;
    }
    // The rounds alternate, so that both rows see the same host.
    let rounds = [(); 9].map(|()| [1, 2].map(throughput));
    for pairs in [1, 2] {
        let mut samples = rounds.map(|round| round[pairs - 1]);
        measure::report(&format!("ipc.pairs.{pairs}"), &mut samples, " unit=calls/s");
    }
}

fn throughput(pairs: usize) -> u64 {
    const BATCH: u64 = 100;
    let (began, length) = (Instant::now() + 10 * MS, 100 * MS);
    let clients: Vec<_> = (0..pairs)
        .map(|number| {
            let echo = open::<4>(&format!("echo-{number}"));
            start(at(PRIORITY).affinity(cpu(number)), move || {
                thread::sleep_until(began);
                let mut calls = 0;
                while began.elapsed() < length {
                    (0..BATCH).for_each(|_| _ = echo.call(&[0; 4]).expect("the server answers"));
                    calls += BATCH;
                }
                calls * 1_000_000 / began.elapsed().as_micros() as u64
            })
        })
        .collect();
    clients.into_iter().map(|client| client.join()).sum()
}
