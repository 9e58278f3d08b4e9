//! Threads that may borrow from the function that starts them.

use core::marker::PhantomData;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

use super::{Builder, JoinHandle, Thread};
use crate::Result;
use crate::sync::Semaphore;
use crate::time::Duration;

/// Runs `function` with a [`Scope`], and then waits for the threads that were started in it. They do
/// not inherit the caller's priority.
///
/// ```no_run
/// let (samples, mut sum) = ([1, 2, 3], 0);
/// pawl::thread::scope(|scope| {
///     scope.spawn(|| sum = samples.iter().sum());
/// });
/// assert_eq!(sum, 6);
/// ```
///
/// A thread cannot borrow what ends before the scope does:
///
/// ```compile_fail
/// pawl::thread::scope(|scope| {
///     let brief = 1;
///     scope.spawn(|| brief + 1);
/// });
/// ```
pub fn scope<'env, F, T>(function: F) -> T
where
    F: for<'scope> FnOnce(&'scope Scope<'scope, 'env>) -> T,
{
    let scope =
        Scope { pending: AtomicUsize::new(0), ended: Semaphore::new(0), lifetimes: PhantomData };
    // Nothing unwinds, so this function cannot be left before the wait.
    let result = function(&scope);
    while scope.pending.load(SeqCst) > 0 {
        scope.ended.acquire();
        scope.pending.fetch_sub(1, SeqCst);
    }
    result
}

/// Starts the threads of a [`scope`].
#[derive(Debug)]
pub struct Scope<'scope, 'env: 'scope> {
    /// The tickets that have been made, less the units that have been taken from `ended`.
    pending: AtomicUsize,
    /// Gets a unit for each `EndSignal` that is dropped.
    ended: Semaphore,
    /// Both are invariant, or a thread could be given a shorter borrow than the scope waits for.
    lifetimes: PhantomData<(&'scope mut &'scope (), &'env mut &'env ())>,
}

/// Keeps a scope from ending. A thread has it until it returns, and then its result does.
#[derive(Debug)]
struct EndSignal<'scope>(&'scope Semaphore);

impl Drop for EndSignal<'_> {
    fn drop(&mut self) {
        self.0.release();
    }
}

impl<'scope> Scope<'scope, '_> {
    /// As [`spawn`](super::spawn), for a function that borrows.
    #[track_caller]
    pub fn spawn<F, T>(&'scope self, function: F) -> ScopedJoinHandle<'scope, T>
    where
        F: FnOnce() -> T + Send + 'scope,
        T: Send + 'scope,
    {
        super::spawn::or_panic(Builder::new().spawn_scoped(self, function))
    }

    fn end_signal(&self) -> EndSignal<'_> {
        // Taking over the place of a thread that has ended keeps both counts from growing for ever.
        if !self.ended.try_acquire() {
            self.pending.fetch_add(1, SeqCst);
        }
        EndSignal(&self.ended)
    }
}

impl Builder {
    /// Starts the thread in a [`scope`].
    pub fn spawn_scoped<'scope, F, T>(
        self,
        scope: &'scope Scope<'scope, '_>,
        function: F,
    ) -> Result<ScopedJoinHandle<'scope, T>>
    where
        F: FnOnce() -> T + Send + 'scope,
        T: Send + 'scope,
    {
        let end_signal = scope.end_signal();
        // SAFETY: the scope waits for the signal, and a tuple drops the result before that.
        unsafe { self.spawn_unchecked(move || (function(), end_signal)) }.map(ScopedJoinHandle)
    }
}

/// The right to wait for the result of a thread in a [`scope`]. The scope does not end while it exists.
#[derive(Debug)]
pub struct ScopedJoinHandle<'scope, T>(JoinHandle<(T, EndSignal<'scope>)>);

impl<T> ScopedJoinHandle<'_, T> {
    /// The thread.
    pub fn thread(&self) -> Thread {
        self.0.thread()
    }

    /// Whether the thread's function has returned.
    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }

    /// As [`JoinHandle::join`].
    #[track_caller]
    pub fn join(self) -> T {
        self.0.join().0
    }

    /// As [`JoinHandle::join_timeout`].
    #[track_caller]
    pub fn join_timeout(self, timeout: Duration) -> Result<T, Self> {
        self.0.join_timeout(timeout).map(|(result, _)| result).map_err(Self)
    }
}
