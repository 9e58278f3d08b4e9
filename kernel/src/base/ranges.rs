//! A set of physical pages, for the time before there is a heap.

use core::ops::Range;

use pawl_abi::syscall::PAGE_SIZE;

const PAGE: u64 = PAGE_SIZE as u64;
/// The most separate ranges. If the memory map has more, the highest ones are ignored.
const CAPACITY: usize = 128;

/// Ranges of whole pages, in ascending order, that neither overlap nor touch.
#[derive(Clone)]
pub struct Ranges {
    ranges: [(u64, u64); CAPACITY],
    count: usize,
    /// The ranges before this one are used up, and `take` need not look at them.
    first: usize,
}

impl Ranges {
    pub const fn new() -> Self {
        Self { ranges: [(0, 0); CAPACITY], count: 0, first: 0 }
    }

    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        self.ranges[..self.count].iter().map(|&(start, end)| start..end)
    }

    pub fn bytes(&self) -> usize {
        self.iter().map(|range| (range.end - range.start) as usize).sum()
    }

    /// Adds a range at the end. It must not start below any range that is already in the set.
    fn append(&mut self, range: Range<u64>) {
        match self.ranges[..self.count].last_mut() {
            _ if range.is_empty() => {}
            Some((_, end)) if *end >= range.start => *end = range.end.max(*end),
            _ if self.count < CAPACITY => {
                self.ranges[self.count] = (range.start, range.end);
                self.count += 1;
            }
            _ => {}
        }
    }

    /// Adds the pages that lie wholly in `range`.
    pub fn add(&mut self, range: Range<u64>) {
        let new = range.start.saturating_add(PAGE - 1) / PAGE * PAGE..range.end / PAGE * PAGE;
        let old = core::mem::replace(self, Self::new());
        old.iter().filter(|old| old.start < new.start).for_each(|old| self.append(old));
        self.append(new.clone());
        old.iter().filter(|old| old.start >= new.start).for_each(|old| self.append(old));
    }

    /// Removes the pages that `range` touches.
    pub fn remove(&mut self, range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        let (start, end) =
            (range.start / PAGE * PAGE, range.end.saturating_add(PAGE - 1) / PAGE * PAGE);
        for old in core::mem::replace(self, Self::new()).iter() {
            self.append(old.start..old.end.min(start));
            self.append(old.start.max(end)..old.end);
        }
    }

    /// Removes the lowest run of `bytes`, a multiple of the page size, and returns its start.
    pub fn take(&mut self, bytes: u64) -> Option<u64> {
        self.first += self.ranges[self.first..self.count]
            .iter()
            .take_while(|(start, end)| start == end)
            .count();
        let mut ranges = self.ranges[self.first..self.count].iter_mut();
        let (start, _) = ranges.find(|(start, end)| end - start >= bytes)?;
        Some(core::mem::replace(start, *start + bytes))
    }
}
