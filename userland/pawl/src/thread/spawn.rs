//! Starting threads. The closure and its result lie at the top of the thread's own
//! stack, so neither takes the heap's lock.

use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicBool, Ordering};

use pawl_abi::syscall::{Call, MAX_STACK, PAGE_SIZE, ThreadSpec};
use pawl_abi::{Plain, info};

use super::stack::{self, Stack};
use super::{JoinHandle, RESERVED, Thread};
use crate::time::{Duration, nanos};
use crate::{CpuSet, Error, Priority, Result, sys};

/// Starts a thread with the caller's priority and a 64 KiB stack.
///
/// # Panics
/// If the kernel refuses. [`Builder::spawn`] returns the error instead.
#[track_caller]
pub fn spawn<F, T>(function: F) -> JoinHandle<T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    or_panic(Builder::new().spawn(function))
}

#[inline]
#[track_caller]
pub(super) fn or_panic<H>(spawned: Result<H>) -> H {
    match spawned {
        Ok(handle) => handle,
        Err(error) => panic!("cannot spawn a thread: {error}"),
    }
}

/// How to start a thread.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Builder {
    spec: ThreadSpec,
    stack_size: usize,
    /// Set by a zero, which the kernel would read as the default.
    invalid: bool,
}

impl Default for Builder {
    fn default() -> Self {
        Self::new()
    }
}

impl Builder {
    /// A FIFO thread with the caller's priority, all of the process's CPUs and a 64 KiB stack.
    #[inline]
    pub fn new() -> Self {
        Self { spec: ThreadSpec::zeroed(), stack_size: stack::DEFAULT_SIZE, invalid: false }
    }

    /// Names the thread in `ps` and in traces. The first 16 bytes are kept.
    pub fn name(mut self, name: &str) -> Self {
        self.spec.name = info::name_field(name);
        self
    }

    /// Sets its priority, from 1 to the process's ceiling.
    #[inline]
    pub fn priority(mut self, priority: Priority) -> Self {
        self.spec.priority = self.nonzero(priority.get().into());
        self
    }

    /// Sets the CPUs that it may use, which must be online and among the process's.
    #[inline]
    pub fn affinity(mut self, cpus: CpuSet) -> Self {
        self.spec.cpus = self.nonzero(cpus.bits());
        self
    }

    /// Sets the size of its stack, up to 4 MiB. All of it is charged to the quota at once.
    #[inline]
    pub fn stack_size(mut self, bytes: usize) -> Self {
        self.stack_size = bytes;
        self
    }

    /// Makes it give way to threads of its priority after each `quantum`, of at least 10 µs.
    pub fn round_robin(mut self, quantum: Duration) -> Self {
        self.spec.quantum = self.nonzero(nanos(quantum));
        self
    }

    /// Limits it to `budget` of CPU time in each `period`. The threads of a process that has a
    /// budget in `system.toml` share that one, and cannot have their own.
    pub fn budget(mut self, budget: Duration, period: Duration) -> Self {
        self.spec.budget = self.nonzero(nanos(budget));
        self.spec.period = nanos(period);
        self
    }

    #[inline]
    fn nonzero(&mut self, value: u64) -> u64 {
        self.invalid |= value == 0;
        value
    }

    /// Starts the thread.
    #[inline]
    pub fn spawn<F, T>(self, function: F) -> Result<JoinHandle<T>>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        // SAFETY: nothing is borrowed.
        unsafe { self.spawn_unchecked(function) }
    }

    /// # Safety
    /// What the function and its result borrow must last until both have been dropped.
    pub(super) unsafe fn spawn_unchecked<F, T>(mut self, function: F) -> Result<JoinHandle<T>>
    where
        F: FnOnce() -> T + Send,
        T: Send,
    {
        let alignment = align_of::<Packet<F, T>>().max(16);
        let top_part = (RESERVED + size_of::<Packet<F, T>>()).next_multiple_of(alignment);
        let size = self.stack_size.max(2 * top_part);
        if self.invalid || size > MAX_STACK {
            return Err(Error::InvalidArgument);
        }
        let size = size.next_multiple_of(PAGE_SIZE);
        let stack = Stack::new(size)?;
        // SAFETY: the packet lies within the new stack, whose end is aligned to its whole span.
        let packet = unsafe {
            let packet = stack.start.add(size - top_part).cast::<Packet<F, T>>();
            let result = MaybeUninit::uninit();
            let shared = Shared { stack, abandoned: AtomicBool::new(false), result };
            packet.write(Packet { shared, function });
            packet
        };
        self.spec.entry = sys::address(run::<F, T> as *const ());
        self.spec.argument = sys::address(packet.as_ptr());
        self.spec.stack_top = self.spec.argument;
        // SAFETY: `run` gets the packet that it expects, and a stack of its own.
        match unsafe { sys::syscall(Call::ThreadSpawn as u64, [sys::address(&self.spec)]) } {
            Ok([handle]) => Ok(JoinHandle {
                thread: Thread(handle as u32),
                shared: packet.cast(),
                result: PhantomData,
            }),
            Err(error) => {
                // SAFETY: no thread started, so the packet and the stack are still ours.
                unsafe {
                    packet.drop_in_place();
                    stack.free();
                }
                super::explain(error, self.spec.priority, self.spec.cpus, self.spec.budget);
                Err(error)
            }
        }
    }
}

#[repr(C)]
struct Packet<F, T> {
    shared: Shared<T>,
    function: F,
}

/// What a thread and its [`JoinHandle`] both reach.
pub(super) struct Shared<T> {
    pub(super) stack: Stack,
    /// Set by the thread once it has stored its result, and by the handle when it is dropped.
    /// Whichever comes second drops the result and frees the stack.
    pub(super) abandoned: AtomicBool,
    pub(super) result: MaybeUninit<T>,
}

/// # Safety
/// `packet` is initialized, and lies in the calling thread's stack.
unsafe extern "C" fn run<F: FnOnce() -> T, T>(packet: *mut Packet<F, T>, handle: u32) -> ! {
    super::enter(handle);
    // SAFETY: the function is taken once. The handle frees nothing while this thread lives, and
    // reads the result only afterwards. The kernel unmaps the stack after the thread has left it.
    unsafe {
        let shared = &raw mut (*packet).shared;
        let result = (&raw const (*packet).function).read()();
        (*shared).result.write(result);
        let mut stack_to_free = 0;
        if (*shared).abandoned.swap(true, Ordering::SeqCst) {
            (*shared).result.assume_init_drop();
            stack_to_free = sys::address((*shared).stack.start.as_ptr());
        }
        loop {
            let _ = sys::syscall(Call::ThreadExit as u64, [stack_to_free]);
        }
    }
}
