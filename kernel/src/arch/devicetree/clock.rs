//! The rate of the CPUs' clock.

use core::sync::atomic::Ordering::Relaxed;

use pawl_sync::atomic::AtomicU64;

use crate::boot::refuse;

// Written before any other CPU starts, so `Relaxed` pairs with nothing.
static TICKS_PER_SECOND: AtomicU64 = AtomicU64::new(0);
/// With 32 bits after the point.
static TICKS_PER_NANOSECOND: AtomicU64 = AtomicU64::new(0);

pub fn init(hertz: u64) {
    if !(1_000..=u32::MAX.into()).contains(&hertz) {
        refuse(format_args!("the clock's rate is given as {hertz} Hz, not from 1 kHz to 4 GHz"));
    }
    TICKS_PER_SECOND.store(hertz, Relaxed);
    TICKS_PER_NANOSECOND.store((hertz << 32) / 1_000_000_000, Relaxed);
}

/// The rate of the tick counter.
pub fn ticks_per_second() -> u64 {
    TICKS_PER_SECOND.load(Relaxed)
}

/// The ticks in `nanos`, rounded up, or in a second if that is less.
#[inline(always)]
pub fn ticks_in(nanos: u64) -> u64 {
    // At the highest rate, the product of a longer time would overflow.
    const SECOND: u64 = 1_000_000_000;
    (nanos.min(SECOND) * TICKS_PER_NANOSECOND.load(Relaxed)).div_ceil(1 << 32)
}
