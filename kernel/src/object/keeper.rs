//! Who pays for starting and stopping a process.
//!
//! A process cannot load itself or free its own address space, so another thread does that work: the
//! process's *keeper*. The keeper is a thread of the supervisor, or the kernel's `init`. If it worked at
//! a fixed priority, a high one would let a process that keeps crashing starve other threads, and a
//! low one would delay the restart of an urgent service.
//!
//! So the work is treated as the process's own. While the keeper does it:
//!
//! - The keeper runs at the process's priority or higher.
//! - The process's budget pays for the CPU time.
//! - The keeper is a member of the process's group. It therefore inherits the priority of callers that
//!   wait for the process's services to come back.
//!
//! A keeper can thus have a low priority of its own, and neither delay nor starve anybody.
//!
//! A thread stays in the group between a stop and the restart that follows it. A thread that has called
//! [`Process::watch`] stays in the group permanently, so it inherits even before it has learned that the
//! process has ended. [`teardown`](super::teardown) describes the work itself.

use core::sync::atomic::Ordering::SeqCst;

use super::Process;
use crate::ipc::Signal;
use crate::sched;

impl Process {
    fn appoint_caller(&'static self, is_permanent: bool) {
        let is_permanent_keeper = &sched::current().user.is_permanent_keeper;
        if is_permanent || !is_permanent_keeper.load(SeqCst) {
            is_permanent_keeper.store(is_permanent, SeqCst);
            sched::become_keeper(Some(self.threads));
        }
    }

    /// Makes the calling thread the permanent keeper, and has `signal` sent whenever the process ends.
    pub fn watch(&'static self, signal: Signal) {
        self.appoint_caller(true);
        self.watcher.set(Some(signal));
    }

    /// Runs `work` as the process's keeper. If the process `is_to_restart`, the calling thread remains
    /// the keeper afterwards.
    pub(super) fn as_keeper<R>(&'static self, is_to_restart: bool, work: impl FnOnce() -> R) -> R {
        self.appoint_caller(false);
        sched::at_least_at(self.spec.priority, || {
            let thread = sched::current();
            // The first start counts as part of the boot, so the budget does not pay for it.
            let (budget, began) =
                (self.budget.as_ref().filter(|_| self.has_run()), thread.cpu_time());
            let result = work();
            budget.inspect(|budget| budget.charge(thread.cpu_time().saturating_sub(began)));
            if !is_to_restart && !thread.user.is_permanent_keeper.load(SeqCst) {
                sched::become_keeper(None);
            }
            result
        })
    }
}
