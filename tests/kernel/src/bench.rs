//! The in-kernel rows of `cargo xtask bench`.

use alloc::format;
use alloc::vec::Vec;
use core::hint::black_box;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use pawl_kernel::arch::clock::ticks;
use pawl_kernel::base::cmdline;
use pawl_kernel::sync::*;
use pawl_kernel::time;
use pawl_sync::rcu;
use pawl_sync::spin::{Algorithm, Mcs, Queued, TestAndSet, Ticket};

use crate::support::*;

const SAMPLES: usize = 2000;
const WARM_UP: usize = 100;
/// About 4,000 instructions.
const CRITICAL_SECTION: u32 = 1000;

/// Has the `spin` crate wait as the kernel does.
struct Relax;

impl spin::RelaxStrategy for Relax {
    fn relax() {
        pawl_kernel::arch::cpu::relax();
    }
}

fn is_wall() -> bool {
    cmdline::option("wall").is_some()
}

fn is_wanted(name: &str) -> bool {
    name.contains(cmdline::option("bench").unwrap_or_default())
}

fn report(name: &str, mut samples: Vec<u64>) {
    samples.sort_unstable();
    let [min, median, p99, max] =
        [0, 50, 99, 100].map(|percent| samples[(samples.len() - 1) * percent / 100]);
    println!(
        "bench: {name} samples={} min={min} median={median} p99={p99} max={max}",
        samples.len()
    );
}

#[inline(never)]
fn timed(operation: &impl Fn()) -> u64 {
    let start = black_box(ticks());
    operation();
    black_box(ticks()) - start
}

/// The timestamps' own cost is taken off. Where a tick is longer than an instruction under icount, a
/// sample is the mean of a batch, and includes the loop.
fn measure(name: &str, operation: impl Fn()) {
    const BATCH: u64 = 200;
    if is_wanted(name) {
        let overhead = (0..WARM_UP).map(|_| timed(&|| ())).min().unwrap_or(0);
        let batch = || (0..BATCH).for_each(|_| operation());
        let sample = |_| match time::ticks_to_nanos(BATCH) > 2 * BATCH {
            true => time::ticks_to_nanos(timed(&batch)) / BATCH,
            false if is_wall() => time::ticks_to_nanos(timed(&operation).saturating_sub(overhead)),
            false => timed(&operation).saturating_sub(overhead),
        };
        report(name, (0..WARM_UP + SAMPLES).map(sample).skip(WARM_UP).collect());
    }
}

/// The time for each acquisition, when `cpus` CPUs do nothing but take the lock and run `section`.
fn per_acquisition(cpus: usize, with_lock: &(impl Fn() + Sync)) -> u64 {
    let (start, acquisitions) = (time::now() + millis(1), AtomicU64::new(0));
    let end = start + if is_wall() { millis(100) } else { micros(200) };
    scope(|scope| {
        for index in 0..cpus {
            scope.spawn(at(10).on(cpu(index)), || {
                time::sleep_until(start);
                let mine = (0..).map(|_| with_lock()).take_while(|()| time::now() < end).count();
                acquisitions.fetch_add(mine as u64 + 1, SeqCst);
            });
        }
    });
    time::now().since(start).as_nanos() as u64 / acquisitions.load(SeqCst)
}

/// `with_lock` takes a lock, and runs its argument with that held.
fn spinlock_rows(kind: &str, with_lock: impl Fn(fn()) + Sync) {
    measure(&format!("spin.{kind}.uncontended"), || with_lock(|| ()));
    let contended = |name: &str, cpus, section: fn()| {
        if is_wanted(name) && cpus <= pawl_sync::CPUS {
            report(name, (0..9).map(|_| per_acquisition(cpus, &|| with_lock(section))).collect());
        }
    };
    if is_wall() {
        for cpus in [1, 2, 4] {
            contended(&format!("spin.{kind}.throughput.{cpus}cpus"), cpus, || {
                work(CRITICAL_SECTION)
            });
        }
    } else {
        // Under icount the other CPUs run only when this one pauses, so the holder does.
        contended(&format!("spin.{kind}.contended"), 4, pawl_kernel::arch::cpu::relax);
    }
}

fn algorithm_rows<A: Algorithm>(kind: &str) {
    let lock = SpinLock::<(), A>::new(());
    spinlock_rows(kind, |section| (lock.lock(), section()).1);
}

pub fn run() {
    algorithm_rows::<Queued>("queued");
    algorithm_rows::<Ticket>("ticket");
    algorithm_rows::<Mcs>("mcs");
    algorithm_rows::<TestAndSet>("test_and_set");
    let baseline = spin::mutex::SpinMutex::<(), Relax>::new(());
    spinlock_rows("spin_crate", |section| {
        let _preemption = PreemptGuard::enter();
        (baseline.lock(), section()).1
    });

    let (semaphore, rw_semaphore, seqlock) =
        (Semaphore::new(1, Order::Fifo), RwSemaphore::new(()), SeqLock::new([0; 2]));
    measure("semaphore.down_up", || (semaphore.down(), semaphore.up()).1);
    measure("rw_semaphore.read", || drop(rw_semaphore.read()));
    measure("rw_semaphore.write", || drop(rw_semaphore.write()));
    measure("seqlock.read", || _ = black_box(seqlock.read()));
    measure("rcu.read", || drop(rcu::read::<Kernel>()));
    measure("rcu.grace_period", rcu::synchronize::<Kernel>);
}
