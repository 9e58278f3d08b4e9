//! Who wakes, and in which order.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use pawl_sync::WaitError::{Interrupted, TimedOut};
use pawl_sync::{
    Completion, Condvar, Instant, IrqGuard, Mutex, Order, Platform, RwSemaphore, Semaphore, Wait,
    WaitQueue, WriteGuard,
};

use crate::platform::{Spawned, Threads};
use crate::{eventually, expire, leak, machine, sleeper, timed};

fn asleep<T, const N: usize>(threads: &[Spawned<T>; N]) -> [bool; N] {
    threads.each_ref().map(Spawned::is_asleep)
}

#[test]
fn a_semaphore_hands_units_over_in_its_order() {
    let _machine = machine();
    for (order, turns) in [(Order::Fifo, [0, 1, 2, 3]), (Order::Priority, [1, 3, 2, 0])] {
        let semaphore = leak(Semaphore::<Threads>::new(0, order));
        let waiters = [1, 9, 5, 9].map(|priority| sleeper(priority, || semaphore.down()));
        let mut expected = [true; 4];
        for turn in turns {
            Threads::interrupt(|| semaphore.up());
            assert!(!semaphore.try_down(), "a latecomer took the unit");
            expected[turn] = false;
            assert_eq!(asleep(&waiters), expected);
        }
        waiters.into_iter().for_each(Spawned::join);
    }
}

#[test]
fn a_sleep_lasts_until_its_deadline() {
    let _machine = machine();
    let deadline = Threads::now() + Duration::from_millis(5);
    assert_eq!(pawl_sync::sleep::<Threads>(Wait::until(deadline)), TimedOut);
    assert!(Threads::now() >= deadline);
}

#[test]
fn neither_an_interruption_nor_the_end_of_time_ends_an_endless_wait() {
    let _machine = machine();
    let semaphore = leak(Semaphore::<Threads>::new(0, Order::Fifo));
    let waiter = sleeper(1, || {
        semaphore.down();
        semaphore.down_with(Wait::FOREVER.interruptible())
    });
    waiter.task().interrupt();
    waiter.task().expire(Instant::NEVER, &mut IrqGuard::enter());
    assert!(waiter.is_asleep());
    semaphore.up();
    assert_eq!(waiter.join(), Err(Interrupted));
}

#[test]
fn a_completion_counts_until_it_is_complete_for_all() {
    let _machine = machine();
    let completion = leak(Completion::<Threads>::new());
    let poll = || completion.wait_with(Wait::until(Instant::ZERO));
    completion.complete();
    assert_eq!([poll(), poll()], [Ok(()), Err(TimedOut)]);
    let waiters = [1, 3, 2].map(|priority| sleeper(priority, || completion.wait()));
    completion.complete();
    assert_eq!(asleep(&waiters), [true, false, true]);
    completion.complete_all();
    waiters.into_iter().for_each(Spawned::join);
    assert_eq!([poll(), poll()], [Ok(()), Ok(())]);
}

#[test]
fn a_wait_queue_wakes_one_exclusive_waiter_and_all_others() {
    let _machine = machine();
    let (queue, ready) = (leak(WaitQueue::<Threads>::new()), leak(AtomicBool::new(false)));
    let is_ready = || ready.load(SeqCst);
    let exclusive = move || queue.wait_exclusive_until(Wait::FOREVER, is_ready);
    let shared = move || queue.wait_until(Wait::FOREVER, is_ready);
    let waiters =
        [sleeper(1, exclusive), sleeper(2, exclusive), sleeper(1, shared), sleeper(1, shared)];
    ready.store(true, SeqCst);
    assert_eq!(queue.wake(), 3);
    assert_eq!(asleep(&waiters), [true, false, false, false]);
    assert_eq!(queue.wake_all(), 1);
    assert_eq!(waiters.map(Spawned::join), [Ok(()); 4]);
}

#[test]
fn a_stream_of_wake_ups_does_not_keep_a_wait_from_being_given_up() {
    let _machine = machine();
    let wait_in_stream = |wait| {
        let (queue, mut tests) = (WaitQueue::<Threads>::new(), 0);
        queue.wait_until(wait, || {
            queue.wake();
            tests += 1;
            tests > 100
        })
    };
    assert_eq!(wait_in_stream(Wait::until(Instant::ZERO)), Err(TimedOut));
    let interrupted = sleeper(1, move || {
        pawl_sync::sleep::<Threads>(Wait::FOREVER.interruptible());
        wait_in_stream(Wait::FOREVER.interruptible())
    });
    interrupted.task().interrupt();
    assert_eq!(interrupted.join(), Err(Interrupted));
}

#[test]
fn a_condvar_holds_the_mutex_again_after_a_timeout() {
    let _machine = machine();
    let (mutex, condvar) = (leak(Mutex::<Threads, u32>::new(0)), leak(Condvar::new()));
    let waiter = sleeper(1, || {
        let mut guard = mutex.lock();
        (condvar.wait_with(&mut guard, timed()), *guard, mutex.is_held_by_caller())
    });
    let mut guard = mutex.lock();
    expire(&waiter);
    eventually(|| waiter.is_asleep());
    *guard = 7;
    drop(guard);
    assert_eq!(waiter.join(), (Err(TimedOut), 7, true));
}

#[test]
fn an_rw_semaphore_admits_in_order_of_arrival_with_readers_together() {
    let _machine = machine();
    let lock = leak(RwSemaphore::<Threads, ()>::new(()));
    let (log, leave) = (leak(crate::Log::default()), leak(std::sync::Barrier::new(3)));
    let writing = lock.write();
    let reader = || {
        let _guard = lock.read();
        log.push("reader");
        leave.wait();
    };
    let writer = || {
        let _guard = lock.write();
        log.push("writer");
    };
    let late = || drop(lock.read());
    let waiters = [sleeper(1, reader), sleeper(2, reader), sleeper(3, writer), sleeper(9, late)];
    let reading = WriteGuard::downgrade(writing);
    assert_eq!(asleep(&waiters), [false, false, true, true]);
    assert!(lock.try_read().is_none());
    leave.wait();
    assert_eq!(asleep(&waiters), [false, false, true, true]);
    drop(reading);
    waiters.into_iter().for_each(Spawned::join);
    assert_eq!(log.events(), ["reader", "reader", "writer"]);
}

#[test]
fn a_writer_that_gives_up_lets_in_the_readers_behind_it() {
    let _machine = machine();
    let lock = leak(RwSemaphore::<Threads, u32>::new(7));
    let _reading = lock.read();
    let writer = sleeper(1, || lock.write_with(timed()).map(drop));
    let reader = sleeper(1, || *lock.read());
    expire(&writer);
    assert_eq!((writer.join(), reader.join()), (Err(TimedOut), 7));
}
