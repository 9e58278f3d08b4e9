//! A process that the manifest declares.
//!
//! The [`Process`] object is created at boot and never freed. Each *run* of the process, from a start to
//! the next stop, fills the object with new threads, handles and memory. [`start`](super::start) begins
//! a run. [`teardown`](super::teardown) ends it, and describes the states that a process goes through.

use alloc::boxed::Box;
use alloc::vec::Vec;

use pawl_abi::image::{self, Grant};
use pawl_abi::info::{Cause, ProcessInfo, ProcessState, name_field};
use pawl_abi::{CpuSet, Error, Privileges, ProcessId};
use pawl_sync::SpinGuard;
use pawl_sync::atomic::AtomicU64;
use spin::Once;

use super::jobs::Jobs;
use super::master::Master;
use super::{Handles, system};
use crate::base::cpus;
use crate::ipc::{Endpoint, Futexes, Subscription};
use crate::mm::{Account, AddressSpace, Ref};
use crate::sched::{self, Budget, Group, Reaper};
use crate::sync::{Completion, Kernel, Mutex, PreemptGuard, SpinLock};

pub struct Process {
    pub handles: Handles,
    pub futexes: Futexes,
    pub space: AddressSpace,
    pub account: &'static Account,
    pub spec: &'static image::Process<'static>,
    /// The process's threads and its keeper. While one of its endpoints has no server thread, they all
    /// inherit the priority of that endpoint's callers.
    pub threads: &'static Group,
    pub reaper: Reaper,
    pub masters: Vec<Master>,
    /// The budget lasts across runs, so that a process cannot gain CPU time by restarting.
    pub(super) budget: Option<Ref<Budget>>,
    pub(super) jobs: Jobs,
    /// Signals the keeper when the process ends.
    pub(super) watcher: Subscription,
    /// When the latest run started, in nanoseconds since boot.
    pub(super) started: AtomicU64,
    /// When that run last checked in, or 0.
    pub(super) checked_in: AtomicU64,
    /// Completed once the first run has checked in, or has ended.
    pub(super) is_ready: Completion,
    /// Called at the end of each run, to return what a higher layer has lent to the process.
    pub on_release: Once<fn()>,
    /// The position of the process in the manifest.
    pub(super) index: u8,
    pub(super) program: &'static [u8],
    pub(super) lifecycle: SpinLock<Lifecycle>,
    /// Held throughout a start or a stop.
    pub(super) control: Mutex<()>,
}

type LifecycleGuard<'a> = SpinGuard<'a, Kernel, Lifecycle, PreemptGuard>;

pub(super) struct Lifecycle {
    pub state: ProcessState,
    pub runs: u32,
    /// The id of the current or latest run.
    pub id: Option<ProcessId>,
    /// The number of threads that have not begun to exit.
    pub threads: usize,
    /// Whether the process has ended, and every thread has been barred from user mode.
    pub are_all_barred: bool,
    // Why and where the latest run ended.
    pub cause: Cause,
    pub detail: u64,
    pub pc: u64,
}

impl Process {
    pub(super) fn new(
        index: u8,
        spec: &'static image::Process,
        program: &'static [u8],
    ) -> Result<Self, Error> {
        let account = Box::leak(Box::new(Account::new(spec.memory as usize)));
        let new_budget = || Budget::new(spec.budget, spec.period, Account::kernel());
        let lifecycle = Lifecycle {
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
            masters: Master::all_of(spec).collect::<Result<_, _>>()?,
            budget: (spec.budget != 0).then(new_budget).transpose()?,
            jobs: Jobs::default(),
            watcher: Subscription::new(),
            started: AtomicU64::new(0),
            checked_in: AtomicU64::new(0),
            is_ready: Completion::new(),
            on_release: Once::new(),
            index,
            program,
            lifecycle: SpinLock::new(lifecycle).named("process"),
            control: Mutex::new(()).named("process control"),
        })
    }

    /// The online CPUs that the process may use.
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
        self.lifecycle.lock().state
    }

    pub(super) fn has_run(&self) -> bool {
        self.lifecycle.lock().id.is_some()
    }

    pub fn info(&self) -> ProcessInfo {
        let lifecycle = self.lifecycle.lock();
        ProcessInfo {
            id: lifecycle.id.map_or(0, ProcessId::raw),
            state: lifecycle.state as u8,
            cause: lifecycle.cause as u8,
            priority: self.spec.priority.get(),
            ceiling: self.spec.ceiling.get(),
            detail: lifecycle.detail,
            pc: lifecycle.pc,
            cpus: self.cpus().bits(),
            memory_used: self.account.used() as u64,
            memory_quota: self.spec.memory,
            period: self.spec.period,
            budget: self.spec.budget,
            name: name_field(self.spec.name),
        }
    }

    pub(super) fn lock_if_running(&self) -> Option<LifecycleGuard<'_>> {
        Some(self.lifecycle.lock()).filter(|lifecycle| lifecycle.state == ProcessState::Running)
    }

    /// Returns a guard that keeps the caller's own process from ending. If the process has ended
    /// already, the caller kills itself at once, so that the program never sees the error.
    fn while_running(&self) -> Result<LifecycleGuard<'_>, Error> {
        self.lock_if_running().ok_or(Error::Interrupted).inspect_err(|_| sched::current().kill())
    }

    /// Runs `change`, which alters a thread's priority or affinity, unless the process has ended.
    /// Teardown sets both so that the threads exit promptly, and a thread must not undo that.
    pub fn reschedule(&self, change: impl FnOnce() -> Result<(), Error>) -> Result<(), Error> {
        let _lifecycle = self.while_running()?;
        change()
    }

    /// The endpoints of the services that the process provides.
    pub(super) fn services(&self) -> impl Iterator<Item = &'static Ref<Endpoint>> {
        self.spec.grants.iter().filter_map(|grant| match grant {
            Grant::Serve(name) => system().service(name).ok(),
            _ => None,
        })
    }

    /// Calls to a stopped service fail. Calls to any other wait for a server.
    pub(super) fn set_services_stopped(&self, is_stopped: bool) {
        self.services().for_each(|endpoint| endpoint.set_stopped(is_stopped));
    }
}
