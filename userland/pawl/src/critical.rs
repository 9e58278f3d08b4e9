//! The implementation of the `critical-section` crate: one mutex for the process, which its owner
//! may take again.
//!
//! A process has no interrupt handlers, so there is nothing to mask. Threads that stay out of
//! critical sections are never held up, and the thread inside inherits from those that wait.

use core::cell::RefCell;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

use critical_section::RawRestoreState;
use platform::{Guard, lock, own_id};

#[cfg(pawl_guest)]
mod platform {
    use crate::sync::{Mutex, MutexGuard};

    pub(super) type Guard = MutexGuard<'static, ()>;

    #[inline]
    pub(super) fn lock() -> Guard {
        static LOCK: Mutex<()> = Mutex::new(());
        LOCK.lock()
    }

    #[inline]
    pub(super) fn own_id() -> usize {
        crate::thread::own_handle() as usize
    }
}

/// For a program's unit tests.
#[cfg(not(pawl_guest))]
mod platform {
    use std::sync::{Mutex, MutexGuard, PoisonError};

    pub(super) type Guard = MutexGuard<'static, ()>;

    pub(super) fn lock() -> Guard {
        static LOCK: Mutex<()> = Mutex::new(());
        LOCK.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn own_id() -> usize {
        std::thread_local!(static PLACE: u8 = const { 0 });
        PLACE.with(|place| core::ptr::from_ref(place).addr())
    }
}

const NOBODY: usize = 0;

struct Section {
    /// The thread inside. Only that thread can read its own id here.
    owner: AtomicUsize,
    /// How often it has entered, and its hold on the mutex. The count is kept here and not in the
    /// restore state, whose type another crate may choose.
    inside: RefCell<(usize, Option<Guard>)>,
}

// SAFETY: only the thread that holds the mutex touches `inside`, and it takes its guard out itself.
unsafe impl Sync for Section {}

static SECTION: Section =
    Section { owner: AtomicUsize::new(NOBODY), inside: RefCell::new((0, None)) };

critical_section::set_impl!(Section);

// SAFETY: the mutex admits one thread at a time, and orders their accesses.
unsafe impl critical_section::Impl for Section {
    #[inline]
    unsafe fn acquire() -> RawRestoreState {
        if SECTION.owner.load(SeqCst) == own_id() {
            SECTION.inside.borrow_mut().0 += 1;
        } else {
            let guard = lock();
            SECTION.owner.store(own_id(), SeqCst);
            SECTION.inside.replace((1, Some(guard)));
        }
        RawRestoreState::default()
    }

    #[inline]
    unsafe fn release(_: RawRestoreState) {
        let mut inside = SECTION.inside.borrow_mut();
        inside.0 -= 1;
        if inside.0 == 0 {
            let guard = inside.1.take();
            // The next thread may use both fields as soon as the mutex is free.
            drop(inside);
            SECTION.owner.store(NOBODY, SeqCst);
            drop(guard);
        }
    }
}

#[test]
fn a_host_has_critical_sections_that_nest_and_exclude() {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    let count = || {
        critical_section::with(|_| {
            let seen = critical_section::with(|_| COUNT.load(SeqCst));
            std::thread::yield_now();
            COUNT.store(seen + 1, SeqCst);
        });
    };
    std::thread::scope(|scope| {
        (0..4).for_each(|_| _ = scope.spawn(|| (0..50).for_each(|_| count())))
    });
    assert_eq!(COUNT.load(SeqCst), 200);
}
