//! Points on the monotonic clock.

use core::time::Duration;

/// A reading of the monotonic clock, in nanoseconds since boot. It lasts 584 years.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(u64);

impl Instant {
    /// The moment of boot. As a deadline, it has always passed.
    pub const ZERO: Self = Self(0);
    /// The deadline that never comes.
    pub const NEVER: Self = Self(u64::MAX);

    /// The moment this many nanoseconds after boot.
    #[inline]
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// Nanoseconds since boot.
    #[inline]
    pub const fn as_nanos(self) -> u64 {
        self.0
    }

    /// The time from `earlier` to this moment, or zero if that is later.
    #[inline]
    pub const fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// A sum beyond the clock's range is [`Instant::NEVER`].
impl core::ops::Add<Duration> for Instant {
    type Output = Self;
    #[inline]
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)))
    }
}
