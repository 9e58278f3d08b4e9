//! The ticket lock.

use super::raw::{Raw, free};
use super::wait_until;
use crate::Platform;
use crate::sys::smp_atomic::AtomicU32;
use crate::sys::smp_atomic::Ordering::{Acquire, Relaxed, Release};

const TICKET: u32 = 1 << 16;

/// Strictly first come, first served, with all waiters polling one word: the next ticket in its high
/// half, and the one being served in its low half.
pub struct Ticket(AtomicU32);

fn serving(word: u32) -> u16 {
    word as u16
}

fn next(word: u32) -> u16 {
    (word / TICKET) as u16
}

/// The number of CPUs that hold the lock or wait for it.
fn contenders(word: u32) -> u16 {
    next(word).wrapping_sub(serving(word))
}

impl Raw for Ticket {
    free!(Self(AtomicU32::new(0)));

    #[inline]
    fn try_lock(&self) -> bool {
        let draw = |word| (contenders(word) == 0).then(|| u32::wrapping_add(word, TICKET));
        // Acquire: pairs with `unlock`. A failure orders nothing.
        self.0.fetch_update(Acquire, Relaxed, draw).is_ok()
    }

    #[inline]
    fn lock<P: Platform>(&self) {
        // Acquire: pairs with `unlock`.
        let drawn = self.0.fetch_add(TICKET, Acquire);
        if contenders(drawn) != 0 {
            P::contended(core::ptr::from_ref(self).addr());
            wait_until::<P>(&self.0, |word| serving(word) == next(drawn));
        }
    }

    #[inline]
    unsafe fn unlock<P: Platform>(&self) {
        let word = &raw const self.0;
        // Relaxed: only the holder changes the low half, so this pairs with nothing.
        let mine = serving(self.0.load(Relaxed));
        // Add the difference between the two values, so that the low half wraps without carrying
        // into the high half.
        let step = u32::from(mine.wrapping_add(1)).wrapping_sub(mine.into());
        // Release: pairs with the acquisitions in `lock` and `try_lock`.
        if contenders(self.0.fetch_add(step, Release)) > 1 {
            P::kick(word);
        }
    }

    fn is_locked(&self) -> bool {
        // Acquire: pairs with `unlock`.
        contenders(self.0.load(Acquire)) != 0
    }

    fn is_contended(&self) -> bool {
        // Relaxed: a hint, which pairs with nothing.
        contenders(self.0.load(Relaxed)) > 1
    }
}
