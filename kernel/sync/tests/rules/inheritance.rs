//! Priority inheritance.

use pawl_sync::{Completion, Mutex, Priority, WaitError, lock_both};

use crate::platform::{Spawned, Threads};
use crate::{eventually, expire, leak, machine, report, sleeper, timed};

fn priority<T>(thread: &Spawned<T>) -> u8 {
    thread.task().priority().get()
}

#[test]
fn a_boost_lasts_until_the_wanted_mutex_is_released() {
    let _machine = machine();
    let (a, step) = (leak(Mutex::<Threads, ()>::new(())), leak(Completion::<Threads>::new()));
    let b = leak(Mutex::<Threads, ()>::new(()));
    let low = sleeper(1, || {
        let (a, b) = (a.lock(), b.lock());
        for guard in [b, a] {
            step.wait();
            drop(guard);
        }
        step.wait();
    });
    let high = sleeper(9, || drop(a.lock()));
    for expected in [9, 9, 1] {
        eventually(|| low.is_asleep());
        assert_eq!(priority(&low), expected);
        step.complete();
    }
    low.join();
    high.join();
}

#[test]
fn boosts_follow_a_chain_and_go_with_a_timeout() {
    let _machine = machine();
    let (a, step) = (leak(Mutex::<Threads, ()>::new(())), leak(Completion::<Threads>::new()));
    let b = leak(Mutex::<Threads, ()>::new(()));
    let low = sleeper(1, || {
        let _a = a.lock();
        step.wait();
    });
    let middle = sleeper(2, || drop((b.lock(), a.lock())));
    let high = sleeper(9, || b.lock_with(timed()).map(drop));
    let chain = || [priority(&low), priority(&middle)];
    assert_eq!(chain(), [9, 9]);
    high.task().set_base_priority(Priority::new(7));
    assert_eq!(chain(), [7, 7]);
    expire(&high);
    assert_eq!(chain(), [2, 2]);
    assert_eq!(high.join(), Err(WaitError::TimedOut));
    step.complete();
    low.join();
    middle.join();
}

#[test]
fn after_a_hand_over_the_new_owner_inherits() {
    let _machine = machine();
    let (mutex, step) = (leak(Mutex::<Threads, ()>::new(())), leak(Completion::<Threads>::new()));
    let hold = || {
        let guard = mutex.lock();
        step.wait();
        drop(guard);
    };
    let (first, second) = (sleeper(1, hold), sleeper(2, hold));
    let first_task = first.task();
    step.complete();
    first.join();
    let high = sleeper(9, || drop(mutex.lock()));
    assert_eq!([first_task.priority().get(), priority(&second)], [1, 9]);
    step.complete();
    second.join();
    high.join();
}

#[test]
fn a_forgotten_guard_shows_in_its_task() {
    let _machine = machine();
    let mutex = leak(Mutex::<Threads, ()>::new(()));
    let thread = Threads::spawn(1, 1, || std::mem::forget(mutex.lock()));
    let task = thread.task();
    thread.join();
    // SAFETY: its thread has ended.
    assert!(unsafe { task.holds_mutex() });
}

#[test]
fn lock_both_takes_either_order_and_refuses_one_mutex_twice() {
    let _machine = machine();
    let [a, b] = leak([(); 2].map(|()| Mutex::<Threads, u32>::new(0)));
    let threads = [(1, a, b), (2, b, a)].map(|(cpu, first, second)| {
        Threads::spawn(cpu, 1, move || {
            for _ in 0..200 {
                let (mut first, mut second) = lock_both(first, second);
                *first += cpu as u32;
                *second += 10;
            }
        })
    });
    threads.into_iter().for_each(Spawned::join);
    assert_eq!(*a.lock(), 2200);
    assert_eq!(*b.lock(), 2400);
    assert_eq!(report(|| lock_both(a, a)), "lock_both was given the same mutex twice");
}
