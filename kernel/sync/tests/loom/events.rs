//! The completion, the wait queue and the condition variable.

use loom::sync::atomic::Ordering::Relaxed;
use loom::sync::atomic::{AtomicBool, AtomicU32};
use pawl_sync::{Completion, Condvar, Instant, IrqGuard, Mutex, Wait, WaitError, WaitQueue};

use crate::explore::{Freeable, Plain, explore, reached};
use crate::machine::Waiting::{Halts, Polls};
use crate::machine::{Model, SOON};

#[test]
fn a_completion_may_be_freed_as_soon_as_the_wait_returns() {
    for complete in [Completion::complete, Completion::complete_all] {
        for waiting in [Polls, Halts] {
            explore(&[1, 1], 6).waiting(waiting).check(move || {
                let (done, result) = (Freeable::new(Completion::<Model>::new()), Plain::new(0));
                // SAFETY: the completion promises it.
                let waiter = || unsafe {
                    done.get().wait();
                    done.free();
                    assert_eq!(result.get(), 7);
                };
                let worker = || {
                    result.set(7);
                    // SAFETY: it is freed only after this.
                    complete(unsafe { done.get() });
                };
                Model::run(waiter, &[&worker]);
            });
        }
    }
}

#[test]
fn each_completion_lets_one_wait_return() {
    explore(&[1, 2, 3], 2).check(|| {
        let done = Completion::<Model>::new();
        Model::run(|| (0..2).for_each(|_| done.complete()), &[&|| done.wait(), &|| done.wait()]);
        assert!(!done.is_done());
    });
}

/// The machine fails the test if a task is unparked twice.
#[test]
fn waking_all_races_with_a_timeout() {
    explore(&[2, 3, 1], 2).reaching(&["woken", "timed out"]).check(|| {
        let done = Completion::<Model>::new();
        let timed = || {
            reached(done.wait_with(SOON).map_or("timed out", |()| "woken"));
            done.wait();
        };
        Model::run(timed, &[&|| done.wait(), &|| done.complete_all()]);
    });
}

/// A stale timer looks at a task that was taken out with all the others, and that joins another line.
#[test]
fn a_task_waits_anew_only_after_its_visitors() {
    explore(&[1, 1, 1], 3).check(|| {
        let done = Completion::<Model>::new();
        let waiter = || {
            done.wait();
            assert_eq!(pawl_sync::sleep::<Model>(SOON), WaitError::TimedOut);
        };
        let timer = || {
            Model::until_blocked(0);
            Model::task(0).expire(Instant::ZERO, &mut IrqGuard::enter());
        };
        let waker = || {
            Model::until_blocked(0);
            done.complete_all();
        };
        Model::run(waiter, &[&timer, &waker]);
    });
}

/// The conditions are `Relaxed`: the queue must order them.
#[test]
fn a_wait_queue_loses_no_wake_up() {
    explore(&[1, 2, 3], 4).check(|| {
        let (queue, ready) = (WaitQueue::<Model>::new(), AtomicBool::new(false));
        let is_ready = || ready.load(Relaxed);
        let waker = || {
            ready.store(true, Relaxed);
            queue.wake();
        };
        let shared = || queue.wait_until(Wait::FOREVER, is_ready).unwrap();
        let exclusive = || queue.wait_exclusive_until(Wait::FOREVER, is_ready).unwrap();
        Model::run(waker, &[&shared, &exclusive]);
    });
}

#[test]
fn an_exclusive_waiter_that_times_out_swallows_no_wake_up() {
    explore(&[9, 1, 1], 2).reaching(&["taken", "timed out"]).check(|| {
        let (queue, items) = (WaitQueue::<Model>::new(), AtomicU32::new(0));
        let take = || items.compare_exchange(1, 0, Relaxed, Relaxed).is_ok();
        let give = || {
            items.fetch_add(1, Relaxed);
            queue.wake();
        };
        let timed = || match queue.wait_exclusive_until(SOON, take) {
            Ok(()) => {
                reached("taken");
                give();
            }
            Err(_) => reached("timed out"),
        };
        Model::run(timed, &[&|| queue.wait_exclusive_until(Wait::FOREVER, take).unwrap(), &give]);
        assert_eq!(items.load(Relaxed), 0);
    });
}

#[test]
fn a_condvar_loses_no_notification() {
    explore(&[1, 2], 4).reaching(&["timed out"]).check(|| {
        let (ready, condvar) = (Mutex::<Model, bool>::new(false), Condvar::new());
        let waiter = || {
            let mut ready = ready.lock();
            if !*ready && condvar.wait_with(&mut ready, SOON).is_err() {
                reached("timed out");
            }
            while !*ready {
                condvar.wait(&mut ready);
            }
        };
        let notifier = || {
            *ready.lock() = true;
            condvar.notify_one();
        };
        Model::run(waiter, &[&notifier]);
    });
}

#[test]
fn a_condvar_notifies_all() {
    explore(&[1, 2, 3], 3).check(|| {
        let (stage, condvar) = (Mutex::<Model, u32>::new(0), Condvar::new());
        let waiter = || {
            let mut stage = stage.lock();
            while *stage == 0 {
                condvar.wait(&mut stage);
            }
            *stage += 1;
        };
        let notifier = || {
            *stage.lock() = 1;
            condvar.notify_all();
        };
        Model::run(waiter, &[&waiter, &notifier]);
        assert_eq!(stage.into_inner(), 3);
    });
}
