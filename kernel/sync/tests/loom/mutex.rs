//! The mutex and inheritance. The machine checks after each execution that no boost is left over.

use std::cell::Cell;
use std::rc::Rc;

use pawl_sync::WaitError::TimedOut;
use pawl_sync::wait::WaitLock;
use pawl_sync::{IrqGuard, Mutex, Order, Priority, Wait, lock_both};

use crate::explore::{explore, reached};
use crate::machine::Waiting::Polls;
use crate::machine::{LATER, Model, SOON, until};

fn mutex() -> Mutex<Model, u32> {
    Mutex::new(0)
}

#[test]
fn two_tasks_exclude_each_other() {
    explore(&[1, 2], 5).waiting(Polls).check(|| {
        let mutex = mutex();
        let add_twice = || (0..2).for_each(|_| *mutex.lock() += 1);
        Model::run(add_twice, &[&add_twice]);
        assert_eq!(mutex.into_inner(), 4);
    });
}

#[test]
fn three_tasks_exclude_each_other() {
    explore(&[1, 2, 3], 4).check(|| {
        let mutex = mutex();
        let add = || *mutex.lock() += 1;
        Model::run(add, &[&add, &add]);
        assert_eq!(*mutex.try_lock().expect("it is free"), 3);
    });
}

#[test]
fn a_timeout_takes_the_boost_away_at_once() {
    explore(&[1, 9], 5).check(|| {
        let mutex = mutex();
        let _guard = mutex.lock();
        let high = || {
            assert_eq!(mutex.lock_with(SOON).err(), Some(TimedOut));
            assert!(Model::priority(0) <= 2);
        };
        // The owner takes its own task's lock meanwhile.
        Model::run(|| Model::task(0).set_base_priority(Priority::new(2)), &[&high]);
    });
}

#[test]
fn a_timeout_races_with_the_unlock() {
    explore(&[1, 9], 5).reaching(&["locked", "timed out"]).check(|| {
        let mutex = mutex();
        let mut guard = mutex.lock();
        let low = || {
            *guard = 1;
            drop(guard);
            assert_eq!(Model::priority(0), 1);
        };
        let high = || {
            reached(mutex.lock_with(SOON).map_or("timed out", |_| "locked"));
            assert_eq!(*mutex.lock(), 1);
        };
        Model::run(low, &[&high]);
    });
}

#[test]
fn a_timeout_races_with_a_hand_over_among_two_waiters() {
    explore(&[1, 5, 9], 3).reaching(&["locked", "timed out"]).check(|| {
        let mutex = mutex();
        let guard = mutex.lock();
        let high = || reached(mutex.lock_with(SOON).map_or("timed out", |_| "locked"));
        Model::run(|| drop(guard), &[&|| *mutex.lock() += 1, &high]);
        assert_eq!(*mutex.try_lock().expect("it is free"), 1);
    });
}

#[test]
fn the_task_that_was_handed_the_mutex_inherits() {
    explore(&[1, 2, 9], 2).reaching(&["inherited"]).check(|| {
        let (mutex, high_is_done) = (mutex(), Cell::new(false));
        let guard = mutex.lock();
        let first = || {
            Model::until_blocked(1);
            drop(guard);
            assert_eq!(Model::priority(0), 1);
        };
        let second = || {
            let _guard = mutex.lock();
            if !high_is_done.get() {
                until(|| Model::priority(1) == 9);
                reached("inherited");
            }
        };
        let high = || {
            let _guard = mutex.lock();
            high_is_done.set(true);
        };
        Model::run(first, &[&second, &high]);
    });
}

#[test]
fn a_boost_follows_a_chain_that_is_still_forming() {
    explore(&[1, 2, 9], 2).check(|| {
        let a = mutex();
        let b = mutex();
        let (guard, b_is_held) = (a.lock(), Cell::new(false));
        let low = || {
            until(|| Model::priority(0) == 9);
            drop(guard);
        };
        let middle = || {
            let _b = b.lock();
            b_is_held.set(true);
            *a.lock() += 1;
        };
        let high = || {
            until(|| b_is_held.get());
            *b.lock() += 1;
        };
        Model::run(low, &[&middle, &high]);
    });
}

#[test]
fn a_timeout_ripples_along_a_chain_that_is_coming_apart() {
    explore(&[1, 2, 9], 2).reaching(&["locked", "timed out"]).check(|| {
        let a = mutex();
        let b = mutex();
        let guard = a.lock();
        let low = || {
            Model::until_blocked(1);
            drop(guard);
        };
        let high = || reached(b.lock_with(SOON).map_or("timed out", |_| "locked"));
        Model::run(low, &[&|| drop((b.lock(), a.lock())), &high]);
    });
}

#[test]
fn a_timeout_takes_the_boost_from_the_whole_chain() {
    explore(&[1, 2, 9], 2).check(|| {
        let a = mutex();
        let b = mutex();
        let (guard, has_timed_out) = (a.lock(), Cell::new(false));
        let low = || {
            until(|| has_timed_out.get());
            drop(guard);
        };
        let high = || {
            Model::until_blocked(1);
            assert_eq!(b.lock_with(SOON).err(), Some(TimedOut));
            assert_eq!([0, 1].map(Model::priority), [2, 2]);
            has_timed_out.set(true);
        };
        Model::run(low, &[&|| drop((b.lock(), a.lock())), &high]);
    });
}

