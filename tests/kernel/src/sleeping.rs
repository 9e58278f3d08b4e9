//! The order in which sleeping primitives serve their waiters, and the races with deadlines.

use alloc::boxed::Box;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicU64, AtomicUsize};

use pawl_abi::Priority;
use pawl_abi::info::ThreadState;
use pawl_kernel::sync::*;
use pawl_kernel::time;
use pawl_sync::WriteGuard;

use crate::support::*;

tests![
    a_semaphore_serves_in_its_order,
    a_semaphore_wait_can_be_given_up,
    an_interrupt_can_post,
    a_timeout_racing_a_post_neither_loses_nor_doubles,
    wake_all_racing_timeouts_wakes_each_once,
    an_rw_semaphore_serves_in_order_of_arrival,
    a_writer_that_gives_up_lets_readers_in,
    a_downgrade_admits_readers_and_then_the_writer,
    a_wait_queue_wakes_one_exclusive_waiter,
    a_condvar_loses_no_item,
    a_completion_can_be_freed_at_once,
    two_mutexes_in_either_order_do_not_deadlock,
];

fn a_semaphore_serves_in_its_order() {
    for (order, expected) in [(Order::Fifo, "abcd"), (Order::Priority, "dbca")] {
        let (semaphore, events) = (Semaphore::new(0, order), Events::new());
        scope(|scope| {
            let (semaphore, events) = (&semaphore, &events);
            let waiters = [('a', 10), ('b', 30), ('c', 30), ('d', 20)].map(|(name, priority)| {
                scope.spawn_blocked(at(priority), move || {
                    semaphore.down();
                    events.note(name);
                })
            });
            waiters[3].set_priority(Priority::new(40)).expect("it is a priority");
            for served in 1..=waiters.len() {
                semaphore.up();
                assert!(!semaphore.try_down(), "the unit did not go straight to the waiter");
                until(|| events.count() == served);
            }
        });
        events.assert(expected);
    }
}

fn a_semaphore_wait_can_be_given_up() {
    let semaphore = Semaphore::new(1, Order::Fifo);
    assert!(semaphore.try_down() && !semaphore.try_down());
    let deadline = time::now() + millis(1);
    assert_eq!(semaphore.down_with(Wait::until(deadline)), Err(WaitError::TimedOut));
    assert!(time::now() >= deadline);
    scope(|scope| {
        let stubborn = scope.spawn_blocked(at(10), || semaphore.down());
        let willing = scope.spawn_blocked(at(10), || {
            assert_eq!(
                semaphore.down_with(Wait::FOREVER.interruptible()),
                Err(WaitError::Interrupted)
            );
        });
        stubborn.kill();
        willing.kill();
        join(&willing);
        assert_eq!(state(&stubborn), ThreadState::Blocked);
        semaphore.up();
    });
    assert_eq!(semaphore.available(), 0);
}

fn an_interrupt_can_post() {
    static SEMAPHORE: Semaphore = Semaphore::new(0, Order::Priority);
    static POSTS: AtomicUsize = AtomicUsize::new(0);
    let post = || {
        POSTS.fetch_add(1, SeqCst);
        SEMAPHORE.up();
    };
    under_interrupts(micros(200), post, || {
        on_every_cpu(|| (0..200).for_each(|_| SEMAPHORE.down()))
    });
    assert_eq!(SEMAPHORE.available() + 200 * cpus(), POSTS.load(SeqCst));
}

fn a_timeout_racing_a_post_neither_loses_nor_doubles() {
    const ROUNDS: u64 = 1500;
    let (raced, ready, deadline) =
        (Semaphore::new(0, Order::Fifo), Completion::new(), AtomicU64::new(0));
    let mut timeouts = 0;
    scope(|scope| {
        scope.spawn(at(10).on(cpu(1)), || {
            let mut random = Random(1);
            for _ in 0..ROUNDS {
                ready.wait();
                let aim = deadline.load(SeqCst) + random.below(150_000) - 50_000;
                spin_until(|| time::now().as_nanos() >= aim);
                raced.up();
            }
        });
        for _ in 0..ROUNDS {
            let first = time::now() + micros(200);
            deadline.store(first.as_nanos(), SeqCst);
            ready.complete();
            if raced.down_with(Wait::until(first)).is_err() {
                timeouts += 1;
                // A stale expiry would end this wait, and a lost unit would leave it waiting.
                assert_eq!(raced.down_with(within(millis(1_000_000))), Ok(()));
            }
            assert_eq!(raced.available(), 0);
        }
    });
    println!("{timeouts} of {ROUNDS} waits timed out");
}

fn wake_all_racing_timeouts_wakes_each_once() {
    let mut random = Random(2);
    for _ in 0..60 {
        let (done, second, returned) = (Completion::new(), Completion::new(), AtomicUsize::new(0));
        let deadline = time::now() + millis(2);
        scope(|scope| {
            for _ in 0..8 {
                scope.spawn(at(10), || {
                    _ = done.wait_with(Wait::until(deadline));
                    returned.fetch_add(1, SeqCst);
                    // A second wake-up would end this wait too soon.
                    second.wait();
                    assert!(second.is_done());
                });
            }
            time::sleep_until(pawl_abi::Instant::from_nanos(
                deadline.as_nanos() - random.below(100_000),
            ));
            done.complete_all();
            until(|| returned.load(SeqCst) == 8);
            second.complete_all();
        });
    }
}

