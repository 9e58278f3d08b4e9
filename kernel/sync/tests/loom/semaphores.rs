//! The semaphore and the rw-semaphore.

use std::cell::Cell;

use pawl_sync::WaitError::{Interrupted, TimedOut};
use pawl_sync::{IrqGuard, Order, Priority, RwSemaphore, Semaphore, Wait, WriteGuard};

use crate::explore::{Freeable, Plain, explore, reached};
use crate::machine::Waiting::Polls;
use crate::machine::{LATER, Model, SOON};

fn empty() -> Semaphore<Model> {
    Semaphore::new(0, Order::Priority)
}

#[test]
fn a_unit_excludes_and_carries_data() {
    explore(&[1, 2, 3], 2).check(|| {
        let (semaphore, count) = (Semaphore::<Model>::new(1, Order::Fifo), Plain::new(0));
        let add = || {
            semaphore.down();
            count.set(count.get() + 1);
            semaphore.up();
        };
        Model::run(add, &[&add, &add]);
        assert_eq!((count.get(), semaphore.available()), (3, 1));
    });
}

#[test]
fn a_unit_that_races_with_a_timeout_is_neither_lost_nor_doubled() {
    explore(&[1, 1], 5).waiting(Polls).reaching(&["taken", "left"]).check(|| {
        let (semaphore, taken) = (empty(), Cell::new(false));
        let up = || Model::interrupt(|| semaphore.up());
        Model::run(|| taken.set(semaphore.down_with(SOON).is_ok()), &[&up]);
        assert_eq!(semaphore.available(), usize::from(!taken.get()));
        reached(if taken.get() { "taken" } else { "left" });
    });
}

#[test]
fn a_stale_timeout_does_not_end_the_next_wait() {
    explore(&[1, 1, 1], 2).reaching(&["taken", "timed out"]).check(|| {
        let (semaphore, taken) = (empty(), Cell::new(0));
        let waiter = || {
            let first = semaphore.down_with(Wait::until(LATER));
            reached(if first.is_ok() { "taken" } else { "timed out" });
            let never = LATER + std::time::Duration::from_secs(1);
            assert_eq!(semaphore.down_with(Wait::until(never)), Ok(()));
            taken.set(1 + usize::from(first.is_ok()));
        };
        let timer = || Model::task(0).expire(LATER, &mut IrqGuard::enter());
        Model::run(waiter, &[&timer, &|| (0..2).for_each(|_| semaphore.up())]);
        assert_eq!(taken.get() + semaphore.available(), 2);
    });
}

#[test]
fn an_interruption_is_never_missed_and_ends_no_wait_after_it_is_cleared() {
    explore(&[1, 1], 6).check(|| {
        let semaphore = empty();
        let waiter = || {
            assert_eq!(semaphore.down_with(Wait::FOREVER.interruptible()), Err(Interrupted));
            Model::task(0).clear_interrupt();
            assert_eq!(semaphore.down_with(SOON.interruptible()), Err(TimedOut));
        };
        Model::run(waiter, &[&|| Model::task(0).interrupt()]);
    });
}

#[test]
fn an_interruption_carries_its_reason() {
    explore(&[1, 1], 3).reaching(&["noticed"]).check(|| {
        let reason = Plain::new(0);
        let interrupter = || {
            reason.set(7);
            Model::task(1).interrupt();
        };
        let worker = || {
            if Model::task(1).is_interrupted() {
                assert_eq!(reason.get(), 7);
                reached("noticed");
            }
        };
        Model::run(interrupter, &[&worker]);
    });
}

#[test]
fn a_semaphore_may_be_freed_while_its_timer_fires() {
    explore(&[1, 1, 1], 3).reaching(&["freed"]).check(|| {
        let semaphore = Freeable::new(empty());
        // SAFETY: a wait that succeeds comes after the one `up`.
        let waiter = || unsafe {
            if semaphore.get().down_with(Wait::until(LATER)).is_ok() {
                semaphore.free();
                reached("freed");
            }
        };
        let timer = || Model::task(0).expire(LATER, &mut IrqGuard::enter());
        // SAFETY: it is freed only after this.
        Model::run(waiter, &[&timer, &|| unsafe { semaphore.get() }.up()]);
    });
}

#[test]
fn a_change_of_priority_finds_a_task_that_is_joining_the_line() {
    explore(&[1, 2, 1], 3).check(|| {
        let (semaphore, first) = (empty(), Cell::new(None));
        let wait = |cpu| {
            semaphore.down();
            first.set(first.get().or(Some(cpu)));
            semaphore.up();
        };
        let promoter = || {
            Model::task(2).set_base_priority(Priority::new(3));
            (1..3).for_each(Model::until_blocked);
            semaphore.up();
        };
        Model::run(promoter, &[&|| wait(1), &|| wait(2)]);
        assert_eq!(first.get(), Some(2));
    });
}

type Rw = RwSemaphore<Model, u32>;

#[test]
fn readers_and_writers_exclude_each_other() {
    for writers in [1, 2] {
        explore(&[1, 2, 3], 2).check(move || {
            let lock = Rw::new(0);
            let (read, write) = (|| assert!(*lock.read() <= writers), || *lock.write() += 1);
            Model::run(write, &[&read, if writers == 2 { &write } else { &read }]);
            assert_eq!(*lock.try_write().expect("nothing is left in it"), writers);
        });
    }
}

#[test]
fn a_downgrade_lets_no_writer_in_and_the_last_reader_wakes_it() {
    explore(&[1, 1, 1], 2).check(|| {
        let lock = Rw::new(0);
        let mut writing = lock.write();
        let downgrader = || {
            *writing = 1;
            assert_eq!(*WriteGuard::downgrade(writing), 1);
        };
        Model::run(downgrader, &[&|| assert_ne!(*lock.read(), 0), &|| *lock.write() = 2]);
        assert_eq!(*lock.try_write().expect("nothing is left in it"), 2);
    });
}

#[test]
fn a_writer_that_times_out_lets_in_the_reader_behind_it() {
    explore(&[1, 1], 3).check(|| {
        let lock = Rw::new(7);
        // A reader that never leaves, so that only the writer can admit the other one.
        std::mem::forget(lock.read());
        let writer = || assert_eq!(lock.write_with(SOON).err(), Some(TimedOut));
        Model::run(|| assert_eq!(*lock.read(), 7), &[&writer]);
    });
}

#[test]
fn a_release_that_races_with_a_timeout_strands_nobody() {
    explore(&[1, 1, 1], 2).reaching(&["wrote", "timed out"]).check(|| {
        let lock = Rw::new(0);
        let writing = lock.write();
        let timed = || reached(lock.write_with(SOON).map_or("timed out", |_| "wrote"));
        Model::run(|| drop(writing), &[&timed, &|| assert_eq!(*lock.read(), 0)]);
        assert!(lock.try_write().is_some());
    });
}
