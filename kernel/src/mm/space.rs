//! A process's address space.
//!
//! The program lies in the first GiB. Every other mapping lies higher, with an unmapped guard below it.
//! All pages of a mapping are mapped when it is created, so a running program takes no page faults.
//!
//! The threads of a process share one table of mappings. Its lock is held only to reserve addresses
//! and to release them. The slow work of zeroing, mapping, unmapping and freeing pages happens under a
//! [`Reservation`] with no lock held, so a large mapping never delays a small one.

use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::image::MAX_MAPPING;
use pawl_abi::syscall::{MAX_STACK, PAGE_SIZE, STACK_SPAN};
use pawl_abi::{CpuSet, Error};
use pawl_sync::atomic::AtomicU64;

use super::mappings::{Mapping, Mappings, PROGRAM};
use super::reservation::Reservation;
use super::{Account, Memory, Placement, Ref, frame};
use crate::arch::paging::{PageTable, USER_END, Walk};
use crate::base::{Access, VirtAddr, cpus};
use crate::smp;
use crate::sync::{IrqGuard, Kernel, Mutex};
use crate::upcall::Upcalls;

/// Rounds a size up to whole pages. Fails if it is zero, or too large for a mapping.
pub(super) fn round_size(size: u64) -> Result<usize, Error> {
    let size = Some(size).filter(|size| (1..=MAX_MAPPING).contains(size));
    size.map(|size| (size as usize).next_multiple_of(PAGE_SIZE)).ok_or(Error::InvalidArgument)
}

/// Fails if the calling thread has been killed. Long loops call this for each page, because a killed
/// thread will never use their result. A thread that has used up its budget waits here.
pub(super) fn stop_if_killed() -> Result<(), Error> {
    if Kernel::may_go_on() { Ok(()) } else { Err(Error::Interrupted) }
}

pub struct AddressSpace {
    pub(super) table: PageTable,
    pub(super) account: &'static Account,
    /// A mutex, so that its holder inherits the priority of a more urgent waiter.
    pub(super) mappings: Mutex<Mappings>,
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

    /// Maps a segment of the program: `size` bytes at `address`, filled with `contents` and then zeros.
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

    /// Maps a new page of zeros, with `contents` at `offset`. The caller holds the page's
    /// [`Reservation`], or is loading the program before the process has any thread.
    #[inline]
    pub(super) fn map_new_page(
        &self,
        page: usize,
        offset: usize,
        contents: &[u8],
        access: Access,
    ) -> Result<(), Error> {
        let mut frame = frame::allocate(self.account)?;
        frame.zero()[offset..][..contents.len()].copy_from_slice(contents);
        // SAFETY: no other thread changes this address, and the frame is given up once it is mapped.
        let mapped =
            unsafe { self.table.map(VirtAddr::new(page), frame.address(), access, self.account) };
        match mapped {
            Ok(()) => _ = frame.into_raw(),
            Err(_) => frame::free(frame, self.account),
        }
        mapped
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
        Reservation::new(self, Mapping::new(size, placement, None), alignment)?
            .commit(Access::USER_DATA)
    }

    pub fn map_shared(
        &self,
        memory: &Ref<Memory>,
        writable: bool,
    ) -> Result<Range<VirtAddr>, Error> {
        let device = matches!(**memory, Memory::Device(_));
        let access = Access { writable, device, ..Access::USER_DATA };
        let mapping = Mapping::new(memory.size(), Placement::Data, Some(memory.clone()));
        Reservation::new(self, mapping, PAGE_SIZE)?.commit(access)
    }

    /// Removes the mapping that starts at `address`. Fails if another thread is still creating that
    /// mapping, or is already removing it.
    pub fn unmap(&self, address: VirtAddr) -> Result<(), Error> {
        Reservation::claim(self, address.get()).map(drop).ok_or(Error::BadAddress)
    }

    /// The first mapping that starts at or above `address`.
    pub(super) fn first_from(&self, address: usize) -> Option<Ref<Mapping>> {
        self.mappings.lock().first_from(address)
    }

    /// Begins to read the page table in software.
    pub(super) fn walk<'a>(&self, irq: &'a IrqGuard) -> Walk<'a> {
        self.table.walk(irq)
    }

    /// The number of shootdowns so far. It rises after a page is unmapped and before its frame is freed.
    pub(super) fn shootdowns(&self) -> u64 {
        self.shootdowns.load(SeqCst)
    }

    /// Flushes this address space from the TLB of every CPU, and waits for software walks to end.
    pub(super) fn shoot_down(&self) {
        self.shootdowns.fetch_add(1, SeqCst);
        let users: CpuSet =
            cpus::online().iter().filter(|&cpu| self.table.is_loaded_on(cpu)).collect();
        // A kernel thread keeps whichever page table was loaded before it ran. A CPU that is running
        // one switches to the kernel's table here, so that later shootdowns can skip that CPU.
        // SAFETY: interrupts are off, and the table is the running thread's or the kernel's.
        smp::call(users, &|| unsafe {
            let is_borrowed = Kernel::running_thread().process == 0;
            if is_borrowed { PageTable::kernel() } else { PageTable::loaded() }.load()
        });
    }

    /// Removes all mappings and the program. No other thread may be using the address space.
    pub fn clear(&self) {
        while let Some(mapping) = self.first_from(0) {
            self.unmap(VirtAddr::new(mapping.pages().start)).expect("no thread has a reservation");
        }
        // SAFETY: no other thread uses the address space, and only the program is left.
        unsafe {
            self.table.remove(0..PROGRAM.end, 0..USER_END, || self.shoot_down(), self.account)
        };
    }

    /// The pages of the stack that contains the byte just below `top`.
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
