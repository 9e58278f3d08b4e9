//! The monotonic clock, and periodic loops.

use core::ops::{Add, AddAssign, Sub};
pub use core::time::Duration;

use pawl_abi::syscall::{Call, MIN_INTERVAL};

use crate::{Error, Result, missing, process, sys};

/// A reading of the monotonic clock, which counts nanoseconds from boot and agrees across CPUs.
/// Its arithmetic saturates.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(pub(crate) u64);

impl Instant {
    /// The moment of boot.
    pub const BOOT: Self = Self(0);
    /// The deadline that never comes.
    pub const NEVER: Self = Self(u64::MAX);

    /// The present.
    #[inline]
    pub fn now() -> Self {
        Self(sys::call(Call::Now, [0]).map_or(0, |[nanos]| nanos))
    }

    /// The time since this moment, or zero if it is yet to come.
    #[inline]
    pub fn elapsed(self) -> Duration {
        Self::now() - self
    }

    /// The time from `earlier` to this moment, or zero if that is later.
    #[inline]
    pub const fn duration_since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

#[inline]
pub(crate) fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl Add<Duration> for Instant {
    type Output = Self;
    #[inline]
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(nanos(duration)))
    }
}

impl AddAssign<Duration> for Instant {
    #[inline]
    fn add_assign(&mut self, duration: Duration) {
        *self = *self + duration;
    }
}

impl Sub<Duration> for Instant {
    type Output = Self;
    #[inline]
    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(nanos(duration)))
    }
}

impl Sub for Instant {
    type Output = Duration;
    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        self.duration_since(earlier)
    }
}

/// Paces a loop. Releases lie at exact multiples of the period from the start, so it never drifts.
#[derive(Debug)]
pub struct Periodic {
    release: Instant,
    period: u64,
}

/// The start of one round of a periodic loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tick {
    /// When the round was due. Its `elapsed()` is the thread's lateness.
    pub release: Instant,
    /// How many releases the previous round overran. They are skipped.
    pub missed: u64,
}

impl Periodic {
    /// A loop whose first period starts now.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] if the period is under 10 µs.
    pub fn new(period: Duration) -> Result<Self> {
        match nanos(period) {
            period @ MIN_INTERVAL.. => Ok(Self { release: Instant::now(), period }),
            _ => Err(Error::InvalidArgument),
        }
    }

    /// A loop with the process's `period` in `system.toml`.
    ///
    /// # Errors
    /// [`Error::NotFound`] if it has none.
    pub fn from_system() -> Result<Self> {
        Self::new(process::info().period.ok_or(Error::NotFound).inspect_err(|_| missing::period())?)
    }

    /// The time from one release to the next.
    pub fn period(&self) -> Duration {
        Duration::from_nanos(self.period)
    }

    /// Ends this round, and sleeps until the next release that has not passed.
    #[inline]
    pub fn wait(&mut self) -> Tick {
        let [release, missed] = sys::call(Call::NextPeriod, [self.release.0, self.period])
            .expect("the period was checked");
        self.release = Instant(release);
        Tick { release: self.release, missed }
    }
}

#[test]
fn arithmetic_saturates() {
    let second = Duration::from_secs(1);
    assert_eq!(Instant(5) + Duration::MAX, Instant::NEVER);
    assert_eq!(Instant(5) - second, Instant::BOOT);
    assert_eq!(Instant(5) - Instant(6), Duration::ZERO);
    assert_eq!((Instant(5) + second) - Instant(5), second);
}
