//! Embassy's time driver. Each executor keeps the timers of its own tasks, so none waits for a lower
//! thread to notice that its time has come.

use alloc::vec::Vec;
use core::cell::RefCell;
use core::task::Waker;

use embassy_time_driver::{Driver, TICK_HZ};

use super::Executor;
use crate::time::Instant;

const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// Each task that waits for a timer, with its earliest deadline. A task that wakes asks again for the
/// later ones, so the list is never longer than there are tasks, however many timers they drop.
#[derive(Default)]
pub(super) struct Timers(RefCell<Vec<(Instant, Waker)>>);

impl Timers {
    fn add(&self, deadline: Instant, waker: &Waker) {
        let mut timers = self.0.borrow_mut();
        match timers.iter_mut().find(|(_, known)| known.will_wake(waker)) {
            Some((earliest, _)) => *earliest = deadline.min(*earliest),
            None => timers.push((deadline, waker.clone())),
        }
    }

    pub(super) fn earliest(&self) -> Instant {
        self.0.borrow().iter().map(|&(deadline, _)| deadline).min().unwrap_or(Instant::NEVER)
    }

    /// Wakes the tasks whose deadlines have passed.
    pub(super) fn expire(&self) {
        let mut timers = self.0.borrow_mut();
        if !timers.is_empty() {
            let now = Instant::now();
            timers
                .extract_if(.., |(deadline, _)| *deadline <= now)
                .for_each(|(_, task)| task.wake());
        }
    }
}

struct Clock;

embassy_time_driver::time_driver_impl!(static CLOCK: Clock = Clock);

impl Driver for Clock {
    fn now(&self) -> u64 {
        ticks_at(Instant::now(), TICK_HZ)
    }

    fn schedule_wake(&self, tick: u64, waker: &Waker) {
        match Executor::current() {
            Some(executor) => executor.timers.add(start_of(tick, TICK_HZ), waker),
            // Nothing would wake it later. `embassy_futures::block_on` comes here, and spins anyway.
            None => waker.wake_by_ref(),
        }
    }
}

/// The whole ticks since boot. Seconds are taken apart, so that no product needs 128 bits.
#[inline]
fn ticks_at(Instant(nanos): Instant, rate: u64) -> u64 {
    nanos / NANOS_PER_SECOND * rate + nanos % NANOS_PER_SECOND * rate / NANOS_PER_SECOND
}

/// The first moment at which the clock reads `tick`. A task that woke earlier would only wait again.
#[inline]
fn start_of(tick: u64, rate: u64) -> Instant {
    let fraction = (tick % rate * NANOS_PER_SECOND).div_ceil(rate);
    Instant((tick / rate).saturating_mul(NANOS_PER_SECOND).saturating_add(fraction))
}

#[test]
fn a_tick_starts_at_the_first_nanosecond_that_reads_it() {
    for rate in [1, 1000, 32_768, 1_000_000, NANOS_PER_SECOND] {
        for tick in [1, 2, rate, rate + 1, 12_345 * rate + rate / 3] {
            let start = start_of(tick, rate);
            assert_eq!(ticks_at(start, rate), tick);
            assert_eq!(ticks_at(Instant(start.0 - 1), rate), tick - 1);
        }
        assert_eq!(start_of(u64::MAX, rate), Instant::NEVER);
    }
}
