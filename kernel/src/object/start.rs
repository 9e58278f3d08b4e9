//! Starting a process, and adding threads to one that runs.

use pawl_abi::info::ProcessState;
use pawl_abi::{Error, ProcessId};

use super::{Entry, Process, loader};
use crate::base::VirtAddr;
use crate::ipc::Turnstile;
use crate::mm::{Placement, Ref};
use crate::sched::{self, NewThread, Spec};
use crate::sync::Wait;

/// The bytes that the ABI leaves free at the top of the first thread's stack.
const RUNTIME_BYTES: usize = 64;

impl Process {
    /// Loads the program and starts its first thread. If the process is to be awaited, its first start
    /// returns only once it is ready.
    pub fn start(&'static self) -> Result<ProcessId, Error> {
        let control = self.control.lock();
        if self.state() != ProcessState::Stopped {
            return Err(Error::Busy);
        }
        let id = self.as_keeper(false, || self.launch().inspect_err(|_| self.release()))?;
        drop(control);
        if self.is_awaited() {
            _ = self.is_ready.wait_with(Wait::FOREVER.interruptible());
        }
        Ok(id)
    }

    fn launch(&'static self) -> Result<ProcessId, Error> {
        let (spec, cpus) = (self.spec, self.cpus());
        if cpus.is_empty() {
            return Err(Error::NoSuchCpu);
        }
        let address = loader::load(self.program, &self.space)?;
        let stack = self.space.allocate(spec.stack, Placement::Stack)?;
        let entry = Entry {
            address,
            stack_top: VirtAddr::new(stack.end.get() - RUNTIME_BYTES),
            argument: 0,
            is_first: true,
        };
        let budget = self.budget.clone();
        budget.iter().filter(|_| !self.has_run()).for_each(|budget| budget.begin());
        budget.iter().for_each(|budget| budget.allow_alignment());
        self.jobs.begin_run();

        let mut lifecycle = self.lifecycle.lock();
        let id = ProcessId::new(self.index, lifecycle.runs);
        (lifecycle.id, lifecycle.runs) = (Some(id), lifecycle.runs.wrapping_add(1));
        drop(lifecycle);
        self.masters.iter().try_for_each(|master| master.open(id.raw(), self.account))?;
        let spec = Spec { affinity: cpus, budget, ..Spec::new("main", spec.priority) };
        let (thread, turnstile, _) = self.new_thread(id.raw(), spec, entry)?;
        self.set_services_stopped(false);
        self.start_watchdog();
        let mut lifecycle = self.lifecycle.lock();
        (lifecycle.state, lifecycle.are_all_barred) = (ProcessState::Running, false);
        drop(lifecycle);
        self.add_thread(thread, turnstile);
        Ok(id)
    }

    /// Starts another thread in the caller's own process, and returns its handle.
    pub fn spawn(&'static self, spec: Spec, entry: Entry) -> Result<u32, Error> {
        let spec = Spec { budget: self.budget.clone().or(spec.budget), ..spec };
        let (thread, turnstile, handle) =
            self.new_thread(sched::current().process_id, spec, entry)?;
        self.add_thread(thread, turnstile);
        Ok(handle)
    }

    /// Starts a thread, which may race with the end of the process. The thread joins the group before
    /// the state is read. So either `end` finds the thread in the group, or this sees the end.
    fn add_thread(&self, thread: NewThread, turnstile: Ref<Turnstile>) {
        self.futexes.admit_thread(thread.thread(), turnstile);
        thread.start_in(self.threads, |thread| {
            let mut lifecycle = self.lifecycle.lock();
            lifecycle.threads += 1;
            let has_ended = lifecycle.state != ProcessState::Running;
            drop(lifecycle);
            if has_ended {
                self.kill(thread);
            }
        });
    }
}
