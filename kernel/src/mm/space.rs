//! A process's address space.
//!
//! Its program lies in the first GiB, and every other mapping above a guard. Pages are mapped when they
//! are asked for, so a running program takes no page faults.
//!
//! The threads of a process share the table of mappings, whose lock is held only to reserve addresses
//! and to release them. In between, the reserved addresses belong to one thread, which zeroes, maps,
//! unmaps and frees their pages with no lock held. So a large mapping never holds up a small one.

use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::image::MAX_MAPPING;
use pawl_abi::syscall::{MAX_STACK, PAGE_SIZE, STACK_SPAN};
use pawl_abi::{CpuSet, Error};
use pawl_sync::atomic::AtomicU64;

use super::mappings::{Mapping, Mappings, PROGRAM};
use super::{Account, Memory, Placement, Ref, frame};
use crate::arch::paging::{PageTable, USER_END, Walk};
use crate::base::{Access, VirtAddr, cpus};
use crate::smp;
use crate::sync::{self, IrqGuard, Kernel, Mutex};
use crate::upcall::Upcalls;

/// A size in whole pages, if it is one that a mapping may have.
pub(super) fn round_size(size: u64) -> Result<usize, Error> {
    let size = Some(size).filter(|size| (1..=MAX_MAPPING).contains(size));
    size.map(|size| (size as usize).next_multiple_of(PAGE_SIZE)).ok_or(Error::InvalidArgument)
}

/// Ends long work between two pages if the thread has been killed, and so will never see the result.
pub(super) fn stop_if_killed() -> Result<(), Error> {
    if sync::is_interrupted() { Err(Error::Interrupted) } else { Ok(()) }
}

pub struct AddressSpace {
    table: PageTable,
    account: &'static Account,
    /// A mutex, so that a low holder inherits from a high waiter.
    mappings: Mutex<Mappings>,
    shootdowns: AtomicU64,
}

impl AddressSpace {
    pub fn new(account: &'static Account) -> Result<Self, Error> {
        let mappings = Mutex::new(Mappings::new()).named("address space");
        Ok(Self {
            table: PageTable::new(Account::kernel())?,
            account,
            mappings,
            shootdowns: AtomicU64::new(0),
        })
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

    /// Maps a page of zeros, with `contents` at `offset`. The address is the caller's: it has reserved
    /// it, or is loading the program.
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
        self.map_private(size, PAGE_SIZE, placement)
    }

    /// Maps private memory that is zeroed, at a multiple of `alignment`, which is a power of two.
    pub fn allocate_aligned(&self, size: u64, alignment: u64) -> Result<Range<VirtAddr>, Error> {
        if !alignment.is_power_of_two() {
            return Err(Error::InvalidArgument);
        }
        self.map_private(round_size(size)?, PAGE_SIZE.max(alignment as usize), Placement::Data)
    }