/// Readers have small letters. Each holder waits for its release.
fn an_rw_semaphore_serves_in_order_of_arrival() {
    let (lock, events, release) =
        (RwSemaphore::new(()), Events::new(), Semaphore::new(0, Order::Fifo));
    scope(|scope| {
        let (lock, events, release) = (&lock, &events, &release);
        let first = lock.read();
        for (priority, name) in (10..).zip("AbbCd".chars()) {
            scope.spawn_blocked(at(priority), move || {
                let _held = (
                    name.is_uppercase().then(|| lock.write()),
                    name.is_lowercase().then(|| lock.read()),
                );
                events.note(name);
                release.down();
            });
        }
        assert!(lock.try_read().is_none() && lock.try_write().is_none());
        drop(first);
        let mut released = 0;
        for expected in ["A", "Abb", "AbbC", "AbbCd"] {
            until(|| events.count() >= expected.len());
            // Whoever was wrongly let in gets to run.
            on_every_cpu(|| ());
            events.assert(expected);
            (released..expected.len()).for_each(|_| release.up());
            released = expected.len();
        }
    });
}

fn a_writer_that_gives_up_lets_readers_in() {
    let lock = RwSemaphore::new(());
    scope(|scope| {
        let _reading = lock.read();
        let writer = scope.spawn_blocked(at(10), || {
            assert!(lock.write_with(Wait::FOREVER.interruptible()).is_err())
        });
        let reader = scope.spawn_blocked(at(10), || drop(lock.read()));
        writer.kill();
        join(&reader);
    });
}

fn a_downgrade_admits_readers_and_then_the_writer() {
    let lock = RwSemaphore::new(0);
    scope(|scope| {
        let mut writing = lock.write();
        let reader = scope.spawn_blocked(at(10), || assert_eq!(*lock.read(), 1));
        let writer = scope.spawn_blocked(at(20), || *lock.write() = 2);
        *writing = 1;
        let reading = WriteGuard::downgrade(writing);
        join(&reader);
        assert_eq!((*reading, state(&writer)), (1, ThreadState::Blocked));
    });
    assert_eq!(lock.into_inner(), 2);
}

fn a_wait_queue_wakes_one_exclusive_waiter() {
    let (queue, flag, events) = (WaitQueue::new(), Flag::new(), Events::new());
    scope(|scope| {
        let (queue, flag, events) = (&queue, &flag, &events);
        for (priority, name) in [(10, 'L'), (20, 'H'), (5, 's'), (5, 's')] {
            scope.spawn_blocked(at(priority).on(cpu(0)), move || {
                let wait = if name == 's' {
                    WaitQueue::wait_until
                } else {
                    WaitQueue::wait_exclusive_until
                };
                wait(queue, Wait::FOREVER, || flag.is_set()).expect("the wait is endless");
                events.note(name);
            });
        }
        flag.set();
        assert_eq!(queue.wake(), 3);
        until(|| events.count() == 3);
        assert_eq!(queue.wake_all(), 1);
    });
    events.assert("HssL");
}

fn a_condvar_loses_no_item() {
    const ITEMS: u64 = 1000;
    let (slot, changed, sum) = (Mutex::new(None), Condvar::new(), AtomicU64::new(0));
    scope(|scope| {
        for _ in 0..2 {
            scope.spawn(at(10), || {
                for _ in 0..ITEMS / 2 {
                    let mut slot = slot.lock();
                    while slot.is_none() {
                        changed.wait(&mut slot);
                    }
                    sum.fetch_add(slot.take().unwrap_or(0), SeqCst);
                    changed.notify_all();
                }
            });
        }
        for item in 1..=ITEMS {
            let mut slot = slot.lock();
            while slot.is_some() {
                changed.wait(&mut slot);
            }
            *slot = Some(item);
            changed.notify_all();
        }
    });
    assert_eq!(sum.load(SeqCst), ITEMS * (ITEMS + 1) / 2);
}

/// The waiter overwrites the completion as soon as its wait returns. A late touch changes the pattern.
fn a_completion_can_be_freed_at_once() {
    const PATTERN: u8 = 0xa5;
    let (address, go, finished) = (AtomicUsize::new(0), Completion::new(), Completion::new());
    scope(|scope| {
        scope.spawn(at(10).on(cpu(1)), || {
            for round in 0..1000 {
                go.wait();
                // SAFETY: it stays until this call has completed it.
                let done = unsafe { &*(address.load(SeqCst) as *const Completion) };
                if round % 2 == 0 {
                    done.complete()
                } else {
                    done.complete_all()
                }
                finished.complete();
            }
        });
        let memory = Box::into_raw(Box::<Completion>::new_uninit()).cast::<Completion>();
        address.store(memory as usize, SeqCst);
        for _ in 0..1000 {
            // SAFETY: the memory is this thread's whenever the other is done with it.
            unsafe {
                memory.write(Completion::new());
                go.complete();
                (*memory).wait();
                memory.write_bytes(PATTERN, 1);
                finished.wait();
                let bytes =
                    core::slice::from_raw_parts(memory.cast::<u8>(), size_of::<Completion>());
                assert!(bytes.iter().all(|&byte| byte == PATTERN));
            }
        }
    });
}

fn two_mutexes_in_either_order_do_not_deadlock() {
    let mutexes = [(); 2].map(|()| Mutex::new(Pair::new()));
    on_every_cpu(|| {
        for round in 0..500 {
            let (mut a, mut b) = pawl_sync::lock_both(&mutexes[round % 2], &mutexes[1 - round % 2]);
            a.bump();
            b.bump();
        }
    });
    assert_eq!(mutexes.map(|mutex| mutex.into_inner().get()), [500 * cpus() as u64; 2]);
}
