//! Callbacks that run after a grace period, for updaters that do not want to wait for one.
//!
//! Callbacks are pushed onto a lock-free stack. A thread takes the whole stack as one batch, waits
//! for a single grace period, and runs the batch in order of arrival.

use core::ptr::{NonNull, null_mut};

use super::grace::assert_no_reader;
use super::{RcuBox, synchronize};
use crate::sys::Cell;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicPtr, AtomicUsize};
use crate::{Completion, Mutex, OutOfMemory, Platform, might_sleep};

/// The number of pending callbacks at which [`throttle`] makes its caller run them.
pub const MAX_PENDING: usize = 1024;

/// A callback's link in the queue. Embed it in the object that the callback frees.
pub struct Callback {
    next: Cell<*mut Callback>,
    run: Cell<unsafe fn(NonNull<Callback>)>,
}

// SAFETY: the cells are touched first by `call_raw`, and then only by the thread that takes the
// batch.
unsafe impl Sync for Callback {}
// SAFETY: as above.
unsafe impl Send for Callback {}

impl Callback {
    const_fn! {
        /// A callback that is not queued.
        pub fn new() -> Self {
            Self { next: Cell::new(null_mut()), run: Cell::new(|_| ()) }
        }
    }
}

impl Default for Callback {
    fn default() -> Self {
        Self::new()
    }
}

pub(super) struct State<P: Platform> {
    newest: AtomicPtr<Callback>,
    /// The number of callbacks that are queued or in the running batch. It is used only for
    /// throttling, so its `Relaxed` accesses pair with nothing.
    pending: AtomicUsize,
    queued: Completion<P>,
    /// Held by the thread that runs a batch, which so inherits the priority of any thread that
    /// waits for the batch.
    runner: Mutex<P, ()>,
}

impl<P: Platform> State<P> {
    const_fn! {
        pub fn new() -> Self {
            Self {
                newest: AtomicPtr::new(null_mut()),
                pending: AtomicUsize::new(0),
                queued: Completion::new(),
                runner: Mutex::new(()).named("rcu callbacks"),
            }
        }
    }
}

/// Queues `callback` to run in a thread after a grace period. The caller must be able to sleep,
/// because it is [throttled](throttle) so that a flood of callbacks cannot use up the memory.
#[cfg_attr(feature = "checking", track_caller)]
pub fn call<P: Platform>(callback: impl FnOnce() + Send + 'static) -> Result<(), OutOfMemory> {
    struct OnDrop<F: FnOnce()>(Option<F>);
    impl<F: FnOnce()> Drop for OnDrop<F> {
        fn drop(&mut self) {
            self.0.take().into_iter().for_each(|callback| callback());
        }
    }
    throttle::<P>();
    let mut boxed = RcuBox::try_new(OnDrop(None))?;
    boxed.0 = Some(callback);
    boxed.drop_after_grace_period::<P>();
    Ok(())
}

/// Queues `run(callback)` to be called in a thread after a grace period. This function does not
/// allocate, sleep or throttle, so call [`throttle`] wherever the objects are created.
///
/// # Safety
/// `callback` must not be queued, and must stay in place until `run` is called, on any thread.
pub unsafe fn call_raw<P: Platform>(
    callback: NonNull<Callback>,
    run: unsafe fn(NonNull<Callback>),
) {
    let state = &P::shared().rcu.callbacks;
    // SAFETY: the callback is the caller's until the exchange publishes it.
    let place = unsafe { callback.as_ref() };
    place.run.set(run);
    state.pending.fetch_add(1, Relaxed);
    // Only the thread that pushes onto an empty stack wakes the worker. If that thread were
    // preempted before the wake-up, every later callback would have to wait for it.
    let _preemption = crate::PreemptGuard::<P>::enter();
    let push = |newest| {
        place.next.set(newest);
        Some(callback.as_ptr())
    };
    // Release: pairs with the swap in `barrier`.
    if state.newest.fetch_update(Release, Relaxed, push) == Ok(null_mut()) {
        state.queued.complete();
    }
}

/// The number of callbacks that have yet to run.
pub fn pending<P: Platform>() -> usize {
    P::shared().rcu.callbacks.pending.load(Relaxed)
}

/// Runs the pending callbacks in the calling thread if there are at least [`MAX_PENDING`] of them.
/// The caller must therefore hold no lock that a callback takes. A call from a callback does
/// nothing.
#[cfg_attr(feature = "checking", track_caller)]
pub fn throttle<P: Platform>() {
    might_sleep::<P>();
    let runner = &P::shared().rcu.callbacks.runner;
    if cfg!(feature = "checking") && !runner.is_held_by_caller() {
        runner.might_lock();
    }
    if pending::<P>() >= MAX_PENDING && !runner.is_held_by_caller() {
        barrier::<P>();
    }
}

/// Returns once every callback that was queued before the call has run. The caller runs them
/// itself, oldest first, unless another thread is doing so. It must not be called from a callback.
///
/// # Panics
/// As [`synchronize`] does.
#[cfg_attr(feature = "checking", track_caller)]
pub fn barrier<P: Platform>() {
    assert_no_reader::<P>();
    let state = &P::shared().rcu.callbacks;
    let _runner = state.runner.lock();
    // Acquire: pairs with the push in `call_raw`.
    let mut newest = state.newest.swap(null_mut(), Acquire);
    if newest.is_null() {
        return;
    }
    synchronize::<P>();
    let mut oldest = null_mut();
    // SAFETY: the batch is this thread's, and each callback stays in place until it is run.
    unsafe {
        while let Some(callback) = NonNull::new(newest) {
            newest = callback.as_ref().next.replace(oldest);
            oldest = callback.as_ptr();
        }
        while let Some(callback) = NonNull::new(oldest) {
            oldest = callback.as_ref().next.get();
            callback.as_ref().run.get()(callback);
            state.pending.fetch_sub(1, Relaxed);
        }
    }
}

/// Waits for callbacks and runs one batch of them. One thread calls this in a loop.
pub fn work<P: Platform>() {
    P::shared().rcu.callbacks.queued.wait();
    barrier::<P>();
}
