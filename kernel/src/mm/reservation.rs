//! Mapping and unmapping while the other threads of the process keep running.
//!
//! # The problem
//!
//! Zeroing or freeing a large mapping takes a long time, so it must not happen under a lock that other
//! threads need. And while one thread unmaps a page, the page may be in use on another CPU: by user
//! code, by a system call, or by another process that copies a message into it. The frame must not be
//! reused before all of them have lost access to it.
//!
//! # States
//!
//! | a range of addresses is | in `Mappings` | `is_complete` | who may change its pages |
//! | --- | --- | --- | --- |
//! | free | no | | nobody |
//! | being mapped | yes | false | the thread with the [`Reservation`] |
//! | mapped | yes | true | nobody |
//! | being unmapped | yes | false | the thread with the [`Reservation`] |
//!
//! # Invariants
//!
//! - A mapping has at most one reservation. A thread gets it by inserting a new mapping, or by being
//!   the one to change `is_complete` from true to false.
//! - A frame or page table is freed in three steps. Its entry is marked not present. Then a TLB
//!   shootdown interrupts every CPU that has the page table loaded or is walking it in software, and
//!   waits for each to answer. Only then is the frame freed.
//! - A software walk, and the copy that uses its result, run with interrupts off. A CPU therefore
//!   cannot answer a shootdown in the middle of one.
//!
//! # A race: unmapping a buffer while a message is copied into it
//!
//! 1. On CPU 0, a client announces that it is walking the server's page table. It finds the frame of
//!    the server's receive buffer, and begins to copy.
//! 2. On CPU 1, a thread of the server unmaps the buffer. It claims the reservation, and marks the
//!    page not present.
//! 3. CPU 1 increments the address space's count of shootdowns, sees CPU 0's announcement, sends CPU 0
//!    an interrupt, and sleeps.
//! 4. CPU 0 finishes its copy. The frame still belongs to the server, so no other process is harmed.
//!    CPU 0 then turns interrupts on, and answers the shootdown.
//! 5. CPU 1 frees the frame, and releases the addresses.
//!
//! Had CPU 0 announced its walk too late for step 3 to see it, then CPU 0 would have seen both the new
//! count and the missing page, because each CPU writes before it reads. The new count makes it discard
//! its cached [`Translation`](super::Translation), the walk fails, and nothing is copied. User code
//! that touches the page after the shootdown faults, and a system call gets `BadAddress`.

use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Error;
use pawl_abi::syscall::PAGE_SIZE;

use super::mappings::Mapping;
use super::space::stop_if_killed;
use super::{AddressSpace, Ref};
use crate::base::{Access, VirtAddr};

/// The exclusive right to change the pages of one mapping. Dropping it removes the mapping, and sleeps.
pub(super) struct Reservation<'a> {
    space: &'a AddressSpace,
    mapping: Ref<Mapping>,
    /// Set once every page is mapped. The mapping then outlives the reservation.
    is_committed: bool,
}

impl<'a> Reservation<'a> {
    /// Finds addresses for a new mapping, at a multiple of `alignment`.
    pub fn new(space: &'a AddressSpace, mapping: Mapping, alignment: usize) -> Result<Self, Error> {
        let mapping = Ref::new(mapping, space.account)?;
        if !space.mappings.lock().insert(&mapping, alignment) {
            return Err(Error::OutOfMemory);
        }
        Ok(Self { space, mapping, is_committed: false })
    }

    /// Reserves the mapping that starts at `address`, unless another thread has it reserved.
    pub fn claim(space: &'a AddressSpace, address: usize) -> Option<Self> {
        let mapping = space.first_from(address).filter(|it| it.pages().start == address)?;
        mapping.is_complete.swap(false, SeqCst).then(|| Self {
            space,
            mapping,
            is_committed: false,
        })
    }

    /// Maps every page of a new mapping: to its shared memory if it has any, or else to zeroed frames.
    /// After an error, the mapping is removed again.
    pub fn commit(mut self, access: Access) -> Result<Range<VirtAddr>, Error> {
        self.map_pages(access)?;
        self.is_committed = true;
        self.mapping.is_complete.store(true, SeqCst);
        let pages = self.mapping.pages();
        Ok(VirtAddr::new(pages.start)..VirtAddr::new(pages.end))
    }

    fn map_pages(&self, access: Access) -> Result<(), Error> {
        let (space, mut pages) = (self.space, self.mapping.pages().step_by(PAGE_SIZE));
        let Some(memory) = &self.mapping.shared else {
            return pages.try_for_each(|page| {
                stop_if_killed()?;
                space.map_new_page(page, 0, &[], access)
            });
        };
        let access = Access { owned: false, ..access };
        pages.zip(memory.frames()).try_for_each(|(page, frame)| {
            stop_if_killed()?;
            // SAFETY: the page is reserved, and the mapping keeps the memory alive.
            unsafe { space.table.map(VirtAddr::new(page), frame, access, space.account) }
        })
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        if self.is_committed {
            return;
        }
        let (space, mapping) = (self.space, &self.mapping);
        let shoot_down = || space.shoot_down();
        // SAFETY: the spans are reserved, and hold only this mapping's pages.
        unsafe { space.table.remove(mapping.pages(), mapping.spans(), shoot_down, space.account) };
        let mut mappings = space.mappings.lock();
        let vacant = mappings.remove(mapping);
        // SAFETY: the lock keeps the addresses vacant until every CPU has forgotten the page tables
        // that are freed. Otherwise a CPU could look up a new mapping in the old tables.
        unsafe { space.table.prune(mapping.spans(), vacant, shoot_down, space.account) };
    }
}
