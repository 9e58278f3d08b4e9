//! The spinlocks, on parallel CPUs and from real interrupts. Each run is bounded by time.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use pawl_kernel::sync::*;
use pawl_kernel::time;
use pawl_sync::SpinGuard;
use pawl_sync::spin::{Algorithm, Mcs, Queued, TestAndSet, Ticket};

use crate::support::*;

tests![
    every_algorithm_excludes,
    threads_softirqs_and_interrupts_share_locks,
    readers_share_and_writers_exclude,
    a_seqlock_is_never_read_torn,
    a_long_holder_lets_others_in,
];

/// Has every CPU repeat `step` for a while, and at least 100 times. Returns the steps.
fn hammer(step: impl Fn(u64) + Sync) -> u64 {
    let (steps, end) = (AtomicU64::new(0), time::now() + millis(100));
    on_every_cpu(|| {
        let mine = (0..).take_while(|&round| round < 100 || time::now() < end).map(&step).count();
        steps.fetch_add(mine as u64, SeqCst);
    });
    steps.load(SeqCst)
}

fn every_algorithm_excludes() {
    fn check<A: Algorithm>() {
        let lock = SpinLock::<_, A>::new(Pair::new());
        let steps = hammer(|round| {
            let tried = (round % 4 == 0).then(|| lock.try_lock()).flatten();
            tried.unwrap_or_else(|| lock.lock()).bump();
        });
        assert!(!lock.is_locked() && !lock.is_contended());
        assert_eq!(lock.lock().get(), steps);
    }
    check::<Queued>();
    check::<Ticket>();
    check::<Mcs>();
    check::<TestAndSet>();
}

/// A CPU that queues for the first lock is interrupted, and queues for the others with further nodes.
fn threads_softirqs_and_interrupts_share_locks() {
    static THREADS: SpinLock<Pair> = SpinLock::new(Pair::new());
    static SOFTIRQS: SpinLock<Pair> = SpinLock::new(Pair::new());
    static INTERRUPTS: SpinLock<Pair> = SpinLock::new(Pair::new());
    static IN_SOFTIRQ: AtomicU64 = AtomicU64::new(0);
    static IN_INTERRUPT: AtomicU64 = AtomicU64::new(0);
    static SOFTIRQ: Softirq = Softirq::new(|| {
        SOFTIRQS.lock_bh().bump();
        IN_SOFTIRQ.fetch_add(1, SeqCst);
    });
    let handler = || {
        INTERRUPTS.lock_irq().bump();
        IN_INTERRUPT.fetch_add(1, SeqCst);
        SOFTIRQ.raise();
    };
    let steps = under_interrupts(micros(200), handler, || {
        hammer(|_| {
            THREADS.lock().bump();
            SOFTIRQS.lock_bh().bump();
            INTERRUPTS.lock_irq().bump();
        })
    });
    on_every_cpu(|| ());
    assert_eq!(THREADS.lock().get(), steps);
    assert_eq!(SOFTIRQS.lock_bh().get(), steps + IN_SOFTIRQ.load(SeqCst));
    assert_eq!(INTERRUPTS.lock_irq().get(), steps + IN_INTERRUPT.load(SeqCst));
    assert!(IN_SOFTIRQ.load(SeqCst) > 0);
}

fn readers_share_and_writers_exclude() {
    let (lock, writes) = (RwSpinLock::new(Pair::new()), AtomicU64::new(0));
    hammer(|round| {
        if round % 8 == 0 {
            lock.write().bump();
            writes.fetch_add(1, SeqCst);
        } else {
            lock.read().get();
        }
    });
    assert_eq!(lock.read().get(), writes.load(SeqCst));
    if cpus() < 2 {
        return;
    }
    let (shared, may_write) = (Flag::new(), Flag::new());
    scope(|scope| {
        scope.spawn(at(10).on(cpu(1)), || {
            spin_until(|| may_write.is_set());
            assert!(lock.try_read().is_some() && lock.try_write().is_none());
            shared.set();
            lock.write().bump();
        });
        let reading = lock.read();
        may_write.set();
        spin_until(|| shared.is_set() && lock.is_contended());
        assert!(lock.try_read().is_none(), "a reader passed a writer that waits");
        drop(reading);
    });
}

fn a_seqlock_is_never_read_torn() {
    static LOCK: SeqLock<8> = SeqLock::new([0; 8]);
    static WRITES: AtomicU64 = AtomicU64::new(0);
    fn read() {
        let words = LOCK.read();
        assert!(words.iter().all(|&word| word == words[0]), "torn: {words:?}");
    }
    under_interrupts(micros(200), read, || {
        hammer(|round| {
            if round % 4 == 0 {
                LOCK.update(|words| words.map(|word| word + 1));
                WRITES.fetch_add(1, SeqCst);
            }
            read();
        })
    });
    assert_eq!(LOCK.read(), [WRITES.load(SeqCst); 8]);
}

/// On one CPU the other is a pending reschedule, and on several a waiter.
fn a_long_holder_lets_others_in() {
    let (lock, go) = (SpinLock::<_>::new(false), Semaphore::new(0, Order::Fifo));
    scope(|scope| {
        scope.spawn_blocked(at(20).on(cpu(1)), || {
            go.down();
            *lock.lock() = true;
        });
        scope.spawn(at(10).on(cpu(0)), || {
            let mut guard = lock.lock();
            go.up();
            spin_until(|| SpinGuard::let_others_in(&mut guard) && *guard);
        });
    });
    lock.wait_for_release();
    assert!(lock.into_inner());
}
