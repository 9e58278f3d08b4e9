//! A process of the manifest. It lasts for ever, and each run fills it afresh.
//!
//! It goes from `Stopped` to `Running`, to `Ended` when it exits or faults, and back to `Stopped` once
//! all that it held has been freed.

use alloc::boxed::Box;

use pawl_abi::image::{self, Grant};
use pawl_abi::info::{Cause, ProcessInfo, ProcessState, name_field};
use pawl_abi::{CpuSet, Error, Priority, Privileges, ProcessId};
use pawl_sync::SpinGuard;

use super::{Entry, Handles, loader, system};
use crate::ipc::{Endpoint, Futexes, Peer, Turnstile};
use crate::mm::{Account, AddressSpace, Placement, Ref, VirtAddr};
use crate::sched::{self, Budget, NewThread, Spec, Thread};
use crate::sync::{IrqGuard, Kernel, Mutex, PreemptGuard, SpinLock, Wait};
use crate::{logging, smp};

/// Its handle, 0, is never valid. At worst a receive on it finds what the thread may serve anyway.
const NO_TICKET: u64 = 0;
/// What the ABI leaves free at the top of the first stack.
const RUNTIME_BYTES: usize = 64;

pub struct Process {
    pub handles: Handles,
    pub futexes: Futexes,
    pub space: AddressSpace,
    pub account: &'static Account,
    pub spec: &'static image::Process<'static>,
    index: u8,
    program: &'static [u8],
    life: SpinLock<Life>,
    /// Held throughout a start or a stop.
    control: Mutex<()>,
}

type LifeGuard<'a> = SpinGuard<'a, Kernel, Life, PreemptGuard>;

struct Life {
    state: ProcessState,
    runs: u32,
    id: Option<ProcessId>,
    /// Those that have not begun to exit.
    threads: usize,
    /// Whether each of them has been killed, once the process has ended.
    are_all_killed: bool,
    budget: Option<Ref<Budget>>,
    cause: Cause,
    detail: u64,
    pc: u64,
}

impl Process {
    pub(super) fn new(
        index: u8,
        spec: &'static image::Process,
        program: &'static [u8],
    ) -> Result<Self, Error> {
        let account = Box::leak(Box::new(Account::new(spec.memory as usize)));
        let life = Life {
            state: ProcessState::Stopped,
            runs: 0,
            id: None,
            threads: 0,
            are_all_killed: false,
            budget: None,
            cause: Cause::None,
            detail: 0,
            pc: 0,
        };
        Ok(Self {
            handles: Handles::new(account),
            futexes: Futexes::new(),
            space: AddressSpace::new(account)?,
            account,
            spec,
            index,
            program,
            life: SpinLock::new(life).named("process"),
            control: Mutex::new(()).named("process control"),
        })
    }

    /// The online CPUs that it may use.
    pub fn cpus(&self) -> CpuSet {
        self.spec.cpus & smp::online()
    }

    pub fn require(&self, privileges: Privileges) -> Result<(), Error> {
        if self.spec.privileges.contains(privileges) { Ok(()) } else { Err(Error::Denied) }
    }

    pub fn is_supervisor(&self) -> bool {
        self.require(Privileges::SUPERVISE).is_ok()
    }

    fn state(&self) -> ProcessState {
        self.life.lock().state
    }

    pub fn info(&self) -> ProcessInfo {
        let life = self.life.lock();
        ProcessInfo {
            id: life.id.map_or(0, ProcessId::raw),
            state: life.state as u8,
            cause: life.cause as u8,
            priority: self.spec.priority.get(),
            ceiling: self.spec.ceiling.get(),
            detail: life.detail,
            pc: life.pc,
            cpus: self.cpus().bits(),
            memory_used: self.account.used() as u64,
            memory_quota: self.spec.memory,
            period: self.spec.period,
            budget: self.spec.budget,
            name: name_field(self.spec.name),
        }
    }

