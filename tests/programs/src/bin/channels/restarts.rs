//! A stream of numbered messages, whose two ends are killed and restarted at random.
//!
//! Each end notes its progress in a tally that outlives it. A kill between a step and its note makes
//! the producer send one message again, or the consumer miss one. Nothing else may go wrong.

use pawl::ipc::{Receiver, Sender};
use pawl::memory::{Mapping, SharedMemory};
use pawl::prelude::*;
use pawl::services::supervisor::Supervisor;
use pawl::sync::atomic::AtomicU64;
use pawl::sync::atomic::Ordering::SeqCst;
use pawl::{Result, process, thread};
use pawl_test_programs::*;

/// The words of the tally: the numbers of the next message to send, and of the next to expect.
const SENT: usize = 0;
const RECEIVED: usize = 1;

/// The producer's run, the message's number, and bytes that follow from both.
type Message = (u32, u64, Vec<u8>);

fn bytes(run: u32, number: u64) -> Vec<u8> {
    vec![(number as u8).wrapping_add(run as u8); number as usize * 37 % 200]
}

fn tally() -> Result<Mapping<AtomicU64>> {
    SharedMemory::open("tally")?.map()
}

pub fn produce() -> Result<()> {
    let (mut sender, tally) = (Sender::<Message>::open("stream")?, tally()?);
    let run = process::info().id.expect("the process runs").run();
    loop {
        let number = tally[SENT].load(SeqCst);
        sender.send(&(run, number, bytes(run, number)))?;
        tally[SENT].store(number + 1, SeqCst);
    }
}

pub fn consume() -> Result<()> {
    let (mut receiver, tally) = (Receiver::<Message>::open("stream")?, tally()?);
    let mut last_run = None;
    loop {
        let (run, number, contents) = receiver.receive()?;
        assert_eq!(contents, bytes(run, number));
        let expected = tally[RECEIVED].load(SeqCst);
        let missed = u64::from(last_run.is_none());
        let repeated = u64::from(last_run != Some(run));
        assert!(
            (expected.saturating_sub(repeated)..=expected + missed).contains(&number),
            "message {number} came in place of {expected}"
        );
        tally[RECEIVED].store(number + 1, SeqCst);
        last_run = Some(run);
    }
}

pub fn run() -> Result<()> {
    let (supervisor, tally) = (Supervisor::open()?, tally()?);
    let (mut random, kills) = (Random(number("seed").unwrap_or(1)), 200);
    let count = |word: usize| tally[word].load(SeqCst);
    // The ring holds three messages, so ten take wake-ups both ways.
    let flows = || {
        let target = count(RECEIVED) + 10;
        wait_until(|| count(RECEIVED) >= target);
    };
    supervisor.start("consumer")?;
    supervisor.start("producer")?;
    for _ in 0..kills {
        flows();
        thread::sleep(random.micros(50));
        supervisor.restart(if random.one_in(2) { "producer" } else { "consumer" })?;
    }
    flows();
    println!("the stream flowed after each of {kills} kills");

    // What is sent while the consumer is away waits for it, even without a producer.
    supervisor.stop("consumer")?;
    wait_until(|| count(SENT) >= count(RECEIVED) + 3);
    supervisor.stop("producer")?;
    supervisor.start("consumer")?;
    wait_until(|| count(RECEIVED) >= count(SENT));
    println!("the backlog outlived both ends");
    Ok(())
}
