//! A peer that overwrites two channels and rings their doorbells without end, and then behaves.

use pawl::ipc::{Receiver, Sender};
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::services::supervisor::Supervisor;
use pawl::sync::atomic::AtomicU64;
use pawl::sync::atomic::Ordering::SeqCst;
use pawl::sys::abi::GrantKind;
use pawl::sys::abi::syscall::Call;
use pawl::time::{Duration, Instant};
use pawl::{Error, Result, process, thread};
use pawl_test_programs::*;

type Message = (bool, char, String);

const TIMEOUT: Duration = Duration::from_micros(50);
/// The scribbler's runs.
const OVERWRITES: u32 = 1;
const RINGS: u32 = 2;

pub fn scribble() -> Result<()> {
    let run = process::info().id.expect("the process runs").run();
    if run > RINGS {
        return echo();
    }
    let doorbell = |name: &str, side| {
        let grant = [GrantKind::Region as u64, address(name), name.len() as u64];
        // SAFETY: both calls only make a handle.
        unsafe { raw(Call::DoorbellOpen, [raw(Call::Grant, grant)?[0], side]) }
    };
    let doorbells = [doorbell("inward", 0)?, doorbell("outward", 1)?];
    let map = |name| SharedMemory::open(name)?.map::<AtomicU64>();
    let (regions, mut random) = ([map("inward")?, map("outward")?], Random(7));
    loop {
        if run == OVERWRITES {
            let words = random.pick(&regions);
            let place = random.magnitude(words.len() as u64) as usize;
            let values = [random.word(), random.below(3), random.below(2000), u64::MAX];
            words[place].store(*random.pick(&values), SeqCst);
        }
        // SAFETY: it changes no memory.
        unsafe { raw(Call::DoorbellRing, *random.pick(&doorbells)) }?;
        // Under icount this gives the other CPU its turn.
        arch::relax();
    }
}

fn echo() -> Result<()> {
    let (mut sender, mut receiver) =
        (Sender::open("inward")?, Receiver::<Message>::open("outward")?);
    loop {
        if let Ok(message) = receiver.receive() {
            sender.send(&message)?;
        }
    }
}

pub fn run() -> Result<()> {
    let supervisor = Supervisor::open()?;
    let (mut sender, mut receiver) =
        (Sender::open("outward")?, Receiver::<Message>::open("inward")?);
    let message = |number: u32| (true, 'é', format!("message {number}"));
    for (phase, rounds) in [("overwritten", 3000), ("rung", 100)] {
        supervisor.restart("scribbler")?;
        let (mut slowest, mut damaged, mut timeouts) = (Duration::ZERO, 0, 0);
        let mut timed = |operation: &mut dyn FnMut() -> Result<()>| {
            let began = Instant::now();
            match operation() {
                Ok(()) => {}
                Err(Error::InvalidArgument) => damaged += 1,
                Err(Error::TimedOut) => timeouts += 1,
                Err(error) => panic!("{error}"),
            }
            slowest = slowest.max(began.elapsed());
        };
        for _ in 0..rounds {
            timed(&mut || receiver.receive_timeout(TIMEOUT).map(drop));
            timed(&mut || sender.send_timeout(&message(0), TIMEOUT));
        }
        let slowest = slowest.as_micros();
        println!("{phase}: {damaged} damaged, {timeouts} timeouts, the slowest took {slowest} us");
    }

    supervisor.restart("scribbler")?;
    // What the scribbler left in both rings comes back first.
    sender.send(&message(1))?;
    while receiver.receive() != Ok(message(1)) {}
    for number in 2..100 {
        sender.send(&message(number))?;
        assert_eq!(receiver.receive()?, message(number));
    }
    thread::sleep(MS);
    println!("afterwards: 98 echoes, then {:?}", receiver.try_receive());
    Ok(())
}
