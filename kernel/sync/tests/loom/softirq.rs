//! Tasklets and softirqs.

use std::cell::Cell;
use std::ptr;

use loom::sync::atomic::AtomicU32;
use loom::sync::atomic::Ordering::Relaxed;
use pawl_sync::{Platform, Softirq, Tasklet, softirq};

use crate::explore::{Plain, explore, reached};
use crate::machine::Model;

/// What the handlers, which are plain functions, work on.
struct Device {
    tasklet: Tasklet<Model>,
    softirq: Softirq<Model>,
    /// `Relaxed`: the tasklet must order it.
    requests: AtomicU32,
    served: Plain<u32>,
    runs: [Cell<u32>; 3],
}

thread_local!(static DEVICE: Cell<*const Device> = const { Cell::new(ptr::null()) });

fn device() -> &'static Device {
    // SAFETY: `with_device` keeps it until the handlers are done.
    unsafe { &*DEVICE.get() }
}

fn count_run() {
    device().runs[Model::cpu().index()].update(|runs| runs + 1);
}

fn with_device(test: impl FnOnce(&'static Device)) {
    let serve = || {
        count_run();
        device().served.set(device().requests.load(Relaxed));
    };
    let owned = Device {
        tasklet: Tasklet::new(serve),
        softirq: Softirq::new(count_run),
        requests: AtomicU32::new(0),
        served: Plain::new(0),
        runs: Default::default(),
    };
    DEVICE.set(&raw const owned);
    test(device());
}

#[test]
fn a_tasklet_runs_on_one_cpu_at_a_time_and_after_each_request() {
    explore(&[1, 1, 1], 3).reaching(&["ran again", "ran on each"]).check(|| {
        with_device(|device| {
            let request = || {
                Model::interrupt(|| {
                    device.requests.fetch_add(1, Relaxed);
                    device.tasklet.schedule();
                });
            };
            Model::run(request, &[&request, &request]);
            assert_eq!(device.served.get(), 3);
            match device.runs.each_ref().map(Cell::get) {
                [1, 1, 1] => reached("ran on each"),
                runs if runs.contains(&2) => reached("ran again"),
                _ => (),
            }
        });
    });
}

#[test]
fn a_softirq_runs_where_it_is_raised_also_from_a_thread() {
    explore(&[1, 1], 3).check(|| {
        with_device(|device| {
            let from_thread = || {
                device.softirq.raise();
                softirq::work::<Model>();
            };
            Model::run(from_thread, &[&|| Model::interrupt(|| device.softirq.raise())]);
            assert_eq!(device.runs.each_ref().map(Cell::get), [1, 1, 0]);
        });
    });
}