    fn map_private(
        &self,
        size: usize,
        alignment: usize,
        placement: Placement,
    ) -> Result<Range<VirtAddr>, Error> {
        self.account.check(size)?;
        self.build(Mapping::new(size, placement, None), alignment, &mut |page| {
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
        let mapping = Mapping::new(memory.size(), Placement::Data, Some(memory.clone()));
        let mut frames = memory.frames();
        self.build(mapping, PAGE_SIZE, &mut |page| {
            let frame = frames.next().expect("memory has a frame for each page");
            // SAFETY: the address is reserved, and the mapping keeps the memory.
            unsafe { self.table.map(VirtAddr::new(page), frame, access, self.account) }
        })
    }

    fn build(
        &self,
        mapping: Mapping,
        alignment: usize,
        map_page: &mut dyn FnMut(usize) -> Result<(), Error>,
    ) -> Result<Range<VirtAddr>, Error> {
        let mapping = Ref::new(mapping, self.account)?;
        if !self.mappings.lock().insert(&mapping, alignment) {
            return Err(Error::OutOfMemory);
        }
        let pages = mapping.pages();
        let mut addresses = pages.clone().step_by(PAGE_SIZE);
        if let Err(error) =
            addresses.try_for_each(|page| stop_if_killed().and_then(|()| map_page(page)))
        {
            // SAFETY: it is in the table, and still this thread's.
            unsafe { self.take_down(mapping) };
            return Err(error);
        }
        mapping.is_complete.store(true, SeqCst);
        Ok(VirtAddr::new(pages.start)..VirtAddr::new(pages.end))
    }

    /// Removes the mapping that starts at `address`. One that another thread is still building, or
    /// is removing already, is not found.
    pub fn unmap(&self, address: VirtAddr) -> Result<(), Error> {
        let mapping = self.first_from(address.get()).filter(|mapping| {
            mapping.pages().start == address.get() && mapping.is_complete.swap(false, SeqCst)
        });
        // SAFETY: a complete mapping is in the table, and clearing the flag made it this thread's.
        mapping.map(|mapping| unsafe { self.take_down(mapping) }).ok_or(Error::BadAddress)
    }

    fn first_from(&self, address: usize) -> Option<Ref<Mapping>> {
        self.mappings.lock().first_from(address)
    }

    /// # Safety
    /// The mapping must be in the table, and no other thread may be building or removing it.
    unsafe fn take_down(&self, mapping: Ref<Mapping>) {
        let shoot_down = || self.shoot_down();
        // SAFETY: the spans stay reserved meanwhile.
        unsafe { self.table.remove(mapping.pages(), mapping.spans(), shoot_down, self.account) };
        let mut mappings = self.mappings.lock();
        let vacant = mappings.remove(&mapping);
        // SAFETY: the lock keeps the addresses vacant until no CPU remembers the tables that are
        // freed: a new mapping there would otherwise be looked up in the old ones.
        unsafe { self.table.prune(mapping.spans(), vacant, shoot_down, self.account) };
    }

    /// Begins to read the page table in software.
    #[inline(always)]
    pub(super) fn walk<'a>(&self, irq: &'a IrqGuard) -> Walk<'a> {
        self.table.walk(irq)
    }

    /// A number that changes between hiding any page and freeing it.
    #[inline(always)]
    pub(super) fn shootdowns(&self) -> u64 {
        self.shootdowns.load(SeqCst)
    }

    /// Makes every CPU forget what it has cached of the table.
    fn shoot_down(&self) {
        self.shootdowns.fetch_add(1, SeqCst);
        let users: CpuSet =
            cpus::online().iter().filter(|&cpu| self.table.is_loaded_on(cpu)).collect();
        // A CPU that only borrows the table lets go of it, and is spared the next time.
        // SAFETY: interrupts are off, and the table is the running thread's or the kernel's.
        smp::call(users, &|| unsafe {
            let is_borrowed = Kernel::running_thread().process == 0;
            if is_borrowed { PageTable::kernel() } else { PageTable::loaded() }.load()
        });
    }

    /// Removes everything, the program too. No other thread may be using the address space.
    pub fn clear(&self) {
        while let Some(mapping) = self.first_from(0) {
            // SAFETY: there is no other thread.
            unsafe { self.take_down(mapping) };
        }
        // SAFETY: as above, and only the program is left.
        unsafe {
            self.table.remove(0..PROGRAM.end, 0..USER_END, || self.shoot_down(), self.account)
        };
    }

    /// The pages of the stack that `top` lies in, or at the end of.
    pub fn stack_below(&self, top: VirtAddr) -> Option<Range<usize>> {
        let last = top.get().checked_sub(1)?;
        let mapping = self.first_from(last / STACK_SPAN * STACK_SPAN)?;
        Some(mapping.pages())
            .filter(|it| mapping.placement == Placement::Stack && it.contains(&last))
    }

    /// Whether `address` lies in the guard below a stack.
    pub fn is_below_stack(&self, address: VirtAddr) -> bool {
        self.first_from(address.get().saturating_add(1)).is_some_and(|above| {
            above.placement == Placement::Stack && above.spans().start <= address.get()
        })
    }
}
