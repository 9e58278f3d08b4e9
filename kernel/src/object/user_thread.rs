//! The threads of processes.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::{Error, Rights};
use pawl_sync::atomic::{AtomicBool, AtomicU8, AtomicU64};

use super::{Capability, Object, Process};
use crate::base::VirtAddr;
use crate::ipc::{Domain, IpcState, Turnstile};
use crate::mm::Ref;
use crate::sched::{self, NewThread, Owner, Spec, Thread};
use crate::sync::IrqGuard;

// The bits of `exit_flags`. The thread's handle closes once both are set.
const EXITING: u8 = 1;
const DETACHED: u8 = 2;

/// The part of a thread that ties it to a process.
#[derive(Default)]
pub struct UserThread {
    /// `None` for a kernel thread, as is `entry`.
    process: Option<&'static Process>,
    pub entry: Option<Entry>,
    exit_flags: AtomicU8,
    /// Its CPU time when it last waited for a [release](super::jobs), or 0.
    pub(super) job_began: AtomicU64,
    /// Whether the thread is the permanent [keeper](super::keeper) of some process.
    pub(super) is_permanent_keeper: AtomicBool,
}

/// Where a thread begins in user mode.
#[derive(Clone, Copy)]
pub struct Entry {
    /// Must be a user address.
    pub address: VirtAddr,
    pub stack_top: VirtAddr,
    pub argument: u64,
    /// Whether this is the first thread of the process.
    pub is_first: bool,
}

impl UserThread {
    /// The thread's process. It panics for a kernel thread.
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
        self.exit_flags.load(SeqCst) & EXITING != 0
    }
}

/// Makes a thread's handle close when the thread exits. The caller is a thread of the same process.
pub fn detach(thread: &Thread) {
    set_exit_flag(thread, DETACHED);
}

fn set_exit_flag(thread: &Thread, flag: u8) {
    if thread.user.exit_flags.fetch_or(flag, SeqCst) | flag == EXITING | DETACHED {
        _ = current_process().handles.close(thread.ipc.futex.handle().into(), true);
    }
}

/// The process of the calling thread, which must have one.
#[inline]
pub fn current_process() -> &'static Process {
    sched::current().user.process()
}

impl Process {
    /// Creates a thread without starting it. Also returns the thread's turnstile and its handle.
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
    // This comes before the handle can close, because a closed handle may be reused for another thread.
    process.futexes.dismiss_thread();
    set_exit_flag(&thread, EXITING);
    sched::become_keeper(None);
    process.count_exit();
    sched::exit(&process.reaper)
}
