//! Embassy's executor on a thread. Needs the feature `async`.
//!
//! Tasks can await `embassy_time`'s timers, `embassy_sync`'s primitives, and this module's
//! interrupts, notifications and channels. When no task is ready, the thread sleeps until one is.
//! Each thread can have an executor, so tasks on a higher thread preempt those on a lower one.
//!
//! ```no_run
//! use pawl::device::Interrupt;
//! use pawl::executor::{self, AsyncInterrupt};
//!
//! #[embassy_executor::task]
//! async fn count(mut button: AsyncInterrupt) {
//!     loop {
//!         button.wait().await;
//!         pawl::println!("pressed");
//!     }
//! }
//!
//! fn main() -> pawl::Result<core::convert::Infallible> {
//!     executor::run(|spawner| {
//!         let button = AsyncInterrupt::new(Interrupt::open("button")?)?;
//!         spawner.spawn(count(button).expect("the task is spawned once"));
//!         Ok(())
//!     })
//! }
//! ```

mod events;
mod notification;
mod sources;
mod timers;

use alloc::boxed::Box;
use core::cell::Cell;
use core::convert::Infallible;
use core::ptr::{self, null_mut};
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8};

use embassy_executor::{Spawner, raw};
use events::Events;
pub use notification::AsyncNotification;
pub use sources::{AsyncInterrupt, AsyncReceiver, AsyncSender};
use timers::Timers;

use crate::Result;
use crate::ipc::Notification;
use crate::thread::{self, Thread};
use crate::time::Instant;

/// Makes the calling thread an executor, whose first tasks `start` spawns. It returns only an error.
pub fn run(start: impl FnOnce(Spawner) -> Result<()>) -> Result<Infallible> {
    let executor = Executor::install()?;
    let tasks = raw::Executor::new(ptr::from_ref(&executor.sleeper).cast_mut().cast());
    let tasks: &'static _ = Box::leak(Box::new(tasks));
    start(tasks.spawner()).inspect_err(|_| executor.has_failed.store(true, SeqCst))?;
    loop {
        // What is woken from here on may miss this round, and so asks for another.
        executor.sleeper.state.store(AWAKE, SeqCst);
        // SAFETY: only this loop polls these tasks, so no poll is inside another.
        unsafe { tasks.poll() };
        executor.sleep();
    }
}

/// What a thread needs beside Embassy's queue of ready tasks. It is never freed, since a waker may
/// outlive the thread.
struct Executor {
    thread: Thread,
    /// The one that was installed before.
    older: *const Executor,
    /// Whether [`run`] has returned. Nothing then serves its timers and events.
    has_failed: AtomicBool,
    sleeper: Sleeper,
    events: Events,
    timers: Timers,
    /// How many [`AsyncNotification`]s have a thread that waits for this executor.
    relays: Cell<usize>,
}

/// The part of an executor that any thread may use.
struct Sleeper {
    state: AtomicU8,
    /// All that the thread waits on. [`WAKE`] is for wakers, and the other bits are [`Events`].
    wakeup: Notification,
}

const AWAKE: u8 = 0;
const ASLEEP: u8 = 1;
/// A task has become ready since the round began.
const WANTED: u8 = 2;

const WAKE: u64 = 1 << 63;

/// The head of the list of all executors, which stands in for thread-local storage.
static NEWEST: AtomicPtr<Executor> = AtomicPtr::new(null_mut());

impl Executor {
    fn install() -> Result<&'static Self> {
        let executor = Box::into_raw(Box::new(Self {
            sleeper: Sleeper { state: AtomicU8::new(AWAKE), wakeup: Notification::new()? },
            thread: thread::current(),
            older: ptr::null(),
            has_failed: AtomicBool::new(false),
            events: Events::new(),
            timers: Timers::default(),
            relays: Cell::new(0),
        }));
        NEWEST.update(SeqCst, SeqCst, |older| {
            // SAFETY: no other thread knows it until the update has succeeded.
            unsafe { (*executor).older = older };
            executor
        });
        // SAFETY: it is never freed, and from now on changes only in its cells.
        Ok(unsafe { &*executor })
    }

    /// The calling thread's.
    fn current() -> Option<&'static Self> {
        // SAFETY: executors are never freed. Of another thread's, only two fixed fields are read.
        let at = |executor: *const Self| unsafe { executor.as_ref() };
        core::iter::successors(at(NEWEST.load(SeqCst)), |executor| at(executor.older)).find(
            |executor| executor.thread == thread::current() && !executor.has_failed.load(SeqCst),
        )
    }

    /// Sleeps unless a task is ready, and wakes the tasks whose events or times have come.
    fn sleep(&self) {
        if self.relays.get() > 0 {
            // They have this thread's priority, so busy tasks would keep them from running.
            thread::yield_now();
        }
        let state = &self.sleeper.state;
        let is_idle = state.compare_exchange(AWAKE, ASLEEP, SeqCst, SeqCst).is_ok();
        self.wait_for_events(if is_idle { self.timers.earliest() } else { Instant::BOOT });
        self.timers.expire();
    }

    fn wait_for_events(&self, deadline: Instant) {
        // The notification is this thread's alone, so the only error is a timeout.
        let bits = self.sleeper.wakeup.wait_until(deadline).unwrap_or(0);
        // Wakers need no system call while the thread is awake.
        self.sleeper.state.store(WANTED, SeqCst);
        self.events.fire(bits & !WAKE);
    }
}

/// Embassy calls this when a task becomes ready, on the thread that woke it.
#[unsafe(export_name = "__pender")]
fn request_round(context: *mut ()) {
    // SAFETY: `run` gave Embassy this pointer, and a sleeper is never freed.
    let sleeper = unsafe { &*context.cast::<Sleeper>() };
    if sleeper.state.swap(WANTED, SeqCst) == ASLEEP {
        // It fails only if unsafe code has closed the handle.
        let _ = sleeper.wakeup.signal(WAKE);
    }
}
