//! Freeing threads that have ended.
//!
//! A thread cannot free the stack that it is running on. Besides, a timer or a waker on another CPU may
//! still look at the thread until an RCU grace period has passed. So a thread that ends leaves itself with
//! the *reaper* of its process, which is a short list.
//!
//! The `rcu` thread empties reapers when there is time to spare, but nothing depends on that. A thread
//! that finds its process's reaper full, or its quota used up, empties the reaper itself. So no process
//! frees another's threads, and no call frees more than a few.

use core::mem::offset_of;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::SeqCst;

use pawl_sched::Activity;
use pawl_sync::atomic::AtomicBool;
use pawl_sync::rcu::{self, Callback};

use super::{Thread, roaming, run_queues};
use crate::base::cpus;
use crate::mm::stack::KernelStack;
use crate::mm::{Account, Ref};
use crate::sync::{IrqGuard, Kernel, Mutex, SpinLock, Wait};

/// The threads that share a grace period.
const CAPACITY: usize = 3;

type Batch = [Option<Ref<Thread>>; CAPACITY];

/// The threads of one process, or of the kernel, that have ended or are about to.
pub struct Reaper {
    /// Its lock also guards the `stack` of each.
    threads: SpinLock<Batch>,
    /// Held while a batch is being freed, so that a thread which needs the memory boosts the one at work.
    reaping: Mutex<()>,
    callback: Callback,
    is_queued: AtomicBool,
}

impl Reaper {
    /// A reaper without threads.
    pub const fn new() -> Self {
        Self {
            threads: SpinLock::new([const { None }; CAPACITY]).named("ended threads"),
            reaping: Mutex::new(()).named("reaper"),
            callback: Callback::new(),
            is_queued: AtomicBool::new(false),
        }
    }

    /// That of the kernel's own threads.
    pub fn kernel() -> &'static Self {
        static KERNEL: Reaper = Reaper::new();
        &KERNEL
    }

    /// Takes over a thread that is about to end, and has nothing left to wait for.
    pub(super) fn add(&'static self, thread: Ref<Thread>) {
        unsafe fn reap_in_spare_time(callback: NonNull<Callback>) {
            // SAFETY: the callback is a field of a reaper that lasts for ever.
            let reaper: &Reaper =
                unsafe { callback.byte_sub(offset_of!(Reaper, callback)).cast().as_ref() };
            reaper.is_queued.store(false, SeqCst);
            reaper.reap();
        }
        loop {
            if let Some(place) = self.threads.lock().iter_mut().find(|place| place.is_none()) {
                break *place = Some(thread);
            }
            self.reap();
        }
        if !self.is_queued.swap(true, SeqCst) {
            let callback = NonNull::from(self).cast::<u8>();
            // SAFETY: the flag says that it is not queued.
            unsafe {
                let callback = callback.add(offset_of!(Self, callback)).cast();
                rcu::call_raw::<Kernel>(callback, reap_in_spare_time)
            };
        }
    }

    /// Returns once all threads that had ended have been freed. It returns false if there surely were none.
    pub fn reap(&self) -> bool {
        if let Some(_reaping) = self.reaping.try_lock()
            && self.threads.lock().iter().all(Option::is_none)
        {
            return false;
        }
        roaming(|| {
            let _reaping = self.reaping.lock();
            let batch = core::mem::take(&mut *self.threads.lock());
            for thread in batch.iter().flatten().filter(|thread| !thread.has_ended()) {
                // Inheritance alone would leave it behind a still higher thread on its own CPU.
                _ = thread.set_affinity(cpus::online());
                _ = thread.join(Wait::FOREVER);
            }
            rcu::synchronize::<Kernel>();
            batch.into_iter().flatten().for_each(|thread| drop(thread.stack.take()));
        });
        true
    }

    /// A stack for a new thread. Taking over an old one spares a shootdown on every CPU.
    pub(super) fn stack(&self, account: &'static Account) -> Result<KernelStack, pawl_abi::Error> {
        let vacated = |thread: &Ref<Thread>| {
            let is_off_its_stack = thread.has_ended()
                && run_queues::inspect(thread, &IrqGuard::enter()).0 == Activity::Blocked;
            is_off_its_stack.then(|| thread.stack.take()).flatten()
        };
        let stack = self.threads.lock().iter().flatten().find_map(vacated);
        stack.map_or_else(|| KernelStack::new(account), Ok)
    }
}
