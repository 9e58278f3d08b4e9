//! The reader-writer spinlock.

use core::marker::PhantomData;

use super::raw::{self, Raw};
use super::{Queued, wait_until};
use crate::check::{Class, Kind};
use crate::smp::SmpOnly;
use crate::sys::Data;
use crate::sys::smp_atomic::AtomicU32;
use crate::sys::smp_atomic::Ordering::{Acquire, Relaxed, Release};
use crate::{IrqGuard, Platform, PreemptGuard, Section, SoftirqGuard};

const WRITER: u32 = 1;
/// Set while the CPU that holds `queue` waits for the lock. Newcomers must then queue behind it.
const WAITER: u32 = 2;
const READER: u32 = 4;

/// A spinlock for many readers or one writer, which starves neither.
///
/// A CPU that has to wait joins the queue of a [`Queued`] lock, and all later arrivals queue behind
/// it, readers included. Read locks therefore do not nest: a second read on the same CPU, even in
/// an interrupt handler, could queue behind a writer that waits for the first. Use the `_bh` and
/// `_irq` methods for data that handlers share, as with [`SpinLock`](crate::SpinLock).
pub struct RwSpinLock<P, T> {
    words: SmpOnly<Words>,
    class: Class,
    data: Data<T>,
    platform: PhantomData<fn() -> P>,
}

struct Words {
    state: AtomicU32,
    queue: Queued,
}

// SAFETY: the lock hands the data to one writer or to readers.
unsafe impl<P, T: Send + Sync> Sync for RwSpinLock<P, T> {}

/// Holds an [`RwSpinLock`] for reading, and the critical section `S` around it.
#[must_use = "the lock is released when its guard is dropped"]
pub struct SpinReadGuard<'a, P: Platform, T, S> {
    lock: &'a RwSpinLock<P, T>,
    _section: S,
}

/// Holds an [`RwSpinLock`] for writing, and the critical section `S` around it.
#[must_use = "the lock is released when its guard is dropped"]
pub struct SpinWriteGuard<'a, P: Platform, T, S> {
    lock: &'a RwSpinLock<P, T>,
    _section: S,
}

/// The bits of the state that keep out a newcomer of this `role`.
const fn excluding(role: u32) -> u32 {
    if role == READER { WRITER | WAITER } else { !0 }
}

macro_rules! methods {
    ($($(#[$doc:meta])* $name:ident, $try_name:ident: $role:ident, $guard:ident, $section:ident;)*) => {$(
        $(#[$doc])*
        #[inline]
        #[cfg_attr(feature = "checking", track_caller)]
        pub fn $name(&self) -> $guard<'_, P, T, $section<P>> {
            let section = Section::enter();
            self.class.acquire::<P>();
            self.enter($role);
            $guard { lock: self, _section: section }
        }

        #[doc = concat!("[`", stringify!($name), "`](Self::", stringify!($name), "), unless that would wait.")]
        #[cfg_attr(feature = "checking", track_caller)]
        pub fn $try_name(&self) -> Option<$guard<'_, P, T, $section<P>>> {
            let section = Section::enter();
            if !self.try_enter($role) {
                return None;
            }
            self.class.acquired_without_waiting::<P>();
            Some($guard { lock: self, _section: section })
        }
    )*};
}

impl<P: Platform, T> RwSpinLock<P, T> {
    const_fn! {
        /// A lock that is free.
        #[cfg_attr(feature = "checking", track_caller)]
        pub fn new(value: T) -> Self {
            Self {
                words: SmpOnly::new(Words { state: AtomicU32::new(0), queue: raw::unlocked() }),
                class: Class::new(Kind::RwSpinLock),
                data: Data::new(value),
                platform: PhantomData,
            }
        }
    }

    owned_data_methods!();

    methods! {
        /// Takes the lock for reading, with preemption off.
        read, try_read: READER, SpinReadGuard, PreemptGuard;
        /// Takes the lock for reading, with softirqs off.
        read_bh, try_read_bh: READER, SpinReadGuard, SoftirqGuard;
        /// Takes the lock for reading, with interrupts off.
        read_irq, try_read_irq: READER, SpinReadGuard, IrqGuard;
        /// Takes the lock for writing, with preemption off.
        write, try_write: WRITER, SpinWriteGuard, PreemptGuard;
        /// Takes the lock for writing, with softirqs off.
        write_bh, try_write_bh: WRITER, SpinWriteGuard, SoftirqGuard;
        /// Takes the lock for writing, with interrupts off.
        write_irq, try_write_irq: WRITER, SpinWriteGuard, IrqGuard;
    }

    /// Whether a CPU waits for the lock at this moment.
    pub fn is_contended(&self) -> bool {
        // Relaxed: a hint, which pairs with nothing.
        self.words.get().is_some_and(|words| words.state.load(Relaxed) & WAITER != 0)
    }

    #[inline]
    fn try_enter(&self, role: u32) -> bool {
        self.words.get().is_none_or(|words| words.try_enter(role))
    }

    #[inline]
    fn enter(&self, role: u32) {
        if let Some(words) = self.words.get()
            && !words.try_enter(role)
        {
            words.enter_in_turn::<P>(role, core::ptr::from_ref(self).addr());
        }
    }

    #[inline]
    fn leave(&self, role: u32) {
        self.class.release::<P>();
        if let Some(words) = self.words.get() {
            words.leave::<P>(role);
        }
    }
}

impl Words {
    #[inline]
    fn try_enter(&self, role: u32) -> bool {
        let enter = |state| (state & excluding(role) == 0).then(|| state + role);
        // Acquire: pairs with `leave`. A failure orders nothing.
        self.state.fetch_update(Acquire, Relaxed, enter).is_ok()
    }

    #[cold]
    fn enter_in_turn<P: Platform>(&self, role: u32, address: usize) {
        P::contended(address);
        self.queue.lock::<P>();
        // Relaxed, twice: the wait between them acquires, and pairs with `leave`.
        self.state.fetch_or(WAITER, Relaxed);
        wait_until::<P>(&self.state, |state| state & excluding(role) & !WAITER == 0);
        self.state.fetch_add(role.wrapping_sub(WAITER), Relaxed);
        // SAFETY: it was locked above.
        unsafe { self.queue.unlock::<P>() };
    }

    #[inline]
    fn leave<P: Platform>(&self, role: u32) {
        let state = &raw const self.state;
        // Release: pairs with `try_enter`, and with the wait in `enter_in_turn`.
        if self.state.fetch_sub(role, Release) == role | WAITER {
            P::kick(state);
        }
    }
}

guard_derefs!([P: Platform, T, S] SpinReadGuard<'_, P, T, S>);
guard_derefs!(mut [P: Platform, T, S] SpinWriteGuard<'_, P, T, S>);

impl<P: Platform, T, S> Drop for SpinReadGuard<'_, P, T, S> {
    #[inline]
    fn drop(&mut self) {
        self.lock.leave(READER);
    }
}

impl<P: Platform, T, S> Drop for SpinWriteGuard<'_, P, T, S> {
    #[inline]
    fn drop(&mut self) {
        self.lock.leave(WRITER);
    }
}
