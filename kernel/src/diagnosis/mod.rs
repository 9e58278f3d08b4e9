//! What tells a program's author why it has crashed or hangs. All of it runs in threads, preemptibly.

mod crash;
pub mod deadlock;
mod stack;
pub mod table;
mod waits;

use pawl_abi::ProcessId;
use pawl_abi::info::ThreadDetails;
use pawl_abi::report::ThreadName;

pub use self::crash::{report_fault, report_quota, report_uncleared};
pub use self::waits::{Announcement, Target, is_client, may_be_stuck};
use crate::object::system;
use crate::sched::Thread;

/// What `ps` shows of a thread beside its [`info`](Thread::info).
pub fn details(thread: &Thread) -> ThreadDetails {
    let (stack_used, stack_size) = stack::usage(thread).unwrap_or_default();
    ThreadDetails { stack_used, stack_size, ..waits::Waiting::of(thread).record() }
}

fn process_name(id: u32) -> &'static str {
    ProcessId::from_raw(id).map_or("kernel", |id| system().processes[id.index()].spec.name)
}

fn name_of(thread: &Thread) -> ThreadName<'_> {
    ThreadName {
        process: process_name(thread.user.process_id),
        id: thread.id(),
        name: thread.name(),
    }
}
