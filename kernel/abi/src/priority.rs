//! Scheduling priorities.

use core::fmt;

/// A scheduling priority from 0 to 255. Higher wins, and 0 belongs to the idle threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Priority(u8);

impl Priority {
    /// The priority of a CPU with nothing to do. No other thread may have it.
    pub const IDLE: Self = Self(0);
    /// The lowest priority that a thread may have.
    pub const MIN: Self = Self(1);
    /// The highest priority.
    pub const MAX: Self = Self(u8::MAX);

    /// The priority with this number.
    #[inline]
    pub const fn new(level: u8) -> Self {
        Self(level)
    }

    /// The priority's number.
    #[inline]
    pub const fn get(self) -> u8 {
        self.0
    }
}

impl fmt::Display for Priority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
