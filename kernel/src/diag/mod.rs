//! Diagnostics: the log, traces, the latency probe, reports about a process that crashes or hangs, and
//! the kernel's panic handler.

mod crash;
pub(crate) mod dma;
pub(crate) mod jobs;
pub(crate) mod logging;
pub mod nmi;
pub(crate) mod probe;
pub mod shutdown;
mod stack;
pub(crate) mod table;
pub(crate) mod trace;

use pawl_abi::ProcessId;
use pawl_abi::info::ThreadDetails;

pub(crate) use self::crash::{report_fault, report_pending_failures, report_quota};
use crate::ipc::deadlock::Waiting;
use crate::object::system;
use crate::sched::Thread;

/// What `ps` shows of a thread beside its [`info`](Thread::info).
pub(crate) fn details(thread: &Thread) -> ThreadDetails {
    let (stack_used, stack_size) = stack::usage(thread).unwrap_or_default();
    ThreadDetails { stack_used, stack_size, ..Waiting::of(thread).record() }
}

fn process_name(id: u32) -> &'static str {
    ProcessId::from_raw(id).map_or("kernel", |id| system().processes[id.index()].spec.name)
}
