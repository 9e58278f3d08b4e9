//! The threads of processes.

use core::mem::ManuallyDrop;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32};

use pawl_abi::info::Cause;
use pawl_abi::{Error, ProcessId, Rights};

use super::process::Life;
use super::{Capability, Object, Process};
use crate::arch::context::enter_user;
use crate::arch::paging::PageTable;
use crate::ipc::{Server, Turnstile};
use crate::mm::VirtAddr;
use crate::sched::{self, NewThread, Spec};
use crate::sync::{IrqGuard, Kernel};
use crate::trap;

// Whichever of these comes second closes the thread's handle.
const EXITING: u8 = 1;
const DETACHED: u8 = 2;

/// What a thread has for running a process's code.
pub struct UserThread {
    process: Option<&'static Process>,
    /// 0 for a kernel thread.
    pub process_id: u32,
    /// Set before anyone else knows the thread, so `Relaxed` pairs with nothing.
    handle: AtomicU32,
    fate: AtomicU8,
    /// Whether it has ever been the owner of a contended lock.
    pub may_own_locks: AtomicBool,
    pub server: Server,
}

/// Where a thread begins in user mode.
#[derive(Clone, Copy)]
pub struct Entry {
    /// Must be a user address.
    pub address: VirtAddr,
    pub stack_top: VirtAddr,
    pub argument: u64,
}

impl UserThread {
    /// That of a kernel thread.
    pub const fn none() -> Self {
        Self {
            process: None,
            process_id: 0,
            handle: AtomicU32::new(0),
            fate: AtomicU8::new(0),
            may_own_locks: AtomicBool::new(false),
            server: Server::new(),
        }
    }

    #[inline(always)]
    pub fn handle(&self) -> u32 {
        self.handle.load(Relaxed)
    }

    pub fn page_table(&self) -> Option<PageTable> {
        self.process.map(|process| process.space.page_table())
    }

    pub(super) fn belongs_to(&self, process: &Process) -> bool {
        self.process.is_some_and(|own| core::ptr::eq(own, process))
    }

    pub fn is_exiting(&self) -> bool {
        self.fate.load(SeqCst) & EXITING != 0
    }

    /// Makes its handle close when it exits. The caller is a thread of the same process.
    pub fn detach(&self) {
        self.meet_fate(DETACHED);
    }

    fn meet_fate(&self, fate: u8) {
        if self.fate.fetch_or(fate, SeqCst) | fate == EXITING | DETACHED {
            _ = current_process().handles.close(self.handle().into(), true);
        }
    }
}

/// The process of the calling thread, which must have one.
#[inline(always)]
pub fn current_process() -> &'static Process {
    sched::current().user.process.expect("only a process's thread comes from user mode")
}

impl Process {
    /// Starts another thread, and returns its handle.
    pub fn spawn(&'static self, spec: Spec, entry: Entry) -> Result<u32, Error> {
        pawl_sync::rcu::throttle::<Kernel>();
        let mut life = self.while_running()?;
        let (thread, handle) = self.new_thread(&mut life, spec, entry)?;
        // With the process kept running, so that whoever ends it finds the thread.
        thread.start();
        Ok(handle)
    }

    /// A thread that the caller must start, and its handle.
    pub(super) fn new_thread(
        &'static self,
        life: &mut Life,
        spec: Spec,
        entry: Entry,
    ) -> Result<(NewThread, u32), Error> {
        let user = UserThread {
            process: Some(self),
            process_id: life.id.map_or(0, ProcessId::raw),
            ..UserThread::none()
        };
        let spec = Spec { budget: life.budget.clone().or(spec.budget), ..spec };
        let turnstile = Turnstile::new(self.account)?;
        let thread = NewThread::new(spec, user, self.account, move || begin(entry))?;
        let handle = self.handles.insert_with(|handle| {
            thread.thread().user.handle.store(handle, Relaxed);
            Capability::new(Object::Thread(thread.thread().clone()), Rights::NONE)
        })?;
        self.futexes.admit_thread(turnstile);
        life.threads += 1;
        Ok((thread, handle))
    }
}

fn begin(entry: Entry) -> ! {
    let (thread, mut irq) = (sched::current(), ManuallyDrop::new(IrqGuard::enter()));
    thread.user.server.open(&mut irq);
    trap::return_to_user(irq);
    // SAFETY: interrupts are still masked, and the switch to this thread loaded its address space.
    unsafe {
        enter_user(entry.address, entry.stack_top, [entry.argument, thread.user.handle().into()])
    }
}

/// Ends the calling thread of a process.
pub fn exit_thread() -> ! {
    let (thread, process) = (sched::current(), current_process());
    thread.user.server.close(&mut IrqGuard::enter());
    thread.user.meet_fate(EXITING);
    process.futexes.dismiss_thread();
    process.note_exit();
    sched::exit()
}

/// Ends the process of the calling thread, which has faulted.
pub fn fault(cause: Cause, address: Option<VirtAddr>, pc: VirtAddr) -> ! {
    let process = current_process();
    let is_overflow = address.is_some_and(|address| process.space.is_below_stack(address));
    let cause = if is_overflow { Cause::StackOverflow } else { cause };
    process.end(cause, address.map_or(0, VirtAddr::get) as u64, pc.get() as u64);
    exit_thread()
}
