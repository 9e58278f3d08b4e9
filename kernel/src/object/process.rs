//! A process of the manifest. It lasts for ever, and each run fills it afresh.
//!
//! It goes from `Stopped` to `Running`, to `Ended` when it exits or faults, and back to `Stopped` once
//! all that it held has been freed.

use alloc::boxed::Box;

use pawl_abi::image::{self, Grant};
use pawl_abi::info::{Cause, ProcessInfo, ProcessState, name_field};
use pawl_abi::{CpuSet, Error, Privileges, ProcessId};
use pawl_sync::SpinGuard;
use pawl_sync::atomic::AtomicU64;
use spin::Once;

use super::{Entry, Handles, loader, system};
use crate::base::{VirtAddr, cpus};
use crate::ipc::{Endpoint, Futexes, Subscription, Turnstile};
use crate::mm::{Account, AddressSpace, Placement, Ref};
use crate::sched::{self, Budget, Group, NewThread, Reaper, Role, Spec, Thread};
use crate::sync::{Kernel, Mutex, PreemptGuard, SpinLock, Wait};

/// What the ABI leaves free at the top of the first stack.
const RUNTIME_BYTES: usize = 64;

pub struct Process {
    pub handles: Handles,
    pub futexes: Futexes,
    pub space: AddressSpace,
    pub account: &'static Account,
    pub spec: &'static image::Process<'static>,
    /// Its threads and its keeper, which inherit from the callers of endpoints that have no server.
    pub threads: &'static Group,
    pub reaper: Reaper,
    /// It outlasts every run, so that ending gains a process no time.
    pub(super) budget: Option<Ref<Budget>>,
    /// Its keeper's, for when it ends.
    pub(super) watcher: Subscription,
    /// When it started or last checked in with its watchdog, in nanoseconds since boot.
    pub(super) checked_in: AtomicU64,
    /// Called at the end of each run, to give back what a higher layer has lent it.
    pub on_release: Once<fn()>,
    index: u8,
    program: &'static [u8],
    life: SpinLock<Life>,
    /// Held throughout a start or a stop.
    pub(super) control: Mutex<()>,
}

type LifeGuard<'a> = SpinGuard<'a, Kernel, Life, PreemptGuard>;

