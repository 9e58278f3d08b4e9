//! Promises about time. They hold in guest time, so these run under icount, where a nanosecond is an
//! instruction.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicU64, AtomicUsize};
use core::time::Duration;

use pawl_abi::Instant;
use pawl_kernel::base::cpus;
use pawl_kernel::sched::{self, Timer};
use pawl_kernel::sync::*;
use pawl_kernel::time;
use pawl_sync::spin::{Algorithm, Mcs, Queued, Ticket};

use crate::support::*;

tests![
    sleeps_end_on_time,
    idle_cpus_take_no_timer_interrupts,
    ten_thousand_timers_cost_little_and_expire_in_order,
    periods_do_not_drift_and_misses_are_counted,
    cpu_time_is_counted_by_thread,
    an_inversion_is_bounded_by_the_critical_section,
    fair_spinlocks_serve_in_order,
];

/// What waking a thread may take, with the lock checker.
const SLACK: Duration = micros(20);

#[track_caller]
fn assert_on_time(deadline: Instant) {
    let now = time::now();
    assert!(deadline <= now && now < deadline + SLACK, "due at {deadline:?}, and it is {now:?}");
}

/// The longest is beyond the range of the hardware's timer.
fn sleeps_end_on_time() {
    for duration in [micros(1), micros(30), millis(7), millis(10_000)] {
        let deadline = time::now() + duration;
        time::sleep_until(deadline);
        assert_on_time(deadline);
    }
}

/// For a boot with `uptime=` just short of a year.
pub fn old_age() {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    const HOUR: Duration = Duration::from_secs(3600);
    assert!(time::now() < Instant::ZERO + YEAR && time::now() + HOUR > Instant::ZERO + YEAR);
    let deadline = time::now() + HOUR;
    time::sleep_until(deadline);
    assert_on_time(deadline);
    sleeps_end_on_time();
}

fn idle_cpus_take_no_timer_interrupts() {
    let semaphore = Semaphore::new(0, Order::Fifo);
    // A timeout that is cancelled must not wake its CPU either.
    scope(|scope| {
        scope.spawn_blocked(at(10).on(cpu(1)), || {
            semaphore.down_with(within(millis(500))).expect("it is posted")
        });
        semaphore.up();
    });
    free_memory();
    let counts = || cpus::online().iter().skip(1).map(sched::timer_interrupts).collect::<Vec<_>>();
    let (before, own) = (counts(), sched::timer_interrupts(cpu(0)));
    time::sleep_for(millis(1000));
    assert_eq!(counts(), before);
    // Calibration is not exact, so the timer may come once too early.
    assert!(sched::timer_interrupts(cpu(0)) - own <= 2);
}

fn ten_thousand_timers_cost_little_and_expire_in_order() {
    const COUNT: usize = 10_000;
    static DEADLINES: [AtomicU64; COUNT] = [const { AtomicU64::new(0) }; COUNT];
    static LATEST: AtomicU64 = AtomicU64::new(0);
    static FIRED: AtomicUsize = AtomicUsize::new(0);
    static TIMERS: [Timer; COUNT] = [const { Timer::new(expire) }; COUNT];
    fn expire(timer: &Timer, now: Instant, _: &mut IrqGuard) {
        let index =
            (core::ptr::from_ref(timer).addr() - TIMERS.as_ptr().addr()) / size_of::<Timer>();
        let deadline = DEADLINES[index].load(SeqCst);
        assert!(index % 2 == 1, "a timer expired after it was cancelled");
        assert!(LATEST.swap(deadline, SeqCst) <= deadline && deadline <= now.as_nanos());
        FIRED.fetch_add(1, SeqCst);
    }
    let (mut random, first, mut worst) = (Random(5), time::now() + millis(200), Duration::ZERO);
    // With interrupts off, and no `pause` to pass the turn to another CPU.
    let mut timed = |operation: &dyn Fn(&IrqGuard)| {
        let (irq, start) = (IrqGuard::enter(), time::now());
        operation(&irq);
        worst = worst.max(time::now().since(start));
    };
    for (timer, noted) in TIMERS.iter().zip(&DEADLINES) {
        let deadline = first + micros(random.below(100_000));
        noted.store(deadline.as_nanos(), SeqCst);
        timed(&|_| timer.start(deadline));
    }
    TIMERS.iter().step_by(2).for_each(|timer| timed(&|irq| assert!(timer.cancel(irq))));
    println!("with {COUNT} timers, starting or cancelling one took at most {worst:?}");
    assert!(worst < micros(2));
    time::sleep_until(first + millis(101));
    assert_eq!(FIRED.load(SeqCst), COUNT / 2);
}

