//! Nanoseconds since boot, from the port's tick counter.

use pawl_abi::Instant;

use crate::arch::clock::{ticks, ticks_per_second};
use crate::base::cmdline;
use crate::sync::SeqLock;

/// The tick count at time zero, and the nanoseconds per tick as a 32.32 fixed-point number.
static SCALE: SeqLock<2> = SeqLock::new([0, 0]);

/// Starts the clock at zero. The option `uptime=SECONDS` starts it later, to test a system as if it had
/// been running for that long.
pub fn init() {
    let head_start =
        u64::from(cmdline::number::<u32>("uptime").unwrap_or(0)).saturating_mul(ticks_per_second());
    let nanos_per_tick = (1_000_000_000 << 32) / ticks_per_second();
    SCALE.update(|_| [ticks().wrapping_sub(head_start.min(u64::MAX / 2)), nanos_per_tick]);
}

/// The product has 128 bits, so it is as exact after a year as after a second.
fn scale(ticks: u64, nanos_per_tick: u64) -> u64 {
    ((u128::from(ticks) * u128::from(nanos_per_tick)) >> 32) as u64
}

#[inline(always)]
fn read([zero, nanos_per_tick]: [u64; 2]) -> Instant {
    Instant::from_nanos(scale(
        crate::arch::clock::ordered_ticks().wrapping_sub(zero),
        nanos_per_tick,
    ))
}

/// The time. It never goes back, from whichever CPU it is read.
#[inline(never)]
pub fn now() -> Instant {
    now_inline()
}

/// [`now`] without the cost of a call, for hot paths.
#[inline(always)]
pub fn now_inline() -> Instant {
    read(SCALE.read())
}

/// The time, for a caller that may be an NMI handler. It is `None` while the scale is being written.
pub fn try_now() -> Option<Instant> {
    SCALE.try_read().map(read)
}

/// A number of the port's ticks as nanoseconds.
pub fn ticks_to_nanos(ticks: u64) -> u64 {
    scale(ticks, SCALE.read()[1])
}
