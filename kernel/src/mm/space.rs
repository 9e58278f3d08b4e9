//! A process's address space.
//!
//! Its program lies in the first GiB. Every other mapping takes whole spans of [`STACK_SPAN`] and lies
//! at their top, above a guard. No two mappings share a page table of the last level. Pages are mapped
//! when they are asked for, so a running program takes no page faults.

use core::ops::Range;

use intrusive_collections::{Bound, KeyAdapter, RBTree, RBTreeLink, UnsafeRef, intrusive_adapter};
use pawl_abi::image::MAX_MAPPING;
use pawl_abi::syscall::{MAX_STACK, PAGE_SIZE, STACK_SPAN};
use pawl_abi::{CpuSet, Error};

use super::{Access, Account, Memory, Ref, VirtAddr, frame};
use crate::arch::paging::{PageTable, TABLE_SPAN, USER_END};
use crate::sync::Mutex;
use crate::{sched, smp};

/// Where a program's segments may lie. The start keeps null pointers, with offsets, unmapped.
const PROGRAM: Range<usize> = 1 << 16..1 << 30;
const FIRST_SPAN: usize = 1 << 32;
const GUARD: usize = STACK_SPAN - MAX_STACK;
const _: () = assert!(STACK_SPAN.is_multiple_of(TABLE_SPAN));

/// What a mapping is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Placement {
    Data,
    /// A fault in its guard is a stack overflow.
    Stack,
}

struct Mapping {
    link: RBTreeLink,
    spans: Range<usize>,
    start: usize,
    placement: Placement,
    _shared: Option<Ref<Memory>>,
}

// SAFETY: only the holder of the map changes the link.
unsafe impl Sync for Mapping {}

intrusive_adapter!(ByAddress = UnsafeRef<Mapping>: Mapping { link => RBTreeLink });

impl KeyAdapter<'_> for ByAddress {
    type Key = usize;
    fn get_key(&self, mapping: &Mapping) -> usize {
        mapping.spans.start
    }
}

struct Map {
    /// Each holds a reference to itself.
    mappings: RBTree<ByAddress>,
    /// No span below this is free.
    first_free: usize,
}

impl Map {
    fn containing(&self, address: usize) -> Option<&Mapping> {
        self.mappings
            .upper_bound(Bound::Included(&address))
            .get()
            .filter(|mapping| mapping.spans.contains(&address))
    }

    /// The lowest free spans of `length` in all.
    fn find_room(&mut self, length: usize) -> Option<Range<usize>> {
        let mut start = self.first_free;
        let mut next = self.mappings.lower_bound(Bound::Included(&start));
        while let Some(taken) = next.get().filter(|mapping| mapping.spans.start < start + length) {
            if taken.spans.start == self.first_free {
                self.first_free = taken.spans.end;
            }
            start = taken.spans.end;
            next.move_next();
        }
        Some(start..start + length).filter(|spans| spans.end <= USER_END)
    }
}

/// A size in whole pages, if it is one that a mapping may have.
pub(super) fn round_size(size: u64) -> Result<usize, Error> {
    let size = Some(size).filter(|size| (1..=MAX_MAPPING).contains(size));
    size.map(|size| (size as usize).next_multiple_of(PAGE_SIZE)).ok_or(Error::InvalidArgument)
}

pub struct AddressSpace {
    table: PageTable,
    account: &'static Account,
    /// Its holder may also change `table`. A mutex, so that a low holder inherits from a high waiter.
    map: Mutex<Map>,
}

impl AddressSpace {
    pub fn new(account: &'static Account) -> Result<Self, Error> {
        let map = Map { mappings: RBTree::new(ByAddress::NEW), first_free: FIRST_SPAN };
        Ok(Self { table: PageTable::new()?, account, map: Mutex::new(map).named("address space") })
    }

    pub fn page_table(&self) -> PageTable {
        self.table
    }

    /// Maps a segment of the program: `size` bytes at `address`, which start with `contents`.
    pub fn load_segment(
        &self,
        address: u64,
        size: u64,
        contents: &[u8],
        access: Access,
    ) -> Result<(), Error> {
        let (start, end) = (address as usize, address.saturating_add(size) as usize);
        let fits = PROGRAM.start <= start && end <= PROGRAM.end && contents.len() <= size as usize;
        if !fits || (access.writable && access.executable) {
            return Err(Error::BadProgram);
        }
        self.account.check(size as usize)?;
        let _map = self.map.lock();
        for page in (start / PAGE_SIZE * PAGE_SIZE..end).step_by(PAGE_SIZE) {
            let offset = start.saturating_sub(page);
            let part = contents.get(page.saturating_sub(start)..).unwrap_or_default();
            let part = &part[..part.len().min(PAGE_SIZE - offset)];
            self.map_new_page(page, offset, part, access).map_err(|error| match error {
                Error::Busy => Error::BadProgram,
                error => error,
            })?;
        }
        Ok(())
    }

