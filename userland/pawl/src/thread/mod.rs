//! Threads. The highest-priority ones that are ready always run.

mod join;
mod scope;
mod spawn;
mod stack;

pub use join::JoinHandle;
use pawl_abi::Plain;
use pawl_abi::syscall::{Call, STACK_SPAN};
pub use scope::{Scope, ScopedJoinHandle, scope};
pub use spawn::{Builder, spawn};

use crate::system::ThreadInfo;
use crate::time::{Duration, Instant};
use crate::{CpuSet, Error, Priority, Result, arch, missing, sys};

/// The bytes at the top of every stack that belong to the runtime. The last four hold the thread's
/// handle, which is the only thread-local state.
const RESERVED: usize = 64;

#[inline(always)]
fn handle_cell() -> *mut u32 {
    let last_byte = arch::stack_pointer() | (STACK_SPAN - 1);
    core::ptr::with_exposed_provenance_mut(last_byte - (size_of::<u32>() - 1))
}

/// Records a new thread's handle. It is the first thing that the thread does.
pub(crate) fn enter(handle: u32) {
    // SAFETY: every stack ends where its span does, and its top is reserved for this.
    unsafe { handle_cell().write(handle) }
}

#[inline(always)]
pub(crate) fn own_handle() -> u32 {
    // SAFETY: as in `enter`.
    unsafe { handle_cell().read() }
}

/// The name of a thread of this process. Once the thread is gone, its methods fail with
/// [`BadHandle`](crate::Error::BadHandle).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Thread(u32);

impl Thread {
    /// Sets its priority, from 1 to the process's ceiling.
    pub fn set_priority(self, priority: Priority) -> Result<()> {
        let priority = priority.get().into();
        let outcome = sys::call(Call::ThreadSetPriority, [self.0.into(), priority]);
        outcome.map(drop).inspect_err(|&error| explain(error, priority, 0, 0))
    }

    /// Sets the CPUs that it may use, which must be online and among the process's.
    pub fn set_affinity(self, cpus: CpuSet) -> Result<()> {
        let outcome = sys::call(Call::ThreadSetAffinity, [self.0.into(), cpus.bits()]);
        outcome.map(drop).inspect_err(|&error| explain(error, 0, cpus.bits(), 0))
    }

    /// Its state, priorities, CPU and time used.
    pub fn info(self) -> Result<ThreadInfo> {
        let mut record = pawl_abi::info::ThreadInfo::zeroed();
        let slots = [self.0.into(), sys::address(&raw mut record)];
        // SAFETY: the kernel writes only the record.
        unsafe { sys::syscall(Call::ThreadInfo as u64, slots) }?;
        Ok(ThreadInfo::from_record(&record))
    }
}

fn explain(error: Error, priority: u64, cpus: u64, budget: u64) {
    if error == Error::Denied {
        missing::scheduling(priority, cpus, budget);
    }
}

/// The calling thread.
#[inline]
pub fn current() -> Thread {
    Thread(own_handle())
}

/// Lets the other ready threads of the same priority run.
#[inline]
pub fn yield_now() {
    let _ = sys::call(Call::Yield, []);
}

/// Sleeps for at least `duration`.
#[inline]
pub fn sleep(duration: Duration) {
    sleep_until(Instant::now() + duration);
}

/// Sleeps until `deadline`.
#[inline]
pub fn sleep_until(deadline: Instant) {
    let _ = sys::call(Call::SleepUntil, [deadline.0]);
}
