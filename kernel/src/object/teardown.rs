//! Ending a process, and freeing everything that it holds.
//!
//! # The problem
//!
//! A process can end at any moment: a thread exits or faults, the watchdog expires, or the supervisor
//! stops it. Its other threads may then be in user mode on other CPUs, asleep in the kernel, or creating
//! more threads. The kernel never stops a thread in the middle of a system call, so each thread has to
//! run to its own exit. The process's memory can be freed only after the last of them has done so.
//! Freeing takes time in proportion to the size of the process, so it must be preemptible, and the
//! process must pay for it.
//!
//! Teardown therefore has two phases. [`Process::end`] records the cause and kills the threads, and any
//! thread may call it. [`Process::stop`] waits for the threads and frees the resources. It runs in the
//! process's [keeper](super::keeper), which is never one of the process's own threads.
//!
//! # States
//!
//! | state | threads | memory and handles | what leads to the next state |
//! | --- | --- | --- | --- |
//! | `Stopped` | none | none | `start` |
//! | `Running` | at least one | in use | `end` |
//! | `Ended` | exiting, or gone | still allocated | `stop`, which leads back to `Stopped` |
//!
//! # Invariants
//!
//! - The state changes only under the `lifecycle` spinlock. The first call of `end` in a run records
//!   its cause, and later calls do nothing.
//! - The `control` mutex is held throughout `start` and `stop`, so two runs never overlap.
//! - After `end`, every thread is *barred* before any is killed or exits. A barred thread exits instead
//!   of returning to user mode. A program therefore never observes its own teardown, such as a join that
//!   succeeds because a sibling was killed.
//! - After `end`, a thread cannot change its own or a sibling's priority or affinity, so it cannot undo
//!   the settings that let the threads exit promptly.
//! - `release` runs only when the process has no threads.
//!
//! # A race: one thread faults while another creates a third
//!
//! 1. On CPU 0, thread A has built a new thread N, but has not yet added N to the process's group.
//! 2. On CPU 1, thread B faults and calls `end`. It sets the state to `Ended`, and signals the keeper.
//! 3. B goes through the group twice, first to bar each thread and then to kill each. It finds A, but
//!    not N.
//! 4. A is still in its system call. It adds N to the group, and only then reads the state. It sees
//!    `Ended` and kills N itself, so N exits without ever reaching user mode.
//! 5. The keeper calls `stop`, which kills and joins the threads from the oldest to the newest. A
//!    cannot exit before step 4, and N is newer than A. So the keeper finds N after it has joined A.
//! 6. The group is empty. The keeper frees the handles and the memory, and sets the state to `Stopped`.
//!
//! Had A read `Running` in step 4, then N would have been in the group before step 2, and B would have
//! found it in step 3. Each of A and B writes before it reads, so they cannot both miss the other.

use pawl_abi::info::{Cause, ProcessState};

use super::{Process, system};
use crate::base::cpus;
use crate::mm::Ref;
use crate::sched::{self, Role, Thread};
use crate::sync::Wait;

impl Process {
    /// Ends the process: records the cause, tells the keeper, and kills the threads. It does nothing
    /// unless the process is running.
    pub fn end(&self, cause: Cause, detail: u64, pc: u64) {
        if let Some(mut lifecycle) = self.lock_if_running() {
            (lifecycle.state, lifecycle.cause, lifecycle.detail, lifecycle.pc) =
                (ProcessState::Ended, cause, detail, pc);
            drop(lifecycle);
            self.end_waits_for_readiness();
            // With this cause the caller is `stop`, which kills and joins the threads one by one.
            if cause != Cause::Stopped {
                if !self.watcher.signal() {
                    system().process_ended.signal();
                }
                self.kill_threads();
            }
        }
    }

    /// The first step of a thread's exit, before any other thread can notice that exit. If the process
    /// has ended but not all threads are barred yet, this bars them, so that none reacts in user mode.
    pub(super) fn prepare_exit(&self) {
        let lifecycle = self.lifecycle.lock();
        if lifecycle.state == ProcessState::Ended && !lifecycle.are_all_barred {
            drop(lifecycle);
            self.bar_threads();
        }
    }

    /// Counts an exiting thread. The process ends when its last thread exits.
    pub(super) fn count_exit(&self) {
        let mut lifecycle = self.lifecycle.lock();
        lifecycle.threads -= 1;
        if lifecycle.threads == 0 {
            drop(lifecycle);
            self.end(Cause::Exited, 0, 0);
        }
    }

    /// The process's own threads, oldest first. The keeper is in the same group, but is left out.
    fn siblings(&self) -> impl Iterator<Item = Ref<Thread>> {
        self.threads.members().filter(|&(_, role)| role == Role::SIBLING).map(|(thread, _)| thread)
    }

    fn bar_threads(&self) {
        self.siblings().for_each(|thread| thread.bar_from_user_mode());
        self.lifecycle.lock().are_all_barred = true;
    }

    fn kill_threads(&self) {
        // Killing a thread ends its wait. Bar all threads first, so that none sees that from user mode.
        self.bar_threads();
        // The caller may be one of the threads. It goes last, to keep its priority while it kills the rest.
        let is_caller = |thread: &Ref<Thread>| Ref::as_ptr(thread) == sched::current().as_ptr();
        self.siblings().filter(|thread| !is_caller(thread)).for_each(|thread| self.kill(&thread));
        if sched::current().user.is_of(self) {
            self.kill(&sched::current());
        }
    }

    /// Kills one thread, which then has to run in order to exit. The exit is work for the process, so it
    /// runs at the process's priority. It may use any CPU, so that the thread's affinity cannot delay
    /// it. A more urgent thread that waits for the exit lends its priority through inheritance.
    pub(super) fn kill(&self, thread: &Thread) {
        _ = thread.set_affinity(cpus::online());
        _ = thread.set_priority(self.spec.priority);
        thread.kill();
    }

    /// Ends the process if it still runs, waits for its threads, and frees all that it holds. The caller
    /// must not be one of those threads. If it `is_restarting`, calls to its services wait for the next
    /// run. Otherwise they fail.
    pub fn stop(&'static self, is_restarting: bool) {
        let _control = self.control.lock();
        self.as_keeper(is_restarting, || {
            self.set_services_stopped(!is_restarting);
            self.end(Cause::Stopped, 0, 0);
            if self.state() == ProcessState::Ended {
                self.bar_threads();
                // The thread that called `end` may not have killed every thread yet. A new thread comes
                // after its creator in the group, so this loop also finds threads created meanwhile.
                for thread in self.siblings() {
                    self.kill(&thread);
                    _ = thread.join(Wait::FOREVER);
                }
                self.release();
            }
        })
    }

    /// Frees what the run has allocated. The caller holds `control`, and the process has no threads.
    pub(super) fn release(&self) {
        self.masters.iter().for_each(|master| master.close(self.account));
        self.on_release.get().inspect(|give_back| give_back());
        if self.is_supervisor() {
            system().process_ended.set(None);
            let supervised = system().processes.iter().filter(|other| !other.is_supervisor());
            supervised.for_each(|process| process.watcher.set(None));
        }
        self.reaper.reap();
        sched::roaming(|| self.handles.clear());
        self.services().for_each(|endpoint| endpoint.clear_bits());
        self.space.clear();
        self.lifecycle.lock().state = ProcessState::Stopped;
    }
}