fn periods_do_not_drift_and_misses_are_counted() {
    const PERIOD: u64 = 1_000_000;
    let (start, missed_before) = (time::now(), sched::current().info().missed_deadlines);
    let mut release = start;
    for job in 0..1000 {
        spin_for(if job == 500 { micros(2500) } else { micros(3) });
        let (next, missed) = sched::next_period(release, PERIOD).expect("nobody kills this thread");
        assert_on_time(next);
        assert_eq!(missed, if job == 500 { 2 } else { 0 });
        release = next;
    }
    assert_eq!(release, start + millis(1002));
    assert_eq!(sched::current().info().missed_deadlines - missed_before, 2);
}

fn cpu_time_is_counted_by_thread() {
    let threads = scope(|scope| {
        [(20, 3), (10, 1)].map(|(priority, busy)| {
            scope.spawn(at(priority).on(cpu(0)), move || {
                spin_for(millis(busy));
                time::sleep_for(millis(10));
            })
        })
    });
    for (thread, busy) in threads.iter().zip([millis(3), millis(1)]) {
        let used = Duration::from_nanos(thread.cpu_time());
        assert!(busy <= used && used < busy + 5 * SLACK, "{used:?} for {busy:?}");
    }
}

/// Low holds the lock for 1 ms, High wants it, and Middle would run for 20 ms. A semaphore, which has
/// no owner to boost, shows what the mutex prevents.
fn an_inversion_is_bounded_by_the_critical_section() {
    const SECTION: Duration = millis(1);
    const HOG: Duration = millis(20);
    fn wait_of_high(with_lock: &(dyn Fn(&dyn Fn()) + Sync)) -> Duration {
        let (start, waited) = (time::now() + millis(1), AtomicU64::new(0));
        let used = || Duration::from_nanos(sched::current().cpu_time());
        scope(|scope| {
            scope.spawn(at(10).on(cpu(0)), || {
                time::sleep_until(start);
                with_lock(&|| spin_until(|| used() >= SECTION));
            });
            scope.spawn(at(20).on(cpu(0)), || {
                time::sleep_until(start + micros(100));
                spin_for(HOG);
            });
            scope.spawn(at(30).on(cpu(0)), || {
                let asked = start + micros(200);
                time::sleep_until(asked);
                with_lock(&|| waited.store(time::now().since(asked).as_nanos() as u64, SeqCst));
            });
        });
        Duration::from_nanos(waited.load(SeqCst))
    }
    let (mutex, semaphore) = (Mutex::new(()), Semaphore::new(1, Order::Priority));
    let bounded = wait_of_high(&|section| (mutex.lock(), section()).1);
    let unbounded = wait_of_high(&|section| (semaphore.down(), section(), semaphore.up()).1);
    println!(
        "high waited {} us with a mutex, {} us with a semaphore",
        bounded.as_micros(),
        unbounded.as_micros()
    );
    assert!(SECTION / 2 < bounded && bounded <= SECTION && unbounded > HOG);
}

fn fair_spinlocks_serve_in_order() {
    fn check<A: Algorithm>() {
        let (lock, events, turn) = (SpinLock::<(), A>::new(()), Events::new(), AtomicUsize::new(0));
        let waiters = [(3, 'a'), (1, 'b'), (2, 'c')];
        scope(|scope| {
            let (lock, events, turn) = (&lock, &events, &turn);
            for (position, (index, name)) in (1..).zip(waiters) {
                scope.spawn(at(10).on(cpu(index)), move || {
                    spin_until(|| turn.load(SeqCst) >= position);
                    let _held = lock.lock();
                    events.note(name);
                });
            }
            let _held = lock.lock();
            for _ in waiters {
                spin_for(millis(1));
                turn.fetch_add(1, SeqCst);
            }
            spin_for(millis(1));
            assert!(lock.is_contended());
        });
        events.assert("abc");
    }
    if cpus() >= 4 {
        check::<Queued>();
        check::<Ticket>();
        check::<Mcs>();
    }
}
