//! Waiting for a thread, and taking its result.

use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering};

use pawl_abi::syscall::Call;

use super::Thread;
use super::spawn::Shared;
use crate::time::{Duration, Instant};
use crate::{Error, Result, sys};

/// The right to wait for a thread's result. Dropping it lets the thread run on, detached.
#[derive(Debug)]
pub struct JoinHandle<T> {
    pub(super) thread: Thread,
    pub(super) shared: NonNull<Shared<T>>,
    pub(super) result: PhantomData<T>,
}

// SAFETY: it moves only the result between threads.
unsafe impl<T: Send> Send for JoinHandle<T> {}
// SAFETY: a reference gives no access to the result.
unsafe impl<T> Sync for JoinHandle<T> {}

impl<T> JoinHandle<T> {
    /// The thread.
    pub fn thread(&self) -> Thread {
        self.thread
    }

    /// Whether the thread's function has returned.
    pub fn is_finished(&self) -> bool {
        self.abandoned().load(Ordering::SeqCst)
    }

    /// Waits for the thread to end, and returns its result. A panic ends the whole process, so
    /// there always is one. The thread does not inherit the caller's priority
    /// until its function has returned.
    ///
    /// # Panics
    /// If a thread joins itself.
    #[track_caller]
    pub fn join(self) -> T {
        // SAFETY: the handle is not used again.
        unsafe { ManuallyDrop::new(self).reap() }.expect("the thread was killed")
    }

    /// As [`join`](Self::join), but gives the handle back if the thread's function has not returned
    /// after `timeout`.
    #[track_caller]
    pub fn join_timeout(self, timeout: Duration) -> Result<T, Self> {
        if !self.is_finished() && self.wait_until(Instant::now() + timeout) {
            // SAFETY: the thread has ended, and the handle is not used again.
            return Ok(unsafe { ManuallyDrop::new(self).collect() }.expect("the thread was killed"));
        }
        if self.is_finished() { Ok(self.join()) } else { Err(self) }
    }

    /// Ends the thread wherever it is, and frees its stack. Returns its result if it had finished.
    /// If it waits for a lock, or has been handed one and not yet run, that goes to the next waiter.
    ///
    /// # Safety
    /// No destructor runs, so nothing may still borrow from the thread's stack. Nor may the thread
    /// be using the heap, or holding a lock that others will take.
    pub unsafe fn kill(self) -> Option<T> {
        // SAFETY: the caller's promise, and the handle is not used again.
        unsafe {
            let _ = sys::syscall(Call::ThreadKill as u64, [self.thread.0.into()]);
            ManuallyDrop::new(self).reap()
        }
    }

    fn abandoned(&self) -> &AtomicBool {
        // SAFETY: the stack stays mapped until the handle has let go of it.
        unsafe { &(*self.shared.as_ptr()).abandoned }
    }

    /// Waits for the thread's end, takes its result if it left one, and frees its stack.
    ///
    /// # Safety
    /// The handle must be neither used nor dropped afterwards.
    #[track_caller]
    unsafe fn reap(&self) -> Option<T> {
        if self.is_finished() {
            // All that is left of it is its exit. Killed, it inherits the caller's priority for that.
            // SAFETY: a thread that has finished holds nothing.
            let _ = unsafe { sys::syscall(Call::ThreadKill as u64, [self.thread.0.into()]) };
        }
        self.wait_until(Instant::NEVER);
        // SAFETY: the thread has ended, and the rest is the caller's promise.
        unsafe { self.collect() }
    }

    /// Whether the thread has ended by the deadline. If so, the kernel has closed its handle.
    #[inline]
    #[track_caller]
    fn wait_until(&self, deadline: Instant) -> bool {
        match sys::call(Call::ThreadJoin, [self.thread.0.into(), deadline.0]) {
            Ok(_) => true,
            Err(Error::TimedOut) => false,
            Err(error) => panic!("cannot join a thread: {error}"),
        }
    }

    /// # Safety
    /// As for [`reap`](Self::reap), and the thread must have ended.
    #[inline]
    unsafe fn collect(&self) -> Option<T> {
        // SAFETY: the thread has left its stack, and set the flag only after storing its result.
        unsafe {
            let shared = self.shared.as_ref();
            let result = self.is_finished().then(|| shared.result.assume_init_read());
            shared.stack.free();
            result
        }
    }
}

impl<T> Drop for JoinHandle<T> {
    fn drop(&mut self) {
        if self.abandoned().swap(true, Ordering::SeqCst) {
            // SAFETY: this is the handle's last use. The thread had finished, so it left a result.
            drop(unsafe { self.reap() });
        } else {
            let _ = sys::call(Call::ThreadDetach, [self.thread.0.into()]);
        }
    }
}
