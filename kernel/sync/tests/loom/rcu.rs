//! The RCU protocol.

use std::sync::Arc;

use loom::sync::atomic::AtomicBool;
use loom::sync::atomic::Ordering::Relaxed;
use pawl_sync::rcu::{self, RcuBox, RcuCell, RcuList};

use crate::explore::{Plain, explore, reached};
use crate::machine::Model;

/// Memory that outlives its value, so that loom can judge a read that comes too late.
struct Memory(Plain<u32>);

// SAFETY: loom checks every access.
unsafe impl Sync for Memory {}

const FREED: u32 = 0;

struct Value(Arc<Memory>);

impl Value {
    fn new(number: u32) -> Self {
        let memory = Arc::new(Memory(Plain::new(FREED)));
        memory.0.set(number);
        Self(memory)
    }

    /// Reads it after a point at which loom can run the others.
    fn read(&self) -> u32 {
        let memory = self.0.clone();
        AtomicBool::new(false).load(Relaxed);
        let number = memory.0.get();
        assert_ne!(number, FREED, "read after it was freed");
        number
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        self.0.0.set(FREED);
    }
}

fn boxed(number: u32) -> Option<RcuBox<Value>> {
    RcuBox::try_new(Value::new(number)).ok()
}

fn cell() -> RcuCell<Model, Value> {
    let cell = RcuCell::new();
    cell.replace(boxed(1));
    cell
}

fn read(cell: &RcuCell<Model, Value>) {
    let number = cell.get(&rcu::read()).expect("it is never empty").read();
    reached(if number == 1 { "old" } else { "new" });
}

#[test]
fn a_grace_period_outlasts_old_readers_and_later_ones_see_the_update() {
    explore(&[1, 1], 4).reaching(&["old", "new"]).check(|| {
        let cell = cell();
        let reader = || {
            read(&cell);
            Model::reschedule();
            read(&cell);
        };
        Model::run(|| drop(cell.replace(boxed(2)).unwrap().reclaim()), &[&reader]);
    });
}

#[test]
fn the_last_cpu_to_report_carries_the_reads_of_the_others() {
    explore(&[1, 1, 1], 3).reaching(&["old", "new"]).check(|| {
        let cell = cell();
        let updater = || drop(cell.replace(boxed(2)).unwrap().reclaim());
        Model::run(updater, &[&|| read(&cell), &|| read(&cell)]);
    });
}

#[test]
fn idle_cpus_end_one_grace_period_after_another() {
    explore(&[1, 1, 1], 2).check(|| {
        let cell = cell();
        let replace = |new| cell.replace(boxed(new)).unwrap().reclaim().read();
        Model::run(|| assert_eq!([replace(2), replace(3)], [1, 2]), &[&|| (), &|| ()]);
    });
}

#[test]
fn two_updaters_wait_for_each_other_as_readers() {
    explore(&[1, 2], 3).check(|| {
        let cell = cell();
        let both = || {
            read(&cell);
            drop(cell.replace(boxed(2)).unwrap().reclaim());
        };
        Model::run(both, &[&both]);
    });
}

#[test]
fn the_worker_runs_a_callback_after_the_readers() {
    explore(&[1, 1, 1], 3).reaching(&["old", "new"]).check(|| {
        let cell = cell();
        let updater = || drop(cell.replace(boxed(2)));
        Model::run(updater, &[&rcu::work::<Model>, &|| read(&cell)]);
        assert_eq!(rcu::pending::<Model>(), 0);
    });
}

#[test]
fn a_barrier_waits_for_a_batch_that_another_thread_runs() {
    explore(&[1, 2], 3).check(|| {
        let call_and_wait = || {
            let value = Value::new(1);
            let memory = value.0.clone();
            rcu::call::<Model>(|| drop(value)).unwrap();
            rcu::barrier::<Model>();
            assert_eq!(memory.0.get(), FREED);
        };
        Model::run(call_and_wait, &[&call_and_wait]);
    });
}

#[test]
fn a_reader_walks_a_list_that_changes() {
    explore(&[1, 1], 4).reaching(&["removed", "added"]).check(|| {
        let list = RcuList::<Model, Value>::new();
        (1..=2).for_each(|number| list.push(Value::new(number)).unwrap());
        let updater = || {
            list.push(Value::new(3)).unwrap();
            assert!(list.remove(|value| value.read() == 1).is_some());
        };
        let reader = || match list.iter(&rcu::read()).map(Value::read).collect::<Vec<_>>()[..] {
            [1, 2] => (),
            [1, 2, 3] => reached("added"),
            [2, 3] => reached("removed"),
            ref other => panic!("saw {other:?}"),
        };
        Model::run(updater, &[&reader]);
    });
}
