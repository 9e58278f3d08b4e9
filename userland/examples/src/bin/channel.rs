//! A `sampler` streams readings to a `meter`, whose one thread waits for them, for a signal to stop
//! and for the time of its next report.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use pawl::ipc::{Notification, Receiver, Sender};
use pawl::time::{Duration, Instant, Periodic};
use pawl::{Result, Rights, println, process, thread};

pawl::main!(main);

pawl::wire! {
    struct Sample {
        number: u32,
        level: i16,
    }
}

/// The bits of the meter's notification.
const SAMPLES: u64 = 1;
const STOP: u64 = 2;

const REPORT_EVERY: Duration = Duration::from_millis(130);

fn sample() -> Result<()> {
    let (mut samples, mut clock) = (Sender::open("samples")?, Periodic::from_system()?);
    for number in 1..=25 {
        clock.wait();
        samples.send(&Sample { number, level: (number * 37 % 100) as i16 })?;
    }
    Ok(())
}

fn measure() -> Result<()> {
    let (mut samples, wakeup) = (Receiver::<Sample>::open("samples")?, Notification::new()?);
    samples.bind(&wakeup, SAMPLES)?;
    let stopper = wakeup.duplicate(Rights::WRITE)?;
    thread::spawn(move || {
        thread::sleep(REPORT_EVERY * 5 / 2);
        stopper.signal(STOP)
    });

    let (mut deadline, mut latest) = (Instant::now(), 0);
    loop {
        deadline += REPORT_EVERY;
        let mut peak = 0;
        // Set bits win over a deadline, so the clock is read too: samples may never stop coming.
        while Instant::now() < deadline
            && let Ok(bits) = wakeup.wait_until(deadline)
        {
            if bits & STOP != 0 {
                println!("meter: stopped");
                return Ok(());
            }
            if let Some(sample) = samples.try_receive()? {
                (latest, peak) = (sample.number, peak.max(sample.level));
                // There may be more. The channel signals only once it has been found empty.
                wakeup.signal(SAMPLES)?;
            }
        }
        println!("meter: peak {peak} up to sample {latest}");
    }
}

fn main() -> Result<()> {
    if process::info().name() == "sampler" { sample() } else { measure() }
}
