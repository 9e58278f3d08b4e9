//! Mixes every primitive with timeouts, interrupts, migration and the coming and going of threads, for
//! `seconds=N` with `seed=N`. A breach of an invariant panics.

mod operations;

use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use operations::{OPERATIONS, World};
use pawl_kernel::base::cmdline;
use pawl_kernel::sched::{self, Spec};
use pawl_kernel::sync::IrqGuard;
use pawl_kernel::time;

use crate::support::*;

/// How long the workers may all be stuck. It is guest time, which a busy host stretches.
const PATIENCE: Duration = Duration::from_secs(30);

static WORLD: World = World::new();

pub fn run() {
    let (seconds, seed) =
        (cmdline::number("seconds").unwrap_or(1), cmdline::number("seed").unwrap_or(0u64));
    if cmdline::option("replay").is_some() {
        sched::spawn(at(1).on(cpu(0)), || never_idle()).expect("there is room for a thread");
    }
    let (before, end) = (free_memory(), time::now() + Duration::from_secs(seconds));
    let counts = [const { AtomicU64::new(0) }; OPERATIONS.len()];
    let total = || counts.iter().map(|count| count.load(SeqCst)).sum::<u64>();
    let work = |worker: u64| {
        let mut random = Random(seed.wrapping_mul(1000).wrapping_add(worker));
        while time::now() < end {
            let chosen = random.below(OPERATIONS.len() as u64) as usize;
            OPERATIONS[chosen].1(&WORLD, &mut random);
            counts[chosen].fetch_add(1, SeqCst);
        }
    };
    under_interrupts(
        micros(400),
        || WORLD.interrupt(),
        || {
            scope(|scope| {
                let spec =
                    |worker| Spec { quantum: (worker % 2 == 0).then_some(micros(300)), ..at(10) };
                let workers: Vec<_> = (0..2 * cpus() as u64 + 2)
                    .map(|worker| scope.spawn(spec(worker), move || work(worker)))
                    .collect();
                // A worker that has lost a wake-up never ends, and then the counts stop.
                for worker in workers {
                    let mut seen = total();
                    while worker.join(within(PATIENCE)).is_err() {
                        assert!(
                            core::mem::replace(&mut seen, total()) < seen,
                            "no progress: {:?}",
                            worker.info()
                        );
                    }
                }
            });
        },
    );
    on_every_cpu(|| ());
    let interrupts = WORLD.audit();
    assert_eq!(free_memory(), before, "memory was lost");
    for ((name, _), count) in OPERATIONS.iter().zip(&counts) {
        println!("torture: {name} {}", count.load(SeqCst));
    }
    println!(
        "torture: seed {seed}, {} operations and {interrupts} interrupts on {} cpus",
        total(),
        cpus()
    );
    println!("torture: passed");
}

/// When all CPUs idle, QEMU skips guest time from another host thread, and where that cuts into the
/// CPUs' turns differs from run to run.
fn never_idle() -> ! {
    loop {
        work(500);
        pawl_kernel::arch::cpu::relax();
        sched::yield_now(&mut IrqGuard::enter());
    }
}
