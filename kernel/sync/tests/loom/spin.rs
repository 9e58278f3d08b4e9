//! The spinlocks. Their data is in loom's cells, so a lapse in exclusion or ordering fails a test.

use std::cell::{Cell, RefCell};

use pawl_sync::spin::{Algorithm, Mcs, Queued, TestAndSet, Ticket};
use pawl_sync::{Platform, PreemptGuard, RwSpinLock, SeqLock, SpinGuard, SpinLock};

use crate::explore::{Plain, explore, reached};
use crate::machine::Waiting::{Halts, Polls};
use crate::machine::{Model, halted_on, until};

type Lock<A> = SpinLock<Model, u32, A>;

fn two_pollers<A: Algorithm>() {
    explore(&[1, 1], 4).waiting(Polls).check(|| {
        let lock = Lock::<A>::new(0);
        let add_twice = || (0..2).for_each(|_| *lock.lock() += 1);
        Model::run(add_twice, &[&add_twice]);
        assert_eq!(lock.into_inner(), 4);
    });
}

fn three_that_halt<A: Algorithm>() {
    explore(&[1, 1, 1], 3).reaching(&["a kick"]).check(|| {
        let lock = Lock::<A>::new(0);
        let add = || *lock.lock() += 1;
        Model::run(add, &[&add, &add]);
        assert!(!lock.is_locked() && !lock.is_contended());
        assert_eq!(*lock.try_lock().expect("nothing is left in the lock"), 3);
    });
}

fn trying_and_watching<A: Algorithm>() {
    explore(&[1, 1], 4).waiting(Polls).reaching(&["taken", "refused"]).check(|| {
        let (lock, written) = (Lock::<A>::new(0), Plain::new(false));
        let mut guard = lock.lock();
        let holder = || {
            written.set(true);
            *guard += 1;
            drop(guard);
        };
        let watcher = || {
            reached(lock.try_lock().map_or("refused", |value| {
                assert_eq!(*value, 1);
                "taken"
            }));
            lock.wait_for_release();
            assert!(written.get());
        };
        Model::run(holder, &[&watcher]);
    });
}

/// Two CPUs wait behind CPU 0, one after the other. That then takes the lock again.
fn turns<A: Algorithm>(judge: impl Fn(&[usize]) + Send + Sync + 'static, outcomes: Outcomes) {
    explore(&[1, 1, 1], 3).reaching(outcomes).check(move || {
        let lock = SpinLock::<Model, Vec<usize>, A>::new(Vec::new());
        let guard = lock.lock();
        let holder = || {
            Model::until_blocked(2);
            drop(guard);
            lock.lock().push(0);
        };
        let second = || {
            Model::until_blocked(1);
            lock.lock().push(2);
        };
        Model::run(holder, &[&|| lock.lock().push(1), &second]);
        judge(&lock.try_lock().expect("nothing is left in the lock"));
    });
}

type Outcomes = &'static [&'static str];

