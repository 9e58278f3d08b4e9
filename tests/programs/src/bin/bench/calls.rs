//! The rows that time calls between address spaces.

use core::convert::Infallible;
use core::hint::black_box;

use pawl::ipc::{Client, Server};
use pawl::prelude::*;
use pawl::time::Instant;
use pawl::{Result, process, thread};
use pawl_test_programs::*;

use crate::PRIORITY;
use crate::measure::{self, Bench, time};

/// Serves the service that has the process's name, on the CPU with which that name ends.
pub fn echo<const WORDS: usize>() -> Result<Infallible> {
    let me = process::info();
    thread::current().set_affinity(cpu(me.name().ends_with('1').into()))?;
    Server::open(me.name())?.serve(|words: [u64; WORDS], _| words)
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
