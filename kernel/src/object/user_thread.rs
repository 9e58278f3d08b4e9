//! The threads of processes.

use core::cell::Cell;
use core::mem::ManuallyDrop;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use pawl_abi::info::{Cause, ProcessState};
use pawl_abi::{Error, Rights};
use pawl_sync::atomic::{AtomicU8, AtomicU32};

use super::{Capability, Object, Process};
use crate::arch::context::{Registers, enter_user};
use crate::arch::paging::PageTable;
use crate::diagnosis::{self, Announcement};
use crate::ipc::{FutexUser, Peer, Turnstile};
use crate::mm::{Ref, VirtAddr};
use crate::sched::{self, NewThread, Role, Spec};
use crate::sync::IrqGuard;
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
    /// The process whose [keeper](super::keeper) it is, and whether it watches that for good. Only
    /// the thread itself touches it.
    pub(super) kept: Cell<Option<(&'static Process, bool)>>,
    pub futex: FutexUser,
    pub peer: Peer,
    pub announced: Announcement,
    /// `None` for a kernel thread.
    pub entry: Option<Entry>,
}

/// Where a thread begins in user mode.
#[derive(Clone, Copy)]
pub struct Entry {
    /// Must be a user address.
    pub address: VirtAddr,
    pub stack_top: VirtAddr,
    pub argument: u64,
    /// Whether it is the thread with which the process starts.
    pub is_first: bool,
}

impl UserThread {
    /// That of a kernel thread.
    pub const fn none() -> Self {
        Self {
            process: None,
            process_id: 0,
            handle: AtomicU32::new(0),
            fate: AtomicU8::new(0),
            kept: Cell::new(None),
            futex: FutexUser::new(),
            peer: Peer::new(),
            announced: Announcement::new(),
            entry: None,
        }
    }

    #[inline(always)]
    pub fn handle(&self) -> u32 {
        self.handle.load(Relaxed)
    }

    /// Its process, which it must have.
    #[inline(always)]
    pub fn process(&self) -> &'static Process {
        #[cold]
        #[inline(never)]
        fn no_process() -> ! {
            panic!("a kernel thread acted for a process")
        }
        self.process.unwrap_or_else(|| no_process())
    }

    pub fn page_table(&self) -> Option<PageTable> {
        self.process.map(|process| process.space.page_table())
    }

    pub(super) fn is_of(&self, process: &Process) -> bool {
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
#[inline]
pub fn current_process() -> &'static Process {
    sched::current().user.process()
}

impl Process {
    /// A thread that is yet to be started, the turnstile that it brings, and its handle.
    pub(super) fn new_thread(
        &'static self,
        process_id: u32,
        spec: Spec,
        entry: Entry,
    ) -> Result<(NewThread, Ref<Turnstile>, u32), Error> {
        let user = UserThread {
            process: Some(self),
            process_id,
            entry: Some(entry),
            ..UserThread::none()
        };
        let turnstile = Turnstile::new(self.account)?;
        let thread = NewThread::new(spec, user, self.account, &self.reaper, move || begin(entry))?;
        let handle = self.handles.insert_with(|handle| {
            thread.thread().user.handle.store(handle, Relaxed);
            Capability::new(Object::Thread(thread.thread().clone()), Rights::NONE)
        })?;
        Ok((thread, turnstile, handle))
    }
}

fn begin(entry: Entry) -> ! {
    let thread = sched::current();
    trap::return_to_user(ManuallyDrop::new(IrqGuard::enter()));
    // SAFETY: interrupts are still masked, and the switch to this thread loaded its address space.
    unsafe {
        enter_user(entry.address, entry.stack_top, [entry.argument, thread.user.handle().into()])
    }
}

/// Ends the calling thread of a process.
pub fn exit_thread() -> ! {
    let (thread, process) = (sched::current(), current_process());
    process.prepare_exit();
    thread.user.peer.close(&mut IrqGuard::enter());
    thread.user.meet_fate(EXITING);
    process.futexes.dismiss_thread();
    super::keeper::resign();
    process.note_exit();
    // Whoever stops the process finds the thread in its group, or else with its reaper.
    sched::exit(&process.reaper, || process.threads.remove(&thread, Role::SIBLING))
}

/// Ends the process of the calling thread, which has faulted.
pub fn fault(cause: Cause, address: Option<VirtAddr>, registers: &Registers) -> ! {
    let process = current_process();
    let is_overflow = address.is_some_and(|address| process.space.is_below_stack(address));
    let cause = if is_overflow { Cause::StackOverflow } else { cause };
    // First, so that the log has it before anything can react to the end.
    if process.state() == ProcessState::Running {
        diagnosis::report_fault(cause, registers);
        diagnosis::report_quota(process);
    }
    let pc = registers.program_counter();
    process.end(cause, address.map_or(0, VirtAddr::get) as u64, pc.get() as u64);
    exit_thread()
}
