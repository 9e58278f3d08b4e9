//! The reader-writer semaphore.

use core::marker::PhantomData;
use core::mem::ManuallyDrop;

use crate::check::{Class, Kind};
use crate::sys::{Data, NotSend};
use crate::wait::{WaitLock, Wakeups, never_given_up};
use crate::{IrqGuard, Order, Platform, PreemptGuard, Wait, WaitError, might_sleep};

// The two roles. Each is both the amount that a holder adds to the count of holders, and the note
// by which a waiter tells its waker what it wants.
const READER: usize = 1;
const WRITER: usize = 1 << (usize::BITS - 1);

/// A sleeping lock for many readers or one writer, in strict order of arrival.
///
/// A writer at the head of the queue wakes alone. Readers at the head wake together, up to the first
/// writer, and a reader that arrives while anyone waits queues up. Holders inherit no priority.
pub struct RwSemaphore<P: Platform, T> {
    holders: Holders<P>,
    class: Class,
    data: Data<T>,
}

// SAFETY: the semaphore hands the data to one writer or to readers.
unsafe impl<P: Platform, T: Send + Sync> Sync for RwSemaphore<P, T> {}

/// Holds an [`RwSemaphore`] for reading.
#[must_use = "the semaphore is released when its guard is dropped"]
pub struct ReadGuard<'a, P: Platform, T> {
    lock: &'a RwSemaphore<P, T>,
    not_send: NotSend,
}

/// Holds an [`RwSemaphore`] for writing.
#[must_use = "the semaphore is released when its guard is dropped"]
pub struct WriteGuard<'a, P: Platform, T> {
    lock: &'a RwSemaphore<P, T>,
    not_send: NotSend,
}

struct Holders<P: Platform>(WaitLock<P, usize>);

/// Whether a thread of this `role` can join these holders. The number of readers is capped, so that
/// it never reaches the `WRITER` bit.
fn admits(holders: usize, role: usize) -> bool {
    if role == READER { holders < WRITER - 1 } else { holders == 0 }
}

impl<P: Platform> Holders<P> {
    /// Takes the semaphore in `role`. If `wait` is `None`, it fails instead of sleeping.
    fn enter(&self, role: usize, wait: Option<Wait>) -> Result<(), WaitError> {
        let mut irq = IrqGuard::enter();
        let mut holders = self.0.lock(&mut irq);
        if holders.is_empty() && admits(*holders, role) {
            *holders += role;
            return Ok(());
        }
        let result = holders.wait(wait.ok_or(WaitError::TimedOut)?, role);
        if result.is_err() {
            // The readers that queued behind this waiter may be able to enter now that it has gone.
            self.admit_waiters(&mut irq);
        }
        result.map(drop)
    }

    fn leave(&self, share: usize) {
        let mut irq = IrqGuard::enter();
        let mut holders = self.0.lock(&mut irq);
        *holders -= share;
        if !holders.is_empty() {
            drop(holders);
            self.admit_waiters(&mut irq);
        }
    }

    fn admit_waiters(&self, irq: &mut IrqGuard<P>) {
        let mut admitted = Wakeups::default();
        // Admit all the waiters before waking any. Otherwise a woken one could queue again, and
        // keep this loop going without bound.
        let preemption = PreemptGuard::<P>::enter();
        loop {
            let mut holders = self.0.lock(irq);
            let Some((_, role)) = holders.first().filter(|&(_, role)| admits(*holders, role))
            else {
                break;
            };
            *holders += role;
            holders.take_first().into_iter().for_each(|waiter| admitted.push(waiter));
            drop(holders);
            irq.pause();
        }
        drop(preemption);
        admitted.wake(0, irq);
    }
}

impl<P: Platform, T> RwSemaphore<P, T> {
    const_fn! {
        /// A semaphore that is free.
        #[cfg_attr(feature = "checking", track_caller)]
        pub fn new(value: T) -> Self {
            let holders = Holders(WaitLock::new(Order::Fifo, 0));
            Self { holders, class: Class::new(Kind::RwSemaphore), data: Data::new(value) }
        }
    }

    owned_data_methods!();

    /// Takes it for reading, and waits if need be.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn read(&self) -> ReadGuard<'_, P, T> {
        never_given_up(self.read_with(Wait::FOREVER))
    }

    /// Takes it for reading, unless the wait is given up.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn read_with(&self, wait: Wait) -> Result<ReadGuard<'_, P, T>, WaitError> {
        self.acquire(READER, wait).map(|()| ReadGuard { lock: self, not_send: PhantomData })
    }

    /// Takes it for reading if no writer holds it and nobody waits.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn try_read(&self) -> Option<ReadGuard<'_, P, T>> {
        self.try_acquire(READER).then(|| ReadGuard { lock: self, not_send: PhantomData })
    }

    /// Takes it for writing, and waits if need be.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn write(&self) -> WriteGuard<'_, P, T> {
        never_given_up(self.write_with(Wait::FOREVER))
    }

    /// Takes the semaphore for writing, unless the wait is given up. In that case the readers that
    /// queued behind the caller are let in as soon as the caller runs again.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn write_with(&self, wait: Wait) -> Result<WriteGuard<'_, P, T>, WaitError> {
        self.acquire(WRITER, wait).map(|()| WriteGuard { lock: self, not_send: PhantomData })
    }

    /// Takes it for writing if it is free and nobody waits.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn try_write(&self) -> Option<WriteGuard<'_, P, T>> {
        self.try_acquire(WRITER).then(|| WriteGuard { lock: self, not_send: PhantomData })
    }

    #[cfg_attr(feature = "checking", track_caller)]
    fn acquire(&self, role: usize, wait: Wait) -> Result<(), WaitError> {
        might_sleep::<P>();
        self.class.acquire::<P>();
        self.holders.enter(role, Some(wait)).inspect_err(|_| self.class.release::<P>())
    }

    #[cfg_attr(feature = "checking", track_caller)]
    fn try_acquire(&self, role: usize) -> bool {
        let entered = self.holders.enter(role, None).is_ok();
        if entered {
            self.class.acquired_without_waiting::<P>();
        }
        entered
    }

    fn release(&self, role: usize) {
        self.class.release::<P>();
        self.holders.leave(role);
    }
}

impl<'a, P: Platform, T> WriteGuard<'a, P, T> {
    /// Becomes a reader, with no writer in between, and lets in the readers at the head of the queue.
    pub fn downgrade(guard: Self) -> ReadGuard<'a, P, T> {
        let lock = ManuallyDrop::new(guard).lock;
        lock.holders.leave(WRITER - READER);
        ReadGuard { lock, not_send: PhantomData }
    }
}

guard_derefs!([P: Platform, T] ReadGuard<'_, P, T>);
guard_derefs!(mut [P: Platform, T] WriteGuard<'_, P, T>);

impl<P: Platform, T> Drop for ReadGuard<'_, P, T> {
    fn drop(&mut self) {
        self.lock.release(READER);
    }
}

impl<P: Platform, T> Drop for WriteGuard<'_, P, T> {
    fn drop(&mut self) {
        self.lock.release(WRITER);
    }
}
