//! Stops a machine that hangs, and prints its threads as `ps` does. It needs no shell and no console.
//!
//! The request is an NMI, so it gets through whatever the processes do. The threads' details are
//! behind locks that only a thread may take, so the `log` thread collects them, at the highest priority.

use alloc::vec::Vec;
use core::fmt::Write;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::report::ThreadTable;
use pawl_abi::{Priority, ProcessId};
use pawl_sync::atomic::AtomicBool;
use spin::Once;

use crate::arch;
use crate::diag::logging::{self, Console};
use crate::diag::shutdown;
use crate::mm::Ref;
use crate::sched::{self, Thread};

/// The most threads that are shown. Their details fit in the smallest heap.
const MAX_THREADS: usize = 2048;

static PRINTER: Once<Ref<Thread>> = Once::new();
static IS_REQUESTED: AtomicBool = AtomicBool::new(false);
/// The thread that was running at the highest priority, and was lowered so that the printer can run.
static DISPLACED: Once<Ref<Thread>> = Once::new();

/// Names the thread that calls [`print_if_requested`] whenever the log wakes it.
pub fn set_printer(thread: Ref<Thread>) {
    PRINTER.call_once(|| thread);
}

/// Asks the `log` thread to print the table. A softirq may call it.
pub fn request() {
    let Some(printer) = PRINTER.get().filter(|_| !IS_REQUESTED.swap(true, SeqCst)) else { return };
    let running = sched::current();
    if running.task().base_priority() == Priority::MAX {
        DISPLACED.call_once(|| running.to_ref());
        _ = running.set_priority(Priority::new(Priority::MAX.get() - 1));
    }
    _ = printer.set_priority(Priority::MAX);
    logging::wake_thread();
}

pub fn print_if_requested() {
    if !IS_REQUESTED.load(SeqCst) {
        return;
    }
    let mut threads = Vec::new();
    let count = sched::threads_from(0).take(MAX_THREADS + 1).count();
    _ = threads.try_reserve_exact(count.min(MAX_THREADS));
    for thread in sched::threads_from(0).take(threads.capacity()) {
        let mut info = thread.info();
        if DISPLACED.get().is_some_and(|displaced| displaced.id() == info.id) {
            (info.priority, info.effective_priority) = (Priority::MAX.get(), Priority::MAX.get());
        }
        threads.push((info, super::details(&thread)));
    }
    threads.sort_unstable_by_key(|(thread, _)| {
        (ProcessId::from_raw(thread.process).map(ProcessId::index), thread.id)
    });
    shutdown::take_over();
    let table = ThreadTable { threads: &threads, process: &super::process_name };
    let rest = if count > threads.len() { "and more\n" } else { "" };
    _ = writeln!(Console, "pawl: threads:\n{table}{rest}pawl: end of the threads");
    arch::cpu::halt_forever()
}
