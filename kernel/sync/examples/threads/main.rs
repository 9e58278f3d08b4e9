//! pawl-sync outside a kernel: a device's interrupt, a tasklet and three threads, on std threads.
//!
//! `platform.rs` is the whole port. Run it with `cargo run -p pawl-sync --example threads`.

#[cfg(not(loom))]
#[allow(dead_code, reason = "the tests use the rest")]
mod platform;

#[cfg(not(loom))]
mod pipeline {
    use std::collections::VecDeque;

    use pawl_sync::{Mutex, Order, Semaphore, SpinLock, Tasklet};

    use crate::platform::Threads;

    const WORKERS: [usize; 3] = [1, 2, 5];
    const SAMPLES_EACH: u64 = 100;

    /// Shared with the interrupt handler.
    static RAW: SpinLock<Threads, VecDeque<u64>> = SpinLock::new(VecDeque::new());
    /// Shared between the tasklet and threads.
    static SQUARES: SpinLock<Threads, VecDeque<u64>> = SpinLock::new(VecDeque::new());
    static READY: Semaphore<Threads> = Semaphore::new(0, Order::Priority);
    /// Shared between threads only.
    static TOTAL: Mutex<Threads, u64> = Mutex::new(0);

    static SQUARE: Tasklet<Threads> = Tasklet::new(|| {
        let samples = std::mem::take(&mut *RAW.lock_irq());
        for sample in samples {
            SQUARES.lock().push_back(sample * sample);
            READY.up();
        }
    });

    fn work() {
        for _ in 0..SAMPLES_EACH {
            READY.down();
            let square = SQUARES.lock_bh().pop_front().expect("a unit stands for a square");
            *TOTAL.lock() += square;
        }
    }

    /// Adds up the squares of 1 to 300.
    pub fn run() -> u64 {
        let workers = WORKERS.map(|cpu| Threads::spawn(cpu, 10, work));
        for sample in 1..=SAMPLES_EACH * WORKERS.len() as u64 {
            Threads::interrupt(|| {
                RAW.lock().push_back(sample);
                SQUARE.schedule();
            });
        }
        workers.into_iter().for_each(|worker| worker.join());
        *TOTAL.lock()
    }

    #[test]
    fn every_sample_arrives_once() {
        assert_eq!(run(), 300 * 301 * 601 / 6);
    }
}

fn main() {
    // Under loom the crate's constructors are not `const`, and work only inside a model.
    #[cfg(not(loom))]
    println!("the squares of 1 to 300 add up to {}", pipeline::run());
}