macro_rules! for_algorithms {
    ($($module:ident: $algorithm:ty => $($test:ident),*;)*) => {$(
        mod $module {
            use super::*;
            $(#[test] fn $test() { super::$test::<$algorithm>() })*
        }
    )*};
}

fn first_come_first_served<A: Algorithm>() {
    turns::<A>(|order| assert_eq!(order, [1, 2, 0]), &[]);
}

for_algorithms! {
    queued: Queued => two_pollers, three_that_halt, trying_and_watching;
    ticket: Ticket => two_pollers, three_that_halt, trying_and_watching, first_come_first_served;
    mcs: Mcs => two_pollers, three_that_halt, trying_and_watching, first_come_first_served;
    test_and_set: TestAndSet => two_pollers, trying_and_watching;
}

#[test]
fn only_a_newcomer_passes_the_waiters_of_the_queued_lock() {
    let judge = |order: &[usize]| match order {
        [0, 1, 2] => reached("passed the pending waiter"),
        [1, 2, 0] => reached("waited its turn"),
        _ => panic!("served in the order {order:?}"),
    };
    turns::<Queued>(judge, &["passed the pending waiter", "waited its turn"]);
}

/// A holder, a pending waiter, and two that race for the head of the queue and the place behind it.
#[test]
fn the_queued_lock_has_a_pending_waiter_a_head_and_a_queue() {
    explore(&[1, 1, 1, 1], 1).reaching(&["halted on a node"]).check(|| {
        let lock = Lock::<Queued>::new(0);
        let guard = lock.lock();
        let add = || {
            let mut value = lock.lock();
            *value += 1;
            let word = std::ptr::from_ref(&lock).addr();
            let words = word..word + size_of_val(&lock);
            if (0..4).filter_map(halted_on).any(|address| !words.contains(&address)) {
                reached("halted on a node");
            }
        };
        let holder = || {
            Model::until_blocked(1);
            drop(guard);
        };
        Model::run(holder, &[&add, &add, &add]);
        assert_eq!(*lock.try_lock().expect("nothing is left in the lock"), 3);
    });
}

/// A first round, which is not explored, leaves its marks in the nodes of CPUs 2 and 3.
#[test]
fn the_queued_lock_reuses_its_nodes() {
    for arrivals in [[1, 2, 3], [3, 2, 1]] {
        explore(&[1, 1, 1, 1], 1).check(move || {
            let (lock, turn, served) = (Lock::<Queued>::new(0), Cell::new(None), Cell::new(0));
            let holder = || {
                loom::stop_exploring();
                let guard = lock.lock();
                for cpu in 1..4 {
                    turn.set(Some((0, cpu)));
                    until(|| halted_on(cpu).is_some());
                }
                drop(guard);
                until(|| served.get() == 3);
                let guard = lock.lock();
                for cpu in &arrivals[..2] {
                    turn.set(Some((1, *cpu)));
                    until(|| halted_on(*cpu).is_some());
                }
                loom::explore();
                turn.set(Some((1, arrivals[2])));
                // The end of a section lets the last one see its turn, and race with the release.
                drop(PreemptGuard::<Model>::enter());
                drop(guard);
            };
            let waiter = || {
                let cpu = Model::cpu().index();
                for round in 0..2 {
                    until(|| turn.get() == Some((round, cpu)));
                    *lock.lock() += 1;
                    served.update(|served| served + 1);
                }
            };
            Model::run(holder, &[&waiter, &waiter, &waiter]);
            assert_eq!(*lock.try_lock().expect("nothing is left in the lock"), 6);
        });
    }
}

#[test]
fn passes_run_out() {
    explore(&[1, 1], 0).check(|| {
        let (lock, most) = (Lock::<Queued>::new(0), RefCell::new(None));
        let guard = lock.lock();
        let greedy = || {
            Model::until_blocked(1);
            drop(guard);
            (0..70).for_each(|_| *lock.lock() += 1);
        };
        Model::run(greedy, &[&|| *most.borrow_mut() = Some(*lock.lock())]);
        assert_eq!(most.into_inner(), Some(63));
    });
}

#[test]
fn a_long_holder_has_the_lock_again_after_letting_others_in() {
    explore(&[1, 1], 3).reaching(&["let in"]).check(|| {
        let lock = Lock::<Queued>::new(0);
        let long = || {
            let mut guard = lock.lock();
            if SpinGuard::let_others_in(&mut guard) {
                reached("let in");
            }
            *guard += 1;
        };
        Model::run(long, &[&|| *lock.lock() += 1]);
        assert_eq!(lock.into_inner(), 2);
    });
}

#[test]
fn an_rw_lock_orders_a_reader_and_a_writer() {
    for waiting in [Polls, Halts] {
        explore(&[1, 1], 4).waiting(waiting).check(|| {
            let lock = RwSpinLock::<Model, u32>::new(0);
            let both = || {
                let before = *lock.read();
                let mut value = lock.write();
                assert!(*value >= before);
                *value += 1;
            };
            Model::run(both, &[&both]);
            assert_eq!(lock.into_inner(), 2);
        });
    }
}

#[test]
fn the_last_holder_of_an_rw_lock_resumes_the_waiter() {
    for writers in [1, 2] {
        explore(&[1, 1, 1], 3).reaching(&["a kick"]).check(move || {
            let lock = RwSpinLock::<Model, u32>::new(0);
            let (read, write) = (|| assert!(*lock.read() <= writers), || *lock.write() += 1);
            Model::run(write, &[&read, if writers == 2 { &write } else { &read }]);
            assert_eq!(*lock.try_write().expect("nothing is left in the lock"), writers);
        });
    }
}

#[test]
fn a_seqlock_reader_sees_whole_writes() {
    explore(&[1, 1], 3).reaching(&["old", "new", "overlapped"]).check(|| {
        let lock = SeqLock::<Model, 2>::new([0, 0]);
        let reader = || {
            reached(match lock.try_read() {
                None => "overlapped",
                Some([0, 0]) => "old",
                Some([1, 1]) => "new",
                Some(torn) => panic!("read {torn:?}"),
            });
            let [a, b] = lock.read();
            assert_eq!(a, b);
        };
        Model::run(|| lock.update(|_| [1, 1]), &[&reader]);
    });
}

#[test]
fn seqlock_writers_exclude_each_other() {
    explore(&[1, 1, 1], 2).check(|| {
        let lock = SeqLock::<Model, 2>::new([0, 0]);
        let add = || lock.update(|words| words.map(|word| word + 1));
        Model::run(add, &[&add, &|| assert!(lock.try_read().is_none_or(|[a, b]| a == b))]);
        assert_eq!(lock.read(), [2, 2]);
    });
}