    fn lock_if_running(&self) -> Option<LifeGuard<'_>> {
        Some(self.life.lock()).filter(|life| life.state == ProcessState::Running)
    }

    /// Keeps the caller's own process from ending. If it has, the caller ends without waiting for its
    /// turn to be killed, so that no program sees the error.
    fn while_running(&self) -> Result<LifeGuard<'_>, Error> {
        self.lock_if_running().ok_or(Error::Interrupted).inspect_err(|_| sched::current().kill())
    }

    /// Changes how a thread is scheduled, unless the process has ended: from then on its threads only
    /// hurry to their exit.
    pub fn reschedule(&self, change: impl FnOnce() -> Result<(), Error>) -> Result<(), Error> {
        let _life = self.while_running()?;
        change()
    }

    fn services(&self) -> impl Iterator<Item = &'static Ref<Endpoint>> {
        self.spec.grants.iter().filter_map(|grant| match grant {
            Grant::Serve(name) => system().service(name).ok(),
            _ => None,
        })
    }

    /// Makes calls to its services fail, or wait.
    fn set_services_stopped(&self, is_stopped: bool) {
        self.services().for_each(|endpoint| endpoint.set_stopped(is_stopped));
    }

    /// Loads the program and starts its first thread.
    pub fn start(&'static self) -> Result<ProcessId, Error> {
        let _control = self.control.lock();
        if self.state() != ProcessState::Stopped {
            return Err(Error::Busy);
        }
        self.launch().inspect_err(|_| self.release())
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
        };
        let budget = (spec.budget != 0)
            .then(|| Budget::new(spec.budget, spec.period, self.account))
            .transpose()?;

        let mut life = self.life.lock();
        let id = ProcessId::new(self.index, life.runs);
        (life.id, life.runs, life.budget) = (Some(id), life.runs.wrapping_add(1), budget.clone());
        drop(life);
        let spec = Spec { affinity: cpus, budget, ..Spec::new("main", spec.priority) };
        let (thread, turnstile, _) = self.new_thread(id.raw(), spec, entry)?;
        // So that a server inherits from its callers before it has got to run.
        if let Some(service) = self.services().next() {
            Peer::attend(thread.thread(), NO_TICKET, service.clone(), &mut IrqGuard::enter());
        }
        self.set_services_stopped(false);
        let mut life = self.life.lock();
        (life.state, life.are_all_killed) = (ProcessState::Running, false);
        self.admit(&mut life, thread, turnstile);
        Ok(id)
    }

    /// Starts another thread in the caller's own process, and returns its handle.
    pub fn spawn(&'static self, spec: Spec, entry: Entry) -> Result<u32, Error> {
        sched::pace_spawning();
        let spec = Spec { budget: self.life.lock().budget.clone().or(spec.budget), ..spec };
        let (thread, turnstile, handle) =
            self.new_thread(sched::current().user.process_id, spec, entry)?;
        // If the process has ended, the thread goes with its handle.
        self.admit(&mut *self.while_running()?, thread, turnstile);
        Ok(handle)
    }

    /// With the process kept running, so that whoever ends it finds the thread.
    fn admit(&self, life: &mut Life, thread: NewThread, turnstile: Ref<Turnstile>) {
        life.threads += 1;
        self.futexes.admit_thread(turnstile);
        thread.start();
    }

    /// Notes why it has ended, unless it has already, and kills its threads.
    pub fn end(&self, cause: Cause, detail: u64, pc: u64) {
        if let Some(mut life) = self.lock_if_running() {
            (life.state, life.cause, life.detail, life.pc) =
                (ProcessState::Ended, cause, detail, pc);
            drop(life);
            self.kill_threads();
            if cause != Cause::Stopped {
                system().report_end(self);
            }
        }
    }

    /// Called by a thread before anything shows that it exits. If the process has ended, no other
    /// thread may get back to user mode with that news, so this one helps to kill them first.
    pub(super) fn prepare_exit(&self) {
        let life = self.life.lock();
        if life.state == ProcessState::Ended && !life.are_all_killed {
            drop(life);
            self.kill_threads();
        }
    }

    /// Counts a thread out, and ends the process with its last.
    pub(super) fn note_exit(&self) {
        let mut life = self.life.lock();
        life.threads -= 1;
        if life.threads == 0 {
            drop(life);
            self.end(Cause::Exited, 0, 0);
        }
    }

    fn threads(&self) -> impl Iterator<Item = Ref<Thread>> {
        sched::threads_from(0).filter(|thread| thread.user.belongs_to(self))
    }

    /// A thread has to run in order to exit. Each gets the caller's priority, and every CPU, so that
    /// nothing that the caller outranks can hold it up.
    fn kill_threads(&self) {
        let priority = sched::current().priority().max(Priority::MIN);
        // First, so that none gets back to user mode with the news that another's wait has ended.
        self.threads().for_each(|thread| thread.bar_from_user_mode());
        for thread in self.threads() {
            thread.kill();
            // Others may be doing this too, and a lower one must not undo a higher one's work.
            let _life = self.life.lock();
            _ = thread.set_priority(thread.task().base_priority().max(priority));
            _ = thread.set_affinity(smp::online());
        }
        self.life.lock().are_all_killed = true;
    }

    /// Ends it if it still runs, and frees all that it holds. The caller must be none of its threads.
    pub fn stop(&self, is_restarting: bool) {
        let _control = self.control.lock();
        self.set_services_stopped(!is_restarting);
        self.end(Cause::Stopped, 0, 0);
        if self.state() == ProcessState::Ended {
            self.kill_threads();
            self.threads().for_each(|thread| _ = thread.join(Wait::FOREVER));
            self.release();
        }
    }

    /// The caller holds `control`, and the process has no threads.
    fn release(&self) {
        if self.is_console() {
            logging::hand_over(None);
        }
        if self.is_supervisor() {
            system().process_ended.set(None);
        }
        // SAFETY: only the process's own threads use its handles.
        unsafe { self.handles.clear() };
        self.services().for_each(|endpoint| endpoint.clear_bits());
        self.space.clear();
        sched::reap_now();
        let mut life = self.life.lock();
        (life.state, life.budget) = (ProcessState::Stopped, None);
    }
}
