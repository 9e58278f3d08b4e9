//! CPU numbers and sets of them.

use core::fmt;
use core::ops::{BitAnd, BitOr};
use core::str::FromStr;

/// The most CPUs that Pawl runs on. A set of them fits one word.
pub const MAX_CPUS: usize = 64;

/// A CPU. They are numbered from 0 without gaps, whatever ids the hardware gives them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CpuId(u8);

impl CpuId {
    /// The CPU that booted the machine.
    pub const BOOT: Self = Self(0);

    /// The CPU with this number, if it is below [`MAX_CPUS`].
    #[inline]
    pub const fn new(index: usize) -> Option<Self> {
        if index < MAX_CPUS { Some(Self(index as u8)) } else { None }
    }

    /// The CPU whose number is `index` modulo [`MAX_CPUS`], for numbers unpacked from a word.
    #[inline]
    pub const fn wrapping(index: usize) -> Self {
        Self((index % MAX_CPUS) as u8)
    }

    /// The CPU's number.
    #[inline]
    pub const fn index(self) -> usize {
        // The remainder changes nothing, but spares every per-CPU array its bounds check.
        self.0 as usize % MAX_CPUS
    }
}

impl fmt::Display for CpuId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A set of CPUs. It prints and parses as a list such as `0,2-3`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct CpuSet(u64);

impl CpuSet {
    /// No CPU.
    pub const EMPTY: Self = Self(0);
    /// Every CPU that a machine could have.
    pub const ALL: Self = Self(u64::MAX);

    /// The set in which bit N stands for CPU N.
    #[inline]
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// The set as a word in which bit N stands for CPU N.
    #[inline]
    pub const fn bits(self) -> u64 {
        self.0
    }

    /// The set of one CPU.
    #[inline]
    pub const fn only(cpu: CpuId) -> Self {
        Self(1 << cpu.index())
    }

    /// CPUs 0 to `count - 1`.
    #[inline]
    pub const fn first_n(count: usize) -> Self {
        if count >= MAX_CPUS { Self::ALL } else { Self((1 << count) - 1) }
    }

    /// Whether `cpu` is in the set.
    #[inline]
    pub const fn contains(self, cpu: CpuId) -> bool {
        self.0 >> cpu.index() & 1 != 0
    }

    /// Whether every CPU of `other` is in the set.
    #[inline]
    pub const fn covers(self, other: Self) -> bool {
        other.0 & !self.0 == 0
    }

    /// The set with `cpu` taken out.
    #[inline]
    #[must_use]
    pub const fn without(self, cpu: CpuId) -> Self {
        Self(self.0 & !Self::only(cpu).0)
    }

    /// Whether the set has no CPU.
    #[inline]
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Whether the set has more than one CPU.
    #[inline]
    pub const fn has_several(self) -> bool {
        self.0 & self.0.wrapping_sub(1) != 0
    }

    /// The number of CPUs in the set.
    pub const fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// The lowest-numbered CPU in the set.
    #[inline]
    pub const fn first(self) -> Option<CpuId> {
        CpuId::new(self.0.trailing_zeros() as usize)
    }

    /// The CPUs in ascending order.
    #[inline]
    pub fn iter(mut self) -> impl Iterator<Item = CpuId> {
        core::iter::from_fn(move || {
            let cpu = self.first()?;
            self.0 &= self.0 - 1;
            Some(cpu)
        })
    }
}

impl BitAnd for CpuSet {
    type Output = Self;
    #[inline]
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for CpuSet {
    type Output = Self;
    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl FromIterator<CpuId> for CpuSet {
    fn from_iter<I: IntoIterator<Item = CpuId>>(cpus: I) -> Self {
        cpus.into_iter().fold(Self::EMPTY, |set, cpu| set | Self::only(cpu))
    }
}

impl fmt::Display for CpuSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rest = self.0;
        let mut separator = "";
        while rest != 0 {
            let start = rest.trailing_zeros();
            let end = start + (rest >> start).trailing_ones();
            write!(f, "{separator}{start}")?;
            if end - start > 1 {
                write!(f, "-{}", end - 1)?;
            }
            rest &= !Self::first_n(end as usize).0;
            separator = ",";
        }
        Ok(())
    }
}

/// Why a text is no CPU list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ParseCpuSetError {
    /// An item is neither a number nor a range.
    Syntax,
    /// A range ends below its start.
    Backwards,
    /// A number is [`MAX_CPUS`] or more.
    TooHigh,
}

impl fmt::Display for ParseCpuSetError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Syntax => f.write_str("a CPU list is numbers and ranges, such as 0,2-3"),
            Self::Backwards => f.write_str("a range of CPUs must not end below its start"),
            Self::TooHigh => write!(f, "CPUs are numbered from 0 to {}", MAX_CPUS - 1),
        }
    }
}

impl core::error::Error for ParseCpuSetError {}

impl FromStr for CpuSet {
    type Err = ParseCpuSetError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        fn number(text: &str) -> Result<usize, ParseCpuSetError> {
            let text = text.trim();
            if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_digit()) {
                return Err(ParseCpuSetError::Syntax);
            }
            text.parse().ok().filter(|&index| index < MAX_CPUS).ok_or(ParseCpuSetError::TooHigh)
        }
        text.split(',').try_fold(Self::EMPTY, |set, item| {
            let (first, last) = item.split_once('-').unwrap_or((item, item));
            let (first, last) = (number(first)?, number(last)?);
            if last < first {
                return Err(ParseCpuSetError::Backwards);
            }
            Ok(set | Self(Self::first_n(last + 1).0 & !Self::first_n(first).0))
        })
    }
}
