//! A 1 kHz control loop that steers a simulated motor, while busy threads fill every CPU. It reports
//! how late its rounds began.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use core::hint;

use pawl::time::{Duration, Periodic};
use pawl::{CpuSet, Priority, println, process, thread};

pawl::main!(main);

const ROUNDS: usize = 500;
const TARGET_SPEED: f64 = 100.0;

#[derive(Default)]
struct Motor {
    speed: f64,
    accumulated_error: f64,
}

impl Motor {
    /// One step of a proportional-integral controller, and of the motor's answer to it.
    fn step(&mut self, seconds: f64) {
        let error = TARGET_SPEED - self.speed;
        self.accumulated_error += error * seconds;
        let drive = 2.0 * error + 100.0 * self.accumulated_error;
        self.speed += (drive - self.speed) * seconds / 0.02;
    }
}

fn main() -> pawl::Result<()> {
    let mut lateness = [Duration::ZERO; ROUNDS];
    let mut missed = 0;
    let mut motor = Motor::default();

    for cpu in process::info().cpus.iter() {
        let load = thread::Builder::new().name("load").priority(Priority::new(10));
        load.affinity(CpuSet::only(cpu)).spawn::<_, ()>(|| {
            loop {
                (0..1000).for_each(|work| _ = hint::black_box(work));
                // Under icount, this is what gives the other CPUs their turn.
                hint::spin_loop();
            }
        })?;
    }

    let mut clock = Periodic::from_system()?;
    for late in &mut lateness {
        let tick = clock.wait();
        *late = tick.release.elapsed();
        missed += tick.missed;
        motor.step(clock.period().as_secs_f64());
    }

    lateness.sort_unstable();
    let [least, median, most] = [0, ROUNDS / 2, ROUNDS - 1].map(|rank| lateness[rank].as_nanos());
    println!("control: {ROUNDS} rounds, {missed} missed, speed {:.2}", motor.speed);
    println!("control: lateness min {least} median {median} max {most} ns");
    println!("control: jitter {} ns", most - least);
    Ok(())
}
