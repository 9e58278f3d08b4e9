//! One lock and one guard over all the algorithms.

use core::marker::PhantomData;

use super::raw::{self, Raw};
use super::{Algorithm, Queued};
use crate::check::{Class, Kind};
use crate::context::sealed::Sealed;
use crate::smp::SmpOnly;
use crate::sys::{Data, Finally};
use crate::{IrqGuard, NoPreemption, Platform, PreemptGuard, Section, SoftirqGuard, level};

/// A lock for short critical sections that do not sleep.
///
/// Take it with the method for the most urgent context that also takes it: [`lock`](Self::lock) if
/// only threads do, [`lock_bh`](Self::lock_bh) for softirqs, [`lock_irq`](Self::lock_irq) for
/// interrupt handlers.
pub struct SpinLock<P, T, A = Queued> {
    raw: SmpOnly<A>,
    class: Class,
    data: Data<T>,
    platform: PhantomData<fn() -> P>,
}

// SAFETY: the lock hands the data to one context at a time.
unsafe impl<P, T: Send, A: Algorithm> Sync for SpinLock<P, T, A> {}

/// Holds a [`SpinLock`], and the critical section `S` around it.
#[must_use = "the lock is released when its guard is dropped"]
pub struct SpinGuard<'a, P: Platform, T, S, A: Algorithm = Queued> {
    lock: &'a SpinLock<P, T, A>,
    section: S,
}

impl<P: Platform, T, A: Algorithm> SpinLock<P, T, A> {
    const_fn! {
        /// A lock that is free.
        #[cfg_attr(feature = "checking", track_caller)]
        pub fn new(value: T) -> Self {
            let class = Class::new(Kind::SpinLock);
            Self { raw: raw::unlocked(), class, data: Data::new(value), platform: PhantomData }
        }
    }

    owned_data_methods!();

    #[inline(always)]
    #[cfg_attr(feature = "checking", track_caller)]
    fn acquire<S>(&self, section: S) -> SpinGuard<'_, P, T, S, A> {
        self.class.acquire::<P>();
        self.raw.lock::<P>();
        SpinGuard { lock: self, section }
    }

    #[inline]
    #[cfg_attr(feature = "checking", track_caller)]
    fn try_acquire<S>(&self, section: S) -> Option<SpinGuard<'_, P, T, S, A>> {
        if !self.raw.try_lock() {
            return None;
        }
        self.class.acquired_without_waiting::<P>();
        Some(SpinGuard { lock: self, section })
    }

    /// Not forced inline, unlike `lock_in`: all locks of one algorithm can share this code.
    #[inline]
    #[cfg_attr(feature = "checking", track_caller)]
    fn enter_and_acquire<L: level::Known>(&self) -> SpinGuard<'_, P, T, Section<P, L>, A> {
        #[cfg_attr(feature = "checking", track_caller)]
        fn shared<P: Platform, L: level::Known>(
            raw: &impl Algorithm,
            class: &Class,
        ) -> Section<P, L> {
            let section = Section::enter();
            class.acquire::<P>();
            raw.lock::<P>();
            section
        }
        SpinGuard { lock: self, section: shared(&self.raw, &self.class) }
    }

    /// Takes the lock with preemption off.
    #[inline]
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn lock(&self) -> SpinGuard<'_, P, T, PreemptGuard<P>, A> {
        self.enter_and_acquire()
    }

    /// Takes the lock with softirqs off.
    #[inline]
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn lock_bh(&self) -> SpinGuard<'_, P, T, SoftirqGuard<P>, A> {
        self.enter_and_acquire()
    }

    /// Takes the lock with interrupts off. The guard restores them to what they were.
    #[inline]
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn lock_irq(&self) -> SpinGuard<'_, P, T, IrqGuard<P>, A> {
        self.enter_and_acquire()
    }

    /// Takes the lock where interrupts are off already.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn lock_in<'a>(&'a self, irq: &'a IrqGuard<P>) -> SpinGuard<'a, P, T, &'a IrqGuard<P>, A> {
        self.acquire(irq)
    }

    /// [`lock`](Self::lock), unless that would wait.
    #[inline]
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn try_lock(&self) -> Option<SpinGuard<'_, P, T, PreemptGuard<P>, A>> {
        self.try_acquire(Section::enter())
    }

    /// [`lock_bh`](Self::lock_bh), unless that would wait.
    #[inline]
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn try_lock_bh(&self) -> Option<SpinGuard<'_, P, T, SoftirqGuard<P>, A>> {
        self.try_acquire(Section::enter())
    }

    /// [`lock_irq`](Self::lock_irq), unless that would wait.
    #[inline]
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn try_lock_irq(&self) -> Option<SpinGuard<'_, P, T, IrqGuard<P>, A>> {
        self.try_acquire(Section::enter())
    }

    /// Whether the lock is held at this moment. Built for [one CPU](crate#one-cpu), it always says no.
    pub fn is_locked(&self) -> bool {
        self.raw.is_locked()
    }

    /// Whether a CPU waits for the lock at this moment.
    pub fn is_contended(&self) -> bool {
        self.raw.is_contended()
    }

    /// Spins until it sees the lock free, and so sees all that earlier holders wrote.
    pub fn wait_for_release(&self) {
        while self.is_locked() {
            P::relax();
        }
    }

    /// A pointer to the data that bypasses the lock, for a panic handler that has stopped every CPU.
    pub fn data_ptr(&self) -> *mut T {
        self.data.for_writing()
    }

    /// Releases a lock whose guard was forgotten, as a scheduler does after a context switch.
    ///
    /// # Safety
    /// This CPU must hold the lock, through a guard that is never used or dropped again.
    pub unsafe fn force_unlock(&self) {
        self.class.release::<P>();
        // SAFETY: the caller holds the lock.
        unsafe { self.raw.unlock::<P>() };
    }
}

impl<P: Platform, T, L: level::Known, A: Algorithm> SpinGuard<'_, P, T, Section<P, L>, A> {
    /// For a long holder: if a CPU waits for the lock or a reschedule is due, releases the lock,
    /// lets them in and takes it again. Returns whether it did, after which the data may differ.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn let_others_in(guard: &mut Self) -> bool {
        let is_wanted = guard.lock.is_contended() || P::reschedule_pending();
        if is_wanted {
            // SAFETY: the guard is borrowed exclusively, and not used before it holds the lock again.
            unsafe { guard.lock.force_unlock() };
            // The guard must hold the lock when it is dropped, even if the checker panics.
            let _relock = Finally(|| guard.lock.raw.lock::<P>());
            guard.section.pause();
            guard.lock.class.acquire::<P>();
        }
        is_wanted
    }
}

guard_derefs!(mut [P: Platform, T, S, A: Algorithm] SpinGuard<'_, P, T, S, A>);

impl<P: Platform, T, S, A: Algorithm> Drop for SpinGuard<'_, P, T, S, A> {
    fn drop(&mut self) {
        // SAFETY: this is the guard's last use. The section ends after it.
        unsafe { self.lock.force_unlock() };
    }
}

impl<P: Platform, T, S, A: Algorithm> Sealed for SpinGuard<'_, P, T, S, A> {}
impl<P: Platform, T, S, A: Algorithm> NoPreemption<P> for SpinGuard<'_, P, T, S, A> {}