#[test]
fn a_new_owner_inherits_from_the_waiters_that_remain() {
    explore(&[1, 3, 2], 2).check(|| {
        let (mutex, is_promoted) = (mutex(), Cell::new(false));
        let guard = mutex.lock();
        let first = || {
            (1..3).for_each(Model::until_blocked);
            drop(guard);
            Model::task(2).set_base_priority(Priority::new(9));
            is_promoted.set(true);
        };
        let second = || {
            Model::until_blocked(2);
            let _guard = mutex.lock();
            until(|| is_promoted.get());
            assert_eq!(Model::priority(1), 9);
        };
        Model::run(first, &[&second, &|| drop(mutex.lock())]);
    });
}

#[test]
fn a_line_that_changes_owner_takes_its_boost_from_the_whole_chain() {
    explore(&[1, 2, 9], 1).check(|| {
        let (mutex, line) = (mutex(), WaitLock::<Model, ()>::new(Order::Priority, ()));
        let guard = mutex.lock();
        // SAFETY: the task outlasts the test.
        unsafe { line.lock(&mut IrqGuard::enter()).set_owner(Some(Model::task(1).into())) };
        let low = || {
            until(|| Model::priority(0) == 9);
            let mut irq = IrqGuard::enter();
            // SAFETY: there is no new owner.
            unsafe { line.lock(&mut irq).set_owner(None) };
            drop(irq);
            until(|| Model::priority(0) == 2);
            let waiters = line.lock(&mut IrqGuard::enter()).take_all();
            drop(waiters);
            drop(guard);
        };
        let high = || _ = line.lock(&mut IrqGuard::enter()).wait(Wait::FOREVER, 0).unwrap();
        Model::run(low, &[&|| drop(mutex.lock()), &high]);
    });
}

#[test]
#[cfg_attr(feature = "checking", ignore = "the checker reports the cycle")]
fn a_timeout_breaks_a_deadlock() {
    explore(&[1, 9], 5).reaching(&["timed out"]).check(|| {
        let (a, b) = (mutex(), mutex());
        let timed = || {
            let _b = b.lock();
            reached(a.lock_with(SOON).map_or("timed out", |_| "locked"));
        };
        Model::run(|| drop((a.lock(), b.lock())), &[&timed]);
    });
}

#[test]
fn lock_both_cannot_deadlock() {
    explore(&[1, 2], 6).check(|| {
        let (a, b) = (mutex(), mutex());
        let add = |first, second| {
            let (mut first, mut second) = lock_both(first, second);
            (*first, *second) = (*first + 1, *second + 10);
        };
        Model::run(|| add(&a, &b), &[&|| add(&b, &a)]);
        assert_eq!((a.into_inner(), b.into_inner()), (11, 11));
    });
}

/// A ripple takes an interrupt while it visits a task, and the handler needs that task's CPU.
#[test]
fn a_task_that_waits_for_a_visitor_takes_interrupts() {
    explore(&[9, 2, 1], 0).reaching(&["answered"]).check(|| {
        let a = mutex();
        let b = mutex();
        let handler = || {
            let answered = Rc::new(Cell::new(false));
            let answer = answered.clone();
            Model::send_interrupt(2, move || answer.set(true));
            Model::task(2).interrupt();
            until(|| answered.get());
            reached("answered");
        };
        let promoter = || {
            (1..3).for_each(Model::until_blocked);
            Model::send_interrupt(0, handler);
            Model::task(1).set_base_priority(Priority::new(5));
        };
        let middle = || {
            Model::until_blocked(2);
            drop((b.lock(), a.lock()));
        };
        let low = || {
            let _a = a.lock();
            pawl_sync::sleep::<Model>(Wait::FOREVER.interruptible());
        };
        Model::run(promoter, &[&middle, &low]);
    });
}

/// A call as a kernel's IPC makes it: the server moves a caller to its line of clients.
#[test]
fn a_timeout_finds_a_task_that_moves_to_another_line() {
    explore(&[9, 1, 1], 2).reaching(&["answered", "timed out"]).check(|| {
        let callers = WaitLock::<Model, ()>::new(Order::Priority, ());
        let mut irq = IrqGuard::enter();
        let has_called = Cell::new(false);
        let client = || {
            let line = callers.lock(&mut irq);
            has_called.set(true);
            match line.wait(Wait::until(LATER), 0) {
                Ok(7) => reached("answered"),
                Err(TimedOut) => reached("timed out"),
                other => panic!("the wait gave {other:?}"),
            }
            drop(irq);
        };
        let server = || {
            until(|| has_called.get());
            let mut irq = IrqGuard::enter();
            // SAFETY: the server lets its client go below.
            unsafe { callers.lock(&mut irq).accept_first() };
            let priority = Model::priority(1);
            let client = pawl_sync::Task::take_client(&mut irq);
            assert!(client.is_none() || priority == 9);
            assert_eq!(Model::priority(1), 1);
            client.into_iter().for_each(|client| client.with_note(7).wake(&irq));
        };
        let timer = || Model::task(0).expire(LATER, &mut IrqGuard::enter());
        Model::run(client, &[&server, &timer]);
    });
}
