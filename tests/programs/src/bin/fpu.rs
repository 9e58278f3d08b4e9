//! Eight threads compute under preemption and migration, and must get what each gets alone.

#![no_std]
#![no_main]

use core::array;
use core::hint::black_box;

use pawl::prelude::*;
use pawl::sync::atomic::AtomicBool;
use pawl::sync::atomic::Ordering::SeqCst;
use pawl::time::Duration;
use pawl::{CpuSet, thread};
use pawl_test_programs::arch::fpu::{self, State};
use pawl_test_programs::{MS, at, cpu, power_off, start};

pawl::main!(main);

const THREADS: usize = 8;
const ROUNDS: u64 = 2000;
/// How often each thread must have been moved, and have checked its results.
const MOVES: usize = 100;
const CHECKS: u32 = 5;

static MOVED_ENOUGH: AtomicBool = AtomicBool::new(false);

/// Each unit's result, and that of compiled code. Every thread has its own numbers and rounding.
fn compute(thread: usize) -> (Vec<State>, f64) {
    let seed = |register, lane| (thread * 128 + register * 8 + lane + 1) as f32 / 7.0;
    let run = |(_, unit): &fpu::Unit| {
        let mut state = array::from_fn(|register| array::from_fn(|lane| seed(register, lane)));
        unit(&mut state, thread as u32 % 4, ROUNDS);
        state
    };
    let series = (1..=ROUNDS).map(|term| black_box(thread as f64 + 1.0) / (term * term) as f64);
    (fpu::units().iter().map(run).collect(), series.sum())
}

fn main() {
    let names: Vec<_> = fpu::units().iter().map(|(name, _)| *name).collect();
    println!("fpu: units {}", names.join(" "));
    println!("fpu: series {:.6}, remainder {}", compute(0).1, black_box(7.5f64) % 2.0);

    let alone: [_; THREADS] = array::from_fn(compute);
    let workers: Vec<_> = (alone.into_iter().enumerate())
        .map(|(number, expected)| {
            start(at(10).round_robin(Duration::from_micros(100)), move || {
                assert!(fpu::has_default_modes(), "a new thread got another's modes");
                let (mut checks, mut wrong) = (0, 0);
                while checks < CHECKS || !MOVED_ENOUGH.load(SeqCst) {
                    wrong += u32::from(compute(number) != expected);
                    checks += 1;
                }
                wrong
            })
        })
        .collect();

    let mut visited = [CpuSet::EMPTY; THREADS];
    for step in 0..MOVES {
        for (number, worker) in workers.iter().enumerate() {
            let info = worker.thread().info().expect("the worker lives");
            visited[number] = visited[number] | CpuSet::only(info.cpu);
            worker.thread().set_affinity(cpu(number + step)).expect("the CPU is online");
        }
        thread::sleep(2 * MS);
    }
    MOVED_ENOUGH.store(true, SeqCst);
    let wrong: u32 = workers.into_iter().map(|worker| worker.join()).sum();
    let everywhere = visited.iter().filter(|&&cpus| cpus == pawl::process::info().cpus).count();
    println!("fpu: {everywhere} threads ran on every cpu, {wrong} wrong results");
    power_off()
}
