//! Taking pages and tables out of an address space. Each is first hidden, then forgotten by every
//! CPU, and only then freed.

use core::ops::Range;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use pawl_sync::atomic::{AtomicU64, fence};

use super::table::{ENTRIES, PRESENT, PageTable, Table, entry_for, span, table_at};
use crate::arch::port::mmu::{self, OWNED, TOP_LEVEL};
use crate::base::FrameSource;

impl PageTable {
    /// Takes away the user pages in `range`, and the tables that map nothing outside `vacant`, which
    /// includes `range` and its tables of the last level. It calls `flush` to make the CPUs forget
    /// them, and then frees the tables and the owned frames to `frames`.
    ///
    /// # Safety
    /// `vacant` must hold no other pages, and nobody else may be changing it, or freeing its tables.
    pub unsafe fn remove(
        self,
        range: Range<usize>,
        vacant: Range<usize>,
        flush: impl FnOnce(),
        frames: &dyn FrameSource,
    ) {
        let removal = Removal { range, vacant, frames };
        removal.hide(self.root(), 0, TOP_LEVEL);
        // Pairs with the barrier in `mmu::load`: a CPU is either seen to use the table, or sees it now.
        fence(SeqCst);
        flush();
        removal.free(self.root(), 0, TOP_LEVEL);
    }

    /// Frees the tables that `range` shared with its neighbours, and that map nothing outside `vacant`.
    /// There is at most one for each level and end of the range, so this takes constant time. It calls
    /// `flush` only if it finds any.
    ///
    /// # Safety
    /// `vacant` must include `range` and hold no pages, and nobody else may be changing it.
    pub unsafe fn prune(
        self,
        range: Range<usize>,
        vacant: Range<usize>,
        flush: impl FnOnce(),
        frames: &dyn FrameSource,
    ) {
        let (root, ends) = (self.root(), [range.start, range.end - 1]);
        let detach = |table: &Table, address: usize, level: u32| {
            let is_unused = covers(&vacant, address / span(level) * span(level), level);
            if is_unused { entry_for(table, address, level).swap(0, SeqCst) } else { 0 }
        };
        let directories = ends.map(|end| match entry_for(root, end, TOP_LEVEL).load(SeqCst) {
            // With three levels, the next one has the last tables, which no two mappings share.
            entry if entry == 0 || TOP_LEVEL == 2 => 0,
            entry => detach(table_at(entry), end, TOP_LEVEL - 1),
        });
        let detached = [directories, ends.map(|end| detach(root, end, TOP_LEVEL))];
        if detached != [[0; 2]; 2] {
            flush();
            for entry in detached.into_iter().flatten().filter(|&entry| entry != 0) {
                // SAFETY: no table names the frame any more, and no CPU remembers it.
                unsafe { frames.free(mmu::target(entry)) };
            }
        }
    }
}

/// Whether `range` includes all that an entry of `level` maps from `start` on.
fn covers(range: &Range<usize>, start: usize, level: u32) -> bool {
    range.start <= start && start + span(level) <= range.end
}

struct Removal<'a> {
    range: Range<usize>,
    vacant: Range<usize>,
    frames: &'a dyn FrameSource,
}

impl Removal<'_> {
    /// The used entries of a table at `base` that reach into the range, each with its first address.
    fn entries(
        &self,
        table: &'static Table,
        base: usize,
        level: u32,
    ) -> impl Iterator<Item = (&'static AtomicU64, usize)> {
        let first = self.range.start.saturating_sub(base) / span(level);
        let end = (self.range.end - base).div_ceil(span(level)).min(ENTRIES);
        let entries = (first..end).map(move |index| (&table[index], base + index * span(level)));
        entries.filter(|(entry, _)| entry.load(Relaxed) != 0)
    }

    fn hide(&self, table: &'static Table, base: usize, level: u32) {
        for (entry, start) in self.entries(table, base, level) {
            if covers(&self.vacant, start, level) {
                entry.fetch_and(!PRESENT, Relaxed);
            } else {
                self.hide(table_at(entry.load(Relaxed)), start, level - 1);
            }
        }
    }

    fn free(&self, table: &'static Table, base: usize, level: u32) {
        for (entry, start) in self.entries(table, base, level) {
            let value = entry.load(Relaxed);
            if level > 0 {
                self.free(table_at(value), start, level - 1);
            }
            if covers(&self.vacant, start, level) {
                entry.store(0, Relaxed);
                if level > 0 || value & OWNED != 0 {
                    // SAFETY: no table names the frame any more, and no CPU remembers it.
                    unsafe { self.frames.free(mmu::target(value)) };
                }
            }
        }
    }
}
