//! The mappings of one address space, and the gaps between them. Every operation is O(log n).
//!
//! A mapping reserves more addresses than it maps: its pages and the guard below them, rounded outwards
//! to multiples of [`STACK_SPAN`]. Two mappings therefore never share a last-level page table.

use core::cell::Cell;
use core::ops::Range;

use intrusive_collections::{Bound, KeyAdapter, RBTree, RBTreeLink};
use pawl_abi::syscall::{MAX_STACK, PAGE_SIZE, STACK_SPAN};
use pawl_sync::atomic::AtomicBool;

use super::{Memory, Ref, ref_adapter};
use crate::arch::paging::{TABLE_SPAN, USER_END};

/// Where a program's segments may lie. The lowest 64 KiB stay unmapped, to catch null pointers.
pub const PROGRAM: Range<usize> = 1 << 16..1 << 30;
const FIRST_SPAN: usize = 1 << 32;
/// The least unmapped space below a mapping.
const GUARD: usize = STACK_SPAN - MAX_STACK;
const _: () = assert!(STACK_SPAN.is_multiple_of(TABLE_SPAN));

/// What a mapping is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Placement {
    Data,
    /// A fault in the guard below a stack is reported as a stack overflow.
    Stack,
}

pub struct Mapping {
    /// False while a thread holds the mapping's `Reservation`, in order to map or unmap its pages.
    pub is_complete: AtomicBool,
    pub placement: Placement,
    size: usize,
    /// Keeps shared memory alive for as long as it is mapped.
    pub shared: Option<Ref<Memory>>,
    /// Set once, by [`Mappings::insert`].
    start: Cell<usize>,
    // The remaining fields are used only through a `&mut Mappings`.
    /// The free bytes between this mapping's spans and those of the mapping below.
    gap: Cell<usize>,
    by_address: RBTreeLink,
    by_gap: RBTreeLink,
}

// SAFETY: `start` is written before another thread can find the mapping, and the lock around
// `Mappings` guards the other cells.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// An incomplete mapping of `size` bytes, in whole pages, that has no address yet.
    pub fn new(size: usize, placement: Placement, shared: Option<Ref<Memory>>) -> Self {
        Self {
            is_complete: AtomicBool::new(false),
            placement,
            size,
            shared,
            start: Cell::new(0),
            gap: Cell::new(0),
            by_address: RBTreeLink::new(),
            by_gap: RBTreeLink::new(),
        }
    }

    pub fn pages(&self) -> Range<usize> {
        self.start.get()..self.start.get() + self.size
    }

    /// The addresses that the mapping reserves: its pages and its guard, rounded outwards.
    pub fn spans(&self) -> Range<usize> {
        let pages = self.pages();
        (pages.start - GUARD) / STACK_SPAN * STACK_SPAN..pages.end.next_multiple_of(STACK_SPAN)
    }
}

ref_adapter!(ByAddress = Mapping { by_address => RBTreeLink });
ref_adapter!(ByGap = Mapping { by_gap => RBTreeLink });

impl KeyAdapter<'_> for ByAddress {
    type Key = usize;
    fn get_key(&self, mapping: &Mapping) -> usize {
        mapping.start.get()
    }
}

impl KeyAdapter<'_> for ByGap {
    type Key = (usize, usize);
    fn get_key(&self, mapping: &Mapping) -> (usize, usize) {
        (mapping.gap.get(), mapping.start.get())
    }
}

pub struct Mappings {
    by_address: RBTree<ByAddress>,
    /// The mappings that have a gap below them, smallest gap first.
    by_gap: RBTree<ByGap>,
}

impl Mappings {
    pub fn new() -> Self {
        Self { by_address: RBTree::new(ByAddress::NEW), by_gap: RBTree::new(ByGap::NEW) }
    }

    /// The first mapping that starts at or above `address`.
    pub fn first_from(&self, address: usize) -> Option<Ref<Mapping>> {
        self.by_address.lower_bound(Bound::Included(&address)).clone_pointer()
    }

    /// Places a new mapping in the smallest gap that is sure to hold it, and returns whether there was
    /// room. Its address is a multiple of `alignment`, a power of two of at least [`PAGE_SIZE`]. With
    /// an alignment of one page, the mapping's pages end exactly where its spans end.
    pub fn insert(&mut self, mapping: &Ref<Mapping>, alignment: usize) -> bool {
        let length = (GUARD + mapping.size + (alignment - PAGE_SIZE)).next_multiple_of(STACK_SPAN);
        let above = self.by_gap.lower_bound(Bound::Included(&(length, 0))).clone_pointer();
        let floor = match &above {
            Some(above) => above.spans().start - above.gap.get(),
            None => self.by_address.back().get().map_or(FIRST_SPAN, |last| last.spans().end),
        };
        if length > USER_END - floor {
            return false;
        }
        mapping.start.set((floor + length - mapping.size) & !(alignment - 1));
        let spans = mapping.spans();
        self.by_address.insert(mapping.clone());
        self.set_gap(mapping.clone(), spans.start - floor);
        if let Some(above) = above {
            let gap = above.spans().start - spans.end;
            self.set_gap(above, gap);
        }
        true
    }

    /// Removes a mapping, and returns the whole range of unreserved addresses that it leaves behind.
    pub fn remove(&mut self, mapping: &Mapping) -> Range<usize> {
        let mut cursor = self.by_address.find_mut(&mapping.start.get());
        let removed = cursor.remove().expect("the mapping has been inserted");
        let above = cursor.as_cursor().clone_pointer();
        let floor = mapping.spans().start - mapping.gap.get();
        let ceiling = above.as_ref().map_or(USER_END, |above| above.spans().start);
        self.set_gap(removed, 0);
        if let Some(above) = above {
            self.set_gap(above, ceiling - floor);
        }
        floor..ceiling
    }

    fn set_gap(&mut self, mapping: Ref<Mapping>, gap: usize) {
        if mapping.by_gap.is_linked() {
            self.by_gap.find_mut(&ByGap::NEW.get_key(&mapping)).remove();
        }
        mapping.gap.set(gap);
        if gap > 0 {
            self.by_gap.insert(mapping);
        }
    }
}
