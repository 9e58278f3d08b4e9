//! The spinlocks.

use pawl_sync::spin::{Algorithm, Mcs, Queued, TestAndSet, Ticket};
use pawl_sync::{RwSpinLock, SpinGuard, SpinLock};

use crate::platform::{CPUS, Threads};
use crate::{Log, eventually, leak, machine};

fn counts<A: Algorithm + 'static>() {
    let _machine = machine();
    let lock = leak(SpinLock::<Threads, u32, A>::new(0));
    let threads =
        CPUS.map(|cpu| Threads::spawn(cpu, 1, || (0..500).for_each(|_| *lock.lock() += 1)));
    threads.into_iter().for_each(|thread| thread.join());
    let guard = lock.try_lock().unwrap();
    assert_eq!(*guard, 2000);
    assert!(lock.is_locked() && !lock.is_contended() && lock.try_lock().is_none());
}

#[test]
fn every_algorithm_excludes() {
    counts::<Queued>();
    counts::<Ticket>();
    counts::<Mcs>();
    counts::<TestAndSet>();
}

#[test]
fn tickets_wrap_around() {
    let _machine = machine();
    let lock = SpinLock::<Threads, u32, Ticket>::new(0);
    for _ in 0..70_000 {
        *lock.try_lock().expect("it is free") += 1;
    }
    assert_eq!(lock.into_inner(), 70_000);
}

#[test]
#[cfg(not(feature = "checking"))]
fn the_default_lock_is_one_word() {
    assert_eq!(size_of::<SpinLock<Threads, ()>>(), 4);
}

#[test]
fn a_long_holder_lets_a_waiter_in() {
    let _machine = machine();
    let lock = leak(SpinLock::<Threads, u32, Ticket>::new(0));
    let mut guard = lock.lock();
    assert!(!SpinGuard::let_others_in(&mut guard));
    let waiter = Threads::spawn(1, 1, || *lock.lock() = 7);
    eventually(|| lock.is_contended());
    assert!(SpinGuard::let_others_in(&mut guard));
    assert_eq!(*guard, 7);
    drop(guard);
    waiter.join();
}

#[test]
fn a_waiting_writer_keeps_out_later_readers() {
    let _machine = machine();
    let (lock, log) = (leak(RwSpinLock::<Threads, ()>::new(())), leak(Log::default()));
    let reading = lock.read();
    let can_read = || Threads::spawn(2, 1, || lock.try_read().is_some()).join();
    assert!(can_read());
    let writer = Threads::spawn(1, 1, || {
        let _guard = lock.write();
        log.push("writer");
    });
    eventually(|| lock.is_contended());
    assert!(!can_read());
    let reader = Threads::spawn(2, 1, || {
        let _guard = lock.read();
        log.push("reader");
    });
    drop(reading);
    writer.join();
    reader.join();
    assert_eq!(log.events(), ["writer", "reader"]);
}
