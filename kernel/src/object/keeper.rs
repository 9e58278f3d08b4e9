//! Starting and stopping a process is that process's work, though another thread does it: its *keeper*.
//!
//! For the time of the work the keeper runs at no less than the process's priority, and the process's
//! budget pays. It also joins the process's group, and so inherits from the callers that wait for the
//! services to come back. A keeper that has a low priority of its own therefore delays nobody, and
//! still starves nobody.

use core::sync::atomic::Ordering::SeqCst;

use super::Process;
use crate::ipc::Signal;
use crate::sched;

impl Process {
    fn appoint_caller(&'static self, for_good: bool) {
        let is_watching = &sched::current().user.is_watching;
        if for_good || !is_watching.load(SeqCst) {
            is_watching.store(for_good, SeqCst);
            sched::become_keeper(Some(self.threads));
        }
    }

    /// Makes the calling thread its keeper for good, and has `signal` sent whenever it ends.
    pub fn watch(&'static self, signal: Signal) {
        self.appoint_caller(true);
        self.watcher.set(Some(signal));
    }

    /// Does `work` as its keeper. If the process `is_to_restart`, the caller stays that afterwards.
    pub(super) fn as_keeper<R>(&'static self, is_to_restart: bool, work: impl FnOnce() -> R) -> R {
        self.appoint_caller(false);
        sched::at_least_at(self.spec.priority, || {
            let thread = sched::current();
            // The first start belongs to the boot.
            let (budget, began) =
                (self.budget.as_ref().filter(|_| self.has_run()), thread.cpu_time());
            let result = work();
            budget.inspect(|budget| budget.charge(thread.cpu_time().saturating_sub(began)));
            if !is_to_restart && !thread.user.is_watching.load(SeqCst) {
                sched::become_keeper(None);
            }
            result
        })
    }
}
