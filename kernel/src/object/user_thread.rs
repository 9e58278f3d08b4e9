//! The threads of processes.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::{Error, Rights};
use pawl_sync::atomic::{AtomicBool, AtomicU8};

use super::{Capability, Object, Process};
use crate::base::VirtAddr;
use crate::ipc::{Domain, IpcState, Turnstile};
use crate::mm::Ref;
use crate::sched::{self, NewThread, Owner, Spec, Thread};
use crate::sync::IrqGuard;

// Whichever of these comes second closes the thread's handle.
const EXITING: u8 = 1;
const DETACHED: u8 = 2;

/// What a thread has for running a process's code.
#[derive(Default)]
pub struct UserThread {
    /// `None` for a kernel thread, as is `entry`.
    process: Option<&'static Process>,
    pub entry: Option<Entry>,
    fate: AtomicU8,
    /// Whether it is some process's [keeper](super::keeper) for good.
    pub(super) is_watching: AtomicBool,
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

    pub(super) fn is_of(&self, process: &Process) -> bool {
        self.process.is_some_and(|own| core::ptr::eq(own, process))
    }

    pub fn is_exiting(&self) -> bool {
        self.fate.load(SeqCst) & EXITING != 0
    }
}

/// Makes a thread's handle close when it exits. The caller is a thread of the same process.
pub fn detach(thread: &Thread) {
    meet_fate(thread, DETACHED);
}

fn meet_fate(thread: &Thread, fate: u8) {
    if thread.user.fate.fetch_or(fate, SeqCst) | fate == EXITING | DETACHED {
        _ = current_process().handles.close(thread.ipc.futex.handle().into(), true);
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
        let Self { space, account, threads, futexes, .. } = self;
        let domain =
            Domain { name: self.spec.name, space, account, threads, futexes, cpus: self.cpus() };
        let owner = Owner {
            process_id,
            page_table: Some(space.page_table()),
            ipc: IpcState::new(Some(domain)),
            user: UserThread { process: Some(self), entry: Some(entry), ..UserThread::default() },
        };
        let turnstile = Turnstile::new(self.account)?;
        let thread = NewThread::new(spec, owner, self.account, &self.reaper, move || begin(entry))?;
        let handle = self.handles.insert_with(|handle| {
            thread.thread().ipc.futex.set_handle(handle);
            Capability::new(Object::Thread(thread.thread().clone()), Rights::NONE)
        })?;
        Ok((thread, turnstile, handle))
    }
}

fn begin(entry: Entry) -> ! {
    let arguments = [entry.argument, sched::current().ipc.futex.handle().into()];
    sched::enter_user(entry.address, entry.stack_top, arguments, exit_thread)
}

/// Ends the calling thread of a process.
pub fn exit_thread() -> ! {
    let (thread, process) = (sched::current(), current_process());
    process.prepare_exit();
    thread.ipc.close(&mut IrqGuard::enter());
    // Before its handle can close, and so come to name another thread.
    process.futexes.dismiss_thread();
    meet_fate(&thread, EXITING);
    sched::become_keeper(None);
    process.note_exit();
    sched::exit(&process.reaper)
}