    /// Maps a page of zeros, with `contents` at `offset`. The caller holds the map.
    #[inline]
    fn map_new_page(
        &self,
        page: usize,
        offset: usize,
        contents: &[u8],
        access: Access,
    ) -> Result<(), Error> {
        let frame = frame::allocate_zeroed(self.account)?;
        // SAFETY: the frame is new, and the contents fit it. It is freed only if it is not mapped.
        unsafe {
            frame
                .as_ptr::<u8>()
                .add(offset)
                .copy_from_nonoverlapping(contents.as_ptr(), contents.len());
            self.table
                .map(VirtAddr::new(page), frame, access, self.account)
                .inspect_err(|_| frame::free(frame, self.account))
        }
    }

    /// Maps private memory that is zeroed.
    pub fn allocate(&self, size: u64, placement: Placement) -> Result<Range<VirtAddr>, Error> {
        let size = round_size(size)?;
        if placement == Placement::Stack && size > MAX_STACK {
            return Err(Error::InvalidArgument);
        }
        self.account.check(size)?;
        self.insert(size, placement, None, &mut |page| {
            self.map_new_page(page, 0, &[], Access::USER_DATA)
        })
    }

    pub fn map_shared(
        &self,
        memory: &Ref<Memory>,
        writable: bool,
    ) -> Result<Range<VirtAddr>, Error> {
        let device = matches!(**memory, Memory::Device(_));
        let access = Access { writable, device, owned: false, ..Access::USER_DATA };
        let mut frames = memory.frames();
        self.insert(memory.size(), Placement::Data, Some(memory.clone()), &mut |page| {
            let frame = frames.next().expect("memory has a frame for each page");
            // SAFETY: the map is held, and the mapping keeps the memory.
            unsafe { self.table.map(VirtAddr::new(page), frame, access, self.account) }
        })
    }

    fn insert(
        &self,
        size: usize,
        placement: Placement,
        shared: Option<Ref<Memory>>,
        map_page: &mut dyn FnMut(usize) -> Result<(), Error>,
    ) -> Result<Range<VirtAddr>, Error> {
        let mut map = self.map.lock();
        let spans =
            map.find_room((size + GUARD).next_multiple_of(STACK_SPAN)).ok_or(Error::OutOfMemory)?;
        let pages = spans.end - size..spans.end;
        let mapping = Mapping {
            link: RBTreeLink::new(),
            spans,
            start: pages.start,
            placement,
            _shared: shared,
        };
        // SAFETY: `remove` takes the reference back.
        map.mappings.insert(unsafe {
            UnsafeRef::from_raw(Ref::into_raw(Ref::new(mapping, self.account)?).as_ptr())
        });
        if let Err(error) = pages.clone().step_by(PAGE_SIZE).try_for_each(map_page) {
            self.remove(&mut map, pages.start)?;
            return Err(error);
        }
        Ok(VirtAddr::new(pages.start)..VirtAddr::new(pages.end))
    }

    /// Removes the mapping that starts at `address`.
    pub fn unmap(&self, address: VirtAddr) -> Result<(), Error> {
        self.remove(&mut self.map.lock(), address.get())
    }

    fn remove(&self, map: &mut Map, start: usize) -> Result<(), Error> {
        let mut cursor = map.mappings.upper_bound_mut(Bound::Included(&start));
        cursor.get().filter(|mapping| mapping.start == start).ok_or(Error::BadAddress)?;
        let below = cursor.peek_prev().get().map_or(PROGRAM.end, |mapping| mapping.spans.end);
        let above = cursor.peek_next().get().map_or(USER_END, |mapping| mapping.spans.start);
        let mapping = cursor.remove().map(UnsafeRef::into_raw).and_then(core::ptr::NonNull::new);
        // SAFETY: `insert` gave the tree this reference.
        let mapping = unsafe { Ref::from_raw(mapping.expect("the cursor is at a mapping")) };
        map.first_free = map.first_free.min(mapping.spans.start);
        // The guard too: it may be all that keeps a table of a higher level.
        self.take_away(mapping.spans.clone(), below..above);
        Ok(())
    }

    /// The caller holds the map, and `vacant` holds no mapping.
    fn take_away(&self, pages: Range<usize>, vacant: Range<usize>) {
        let shoot_down = || {
            let users: CpuSet =
                smp::online().iter().filter(|&cpu| self.table.is_loaded_on(cpu)).collect();
            // A CPU that only borrows the table lets go of it, and is spared the next time.
            // SAFETY: interrupts are off, and the table is the running thread's or the kernel's.
            smp::call(users, &|| unsafe {
                sched::current().user.page_table().unwrap_or_else(PageTable::kernel).load()
            });
        };
        // SAFETY: the caller's promise.
        unsafe { self.table.remove(pages, vacant, shoot_down, self.account) };
    }

    /// Removes everything, the program too.
    pub fn clear(&self) {
        let mut map = self.map.lock();
        while let Some(start) = map.mappings.front().get().map(|mapping| mapping.start) {
            _ = self.remove(&mut map, start);
        }
        self.take_away(0..PROGRAM.end, 0..USER_END);
    }

    /// Whether `address` lies in the guard below a stack.
    pub fn is_below_stack(&self, address: VirtAddr) -> bool {
        let is_guard = |mapping: &Mapping| {
            mapping.placement == Placement::Stack && address.get() < mapping.start
        };
        self.map.lock().containing(address.get()).is_some_and(is_guard)
    }
}
