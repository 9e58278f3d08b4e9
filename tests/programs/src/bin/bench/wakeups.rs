//! The rows that time from an event until another thread runs.

use pawl::device::Interrupt;
use pawl::ipc::{Notification, Server};
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::sync::atomic::Ordering::{Relaxed, SeqCst};
use pawl::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use pawl::sync::{Mutex, Semaphore};
use pawl::thread::{self, Builder, JoinHandle};
use pawl::time::{Duration, Instant};
use pawl::{Delivery, process, system};
use pawl_test_programs::arch::{self, IntervalTimer, timestamp};
use pawl_test_programs::*;

use crate::measure::{self, Bench, collect};
use crate::{PRIORITY, calls};

/// When the woken thread ran, or 0. All threads share one CPU, so no ordering is needed.
static WOKEN_AT: AtomicU64 = AtomicU64::new(0);
static DONE: AtomicBool = AtomicBool::new(false);

/// Samples from the moment that `wake` returns until `wait` has returned in a new thread.
#[inline(always)]
fn wakeup<T>(
    waiter: Builder,
    wait: impl Fn() -> T + Send + 'static,
    wake: impl Fn() -> u64,
) -> Vec<u64> {
    DONE.store(false, SeqCst);
    let waiter = start(waiter.affinity(cpu(0)), move || {
        while !DONE.load(SeqCst) {
            let _held = wait();
            WOKEN_AT.store(timestamp(), Relaxed);
        }
    });
    thread::yield_now();
    let samples = collect(|| {
        WOKEN_AT.store(0, Relaxed);
        let began = wake();
        WOKEN_AT.load(Relaxed).checked_sub(began).expect("the waiter has run")
    });
    DONE.store(true, SeqCst);
    wake();
    waiter.join();
    samples
}

/// Runs `action`, and returns when it began.
#[inline(always)]
fn stamped(action: impl FnOnce()) -> u64 {
    let began = timestamp();
    action();
    began
}

pub fn notify() -> Vec<u64> {
    let bell = leak(Notification::new().expect("memory is free"));
    let signal = || bell.signal(1).expect("it may be signalled");
    wakeup(at(PRIORITY + 1), || bell.wait().expect("it may be awaited"), || stamped(signal))
}

pub fn semaphore() -> Vec<u64> {
    static UNITS: Semaphore = Semaphore::new(0);
    wakeup(at(PRIORITY + 1), || UNITS.acquire(), || stamped(|| UNITS.release()))
}

pub fn yielding() -> Vec<u64> {
    wakeup(at(PRIORITY), thread::yield_now, || stamped(thread::yield_now))
}

pub fn handover() -> Vec<u64> {
    static LOCK: Mutex<()> = Mutex::new(());
    static CONTEND: Semaphore = Semaphore::new(0);
    let wait = || {
        CONTEND.acquire();
        LOCK.lock()
    };
    wakeup(at(PRIORITY + 1), wait, || {
        let guard = LOCK.lock();
        CONTEND.release();
        stamped(|| drop(guard))
    })
}

pub fn interrupt() -> Vec<u64> {
    let (timer, line) = stopped_timer();
    let bell = Notification::new().expect("memory is free");
    line.bind(&bell, 1).expect("the line is free");
    let wait = move || bell.wait().expect("it may be awaited");
    let acknowledge = || _ = arch::IS_TIMER_LEVEL_TRIGGERED.then(|| line.acknowledge());
    wakeup(at(PRIORITY + 1), wait, || provoke_interrupt(&timer, acknowledge))
}

/// The line is level-triggered and has a lowest-priority route. Its driver has a budget, and waits
/// for calls too.
pub fn dearest_interrupt() -> Vec<u64> {
    let (timer, line) = stopped_timer();
    let (bell, server) = (Notification::new().unwrap(), Server::<(), ()>::new().unwrap());
    server.bind(&bell).expect("both are new");
    line.bind(&bell, 1).expect("the line is free");
    system::route(arch::INTERVAL_TIMER_GSI, Delivery::Lowest, process::info().cpus)
        .expect("it may route");
    let wait = move || server.receive().expect("it may be awaited");
    // Only arming the timer lowers its line, so the acknowledgement comes after that.
    let acknowledge = || line.acknowledge().expect("the line is bound");
    wakeup(calls::budgeted(PRIORITY + 1), wait, || provoke_interrupt(&timer, acknowledge))
}

fn stopped_timer() -> (IntervalTimer, Interrupt) {
    let (timer, line) = IntervalTimer::open().expect("the timer is granted");
    // The firmware leaves the timer running.
    timer.arm(|| ()).expect("the timer is granted");
    thread::sleep(MS);
    (timer, line)
}

/// A timer chip raises the line, so that the interrupt comes while this thread runs in ring 3.
/// Returns the last timestamp before it. That is up to one round of the loop old, which the row
/// includes.
#[inline(always)]
fn provoke_interrupt(timer: &IntervalTimer, once_armed: impl FnOnce()) -> u64 {
    WOKEN_AT.store(0, Relaxed);
    let mut last = timer.arm(once_armed).expect("the timer is granted");
    loop {
        let now = timestamp();
        match WOKEN_AT.load(Relaxed) {
            0 => last = now,
            woken => return if now < woken { now } else { last },
        }
    }
}

pub fn timer_lateness(bench: &Bench) {
    const NAME: &str = "timer.lateness";
    const WARM_UP: usize = 500;
    if !bench.wants(NAME) {
        return;
    }
    DONE.store(false, SeqCst);
    let load: Vec<_> = (0..20).map(start_load).collect();
    // Under icount a nanosecond is an instruction. In real time the load needs longer gaps to run.
    let gap = Duration::from_micros(if bench.wall { 200 } else { 10 });
    let sleeper = start(at(255).affinity(cpu(0)), move || {
        let nanos = |duration: Duration| duration.as_nanos() as u64;
        let overhead = measure::median(collect(|| nanos(Instant::now().elapsed())));
        let mut random = Random(1);
        let mut samples = vec![0; WARM_UP + 10_000];
        for sample in &mut samples {
            // Uneven gaps let the deadlines fall on every part of the load.
            let deadline = Instant::now() + gap + random.micros(20);
            thread::sleep_until(deadline);
            *sample = nanos(deadline.elapsed()).saturating_sub(overhead);
        }
        samples.split_off(WARM_UP)
    });
    let mut samples = sleeper.join();
    DONE.store(true, SeqCst);
    assert!(load.into_iter().all(|thread| thread.join() > 0), "a thread of the load never ran");
    measure::report(NAME, &mut samples, "");
    measure::histogram(NAME, &samples);
}

/// Starts a thread that calls, maps or spawns until told to stop, and counts how often.
fn start_load(number: u32) -> JoinHandle<u64> {
    let echo = calls::open::<4>("echo-0");
    start(at(50).affinity(cpu(0)).round_robin(MS / 4), move || {
        let mut rounds = 0;
        while !DONE.load(SeqCst) {
            match number % 3 {
                0 => echo.call(&[0; 4]).map(drop),
                1 => SharedMemory::new(64 << 10)
                    .and_then(|memory| memory.map::<AtomicU8>())
                    .map(drop),
                _ => thread::Builder::new().affinity(cpu(0)).spawn(|| ()).map(JoinHandle::join),
            }
            .expect("the load's work succeeds");
            rounds += 1;
        }
        rounds
    })
}
