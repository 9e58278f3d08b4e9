//! The last few small blocks that were freed, kept whole for the next allocation of their size.
//!
//! A loop that allocates and frees the same thing, as a server does for each request, so takes no lock
//! and neither splits nor merges. There are few places, because each block keeps its pool mapped.

use core::alloc::Layout;
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::SeqCst;

use super::pools::UNIT;

const LARGEST: usize = 2048;
/// No address has bits from here up, so they hold the size of the block.
const SIZE_SHIFT: u32 = 48;

pub struct Recent([AtomicPtr<u8>; 4]);

/// The size in units, if blocks of this layout are kept. Those of equal units can stand for each other.
#[inline(always)]
fn units(layout: Layout) -> Option<usize> {
    (layout.size() <= LARGEST && layout.align() <= UNIT).then(|| layout.size().div_ceil(UNIT))
}

#[inline(always)]
fn block_in(entry: *mut u8) -> Option<NonNull<u8>> {
    NonNull::new(entry.map_addr(|address| address % (1 << SIZE_SHIFT)))
}

impl Recent {
    pub const fn new() -> Self {
        Self([const { AtomicPtr::new(ptr::null_mut()) }; _])
    }

    /// Takes out a block for `layout`, if it has one.
    #[inline(always)]
    pub fn take(&self, layout: Layout) -> Option<NonNull<u8>> {
        let units = units(layout)?;
        let take = |entry: *mut u8| (entry.addr() >> SIZE_SHIFT == units).then(ptr::null_mut);
        block_in(self.0[units % self.0.len()].fetch_update(SeqCst, SeqCst, take).ok()?)
    }

    /// Offers it a block. Returns the one that is to be freed: this one, an older one, or none.
    #[inline(always)]
    pub fn put(&self, block: NonNull<u8>, layout: Layout) -> Option<NonNull<u8>> {
        let Some(units) = units(layout) else { return Some(block) };
        let entry = block.as_ptr().map_addr(|address| address | units << SIZE_SHIFT);
        block_in(self.0[units % self.0.len()].swap(entry, SeqCst))
    }

    /// Takes out all blocks.
    pub fn drain(&self) -> impl Iterator<Item = NonNull<u8>> {
        self.0.iter().filter_map(|place| block_in(place.swap(ptr::null_mut(), SeqCst)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_comes_back_once_and_only_where_it_fits() {
        let layout = |size, alignment| Layout::from_size_align(size, alignment).unwrap();
        let [first, second] = [0x1000, 0x2000].map(|at| NonNull::new(at as *mut u8).unwrap());
        let recent = Recent::new();
        assert_eq!(recent.put(first, layout(20, 4)), None);
        for unfit in [layout(16, 1), layout(33, 1), layout(96, 1), layout(32, 32)] {
            assert_eq!(recent.take(unfit), None);
        }
        assert_eq!(recent.take(layout(32, 16)), Some(first));
        assert_eq!(recent.take(layout(32, 16)), None);

        assert_eq!(recent.put(first, layout(LARGEST + 1, 1)), Some(first));
        assert_eq!(recent.put(first, layout(32, 1)), None);
        assert_eq!(recent.put(second, layout(96, 1)), Some(first));
        assert!(recent.drain().eq([second]));
        assert_eq!(recent.drain().next(), None);
    }
}