struct Life {
    state: ProcessState,
    runs: u32,
    id: Option<ProcessId>,
    /// Those that have not begun to exit.
    threads: usize,
    /// Whether each of them has been barred from user mode, once the process has ended.
    are_all_barred: bool,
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
        let new_budget = || Budget::new(spec.budget, spec.period, Account::kernel());
        let life = Life {
            state: ProcessState::Stopped,
            runs: 0,
            id: None,
            threads: 0,
            are_all_barred: false,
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
            threads: Box::leak(Box::new(Group::new(Account::kernel())?)),
            reaper: Reaper::new(),
            budget: (spec.budget != 0).then(new_budget).transpose()?,
            watcher: Subscription::new(),
            checked_in: AtomicU64::new(0),
            on_release: Once::new(),
            index,
            program,
            life: SpinLock::new(life).named("process"),
            control: Mutex::new(()).named("process control"),
        })
    }

    /// The online CPUs that it may use.
    pub fn cpus(&self) -> CpuSet {
        self.spec.cpus & cpus::online()
    }

    pub fn require(&self, privileges: Privileges) -> Result<(), Error> {
        if self.spec.privileges.contains(privileges) { Ok(()) } else { Err(Error::Denied) }
    }

    pub fn is_supervisor(&self) -> bool {
        self.require(Privileges::SUPERVISE).is_ok()
    }

    pub fn state(&self) -> ProcessState {
        self.life.lock().state
    }

    pub(super) fn has_run(&self) -> bool {
        self.life.lock().id.is_some()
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
        self.as_keeper(false, || self.launch().inspect_err(|_| self.release()))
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

        let mut life = self.life.lock();
        let id = ProcessId::new(self.index, life.runs);
        (life.id, life.runs) = (Some(id), life.runs.wrapping_add(1));
        drop(life);
        let spec = Spec { affinity: cpus, budget, ..Spec::new("main", spec.priority) };
        let (thread, turnstile, _) = self.new_thread(id.raw(), spec, entry)?;
        self.set_services_stopped(false);
        self.check_in();
        let mut life = self.life.lock();
        (life.state, life.are_all_barred) = (ProcessState::Running, false);
        drop(life);
        self.admit(thread, turnstile);
        Ok(id)
    }

    /// Starts another thread in the caller's own process, and returns its handle.
    pub fn spawn(&'static self, spec: Spec, entry: Entry) -> Result<u32, Error> {
        let spec = Spec { budget: self.budget.clone().or(spec.budget), ..spec };
        let (thread, turnstile, handle) =
            self.new_thread(sched::current().process_id, spec, entry)?;
        self.admit(thread, turnstile);
        Ok(handle)
    }

    /// Starts a thread. Either whoever ends the process finds it in the group, or this finds that the
    /// process has ended.
    fn admit(&self, thread: NewThread, turnstile: Ref<Turnstile>) {
        self.futexes.admit_thread(thread.thread(), turnstile);
        thread.start_in(self.threads, |thread| {
            let mut life = self.life.lock();
            life.threads += 1;
            let has_ended = life.state != ProcessState::Running;
            drop(life);
            if has_ended {
                self.kill(thread);
            }
        });
    }

    /// Notes why it has ended, unless it has already, and kills its threads.
    pub fn end(&self, cause: Cause, detail: u64, pc: u64) {
        if let Some(mut life) = self.lock_if_running() {
            (life.state, life.cause, life.detail, life.pc) =
                (ProcessState::Ended, cause, detail, pc);
            drop(life);
            // Whoever stops it kills the threads one by one.
            if cause != Cause::Stopped {
                if !self.watcher.signal() {
                    system().process_ended.signal();
                }
                self.kill_threads();
            }
        }
    }

    /// Called by a thread before anything shows that it exits. If the process has ended, no other
    /// thread may get back to user mode with that news, so this one helps to bar them first.
    pub(super) fn prepare_exit(&self) {
        let life = self.life.lock();
        if life.state == ProcessState::Ended && !life.are_all_barred {
            drop(life);
            self.bar_threads();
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

    fn siblings(&self) -> impl Iterator<Item = Ref<Thread>> {
        self.threads.members().filter(|&(_, role)| role == Role::SIBLING).map(|(thread, _)| thread)
    }

    fn bar_threads(&self) {
        self.siblings().for_each(|thread| thread.bar_from_user_mode());
        self.life.lock().are_all_barred = true;
    }

    fn kill_threads(&self) {
        // First, so that none gets back to user mode with the news that another's wait has ended.
        self.bar_threads();
        // The caller may be one of them, and keeps its priority until the others are on their way.
        let is_caller = |thread: &Ref<Thread>| Ref::as_ptr(thread) == sched::current().as_ptr();
        self.siblings().filter(|thread| !is_caller(thread)).for_each(|thread| self.kill(&thread));
        if sched::current().user.is_of(self) {
            self.kill(&sched::current());
        }
    }

    /// A thread has to run in order to exit. That is the process's work, at the process's priority, and
    /// on any CPU so that no thread's affinity can hold it up. Whoever needs it sooner lends it more.
    fn kill(&self, thread: &Thread) {
        _ = thread.set_affinity(cpus::online());
        _ = thread.set_priority(self.spec.priority);
        thread.kill();
    }

    /// Ends it if it still runs, and frees all that it holds. The caller must be none of its threads.
    pub fn stop(&'static self, is_restarting: bool) {
        let _control = self.control.lock();
        self.as_keeper(is_restarting, || {
            self.set_services_stopped(!is_restarting);
            self.end(Cause::Stopped, 0, 0);
            if self.state() == ProcessState::Ended {
                self.bar_threads();
                // Whoever ended it may not have got to them all. A thread's children come after it.
                for thread in self.siblings() {
                    self.kill(&thread);
                    _ = thread.join(Wait::FOREVER);
                }
                self.release();
            }
        })
    }

    /// The caller holds `control`, and the process has no threads.
    fn release(&self) {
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
        self.life.lock().state = ProcessState::Stopped;
    }
}
