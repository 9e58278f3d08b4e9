//! A process's table of capabilities.
//!
//! Each slot has its own lock, so threads that use different handles share nothing. The table grows
//! a page at a time, and shrinks only when the process is stopped.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::image::MAX_GRANTS;
use pawl_abi::syscall::LOCK_CONTENDED;
use pawl_abi::{Error, Handle, Rights};
use pawl_sync::atomic::AtomicU64;

use super::Capability;
use crate::ipc::IpcState;
use crate::mm::{Account, PagedArray};
use crate::sync::{IrqGuard, Mutex, SpinLock};

const SLOTS_PER_PAGE: usize = PagedArray::<SpinLock<Slot>, 0>::PER_PAGE;
/// The low bits of a handle are the index of its slot. The bits from this one up are a generation, which
/// starts at 1 and rises each time the slot is freed. A stale handle therefore matches nothing.
const GENERATION: u32 = Handle::LIMIT as u32;

const ONE_CLOSE: u64 = 1 << 32;

struct Slot {
    /// The handle of the capability in this slot. In a free slot, the handle that the next will get.
    handle: u32,
    /// In a free slot, the index of the next slot in the free list.
    next_free: u16,
    capability: Option<Capability>,
}

/// The free list. Slots are reused oldest first, so that a slot's generation takes long to wrap around.
#[derive(Default)]
struct FreeSlots {
    /// The slots from here on have never been used.
    never_used: usize,
    first_and_last: Option<(u16, u16)>,
    /// How many slots are in use.
    taken: usize,
}

pub struct Handles {
    slots: PagedArray<SpinLock<Slot>, { Handle::LIMIT / SLOTS_PER_PAGE }>,
    /// The high half counts the handles that have been closed.
    close_count: AtomicU64,
    free_slots: Mutex<FreeSlots>,
}

impl Handles {
    pub fn new(account: &'static Account) -> Self {
        let free_slots = Mutex::new(FreeSlots::default()).named("handles");
        Self { slots: PagedArray::new(account), close_count: AtomicU64::new(ONE_CLOSE), free_slots }
    }

    /// Locks the slot that the low bits of `handle` name, and calls `work` on it.
    #[inline(always)]
    fn with_slot<R>(
        &self,
        handle: u32,
        irq: &IrqGuard,
        work: impl FnOnce(&mut Slot) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let slot = self.slots.get(handle as usize % Handle::LIMIT, irq).ok_or(Error::BadHandle)?;
        work(&mut slot.lock_in(irq))
    }

    /// A key under which the result of looking up `handle` can be cached. It combines the handle with
    /// the number of handles closed so far. Take the key before the look-up. The result is then valid
    /// for as long as this function returns the same key.
    pub fn key(&self, handle: u32) -> u64 {
        self.close_count.load(SeqCst) | u64::from(handle)
    }

    /// Calls `inspect` on the capability behind a handle, under the slot's lock.
    #[inline(always)]
    pub fn with<R>(
        &self,
        handle: u32,
        irq: &IrqGuard,
        inspect: impl FnOnce(&Capability) -> Result<R, Error>,
    ) -> Result<R, Error> {
        self.with_slot(
            handle,
            irq,
            #[inline(always)]
            |slot| {
                let held = slot.capability.as_ref().filter(|_| slot.handle == handle);
                inspect(held.ok_or(Error::BadHandle)?)
            },
        )
    }

    /// Like [`with`](Self::with), for a caller that has interrupts on and a handle from a register.
    pub fn get<R>(
        &self,
        handle: u64,
        inspect: impl FnOnce(&Capability) -> Result<R, Error>,
    ) -> Result<R, Error> {
        self.with(handle.try_into().map_err(|_| Error::BadHandle)?, &IrqGuard::enter(), inspect)
    }

    /// Reserves a free slot, and returns its index. It fails if `limit` slots are in use.
    fn reserve_slot(&self, limit: usize) -> Result<u32, Error> {
        let mut free_slots = self.free_slots.lock();
        if free_slots.taken >= limit {
            return Err(Error::TableFull);
        }
        let index = free_slots.never_used;
        // Never-used slots in the last page come first, then freed slots, and only then a new page.
        if let Some((first, last)) =
            free_slots.first_and_last.filter(|_| index.is_multiple_of(SLOTS_PER_PAGE))
        {
            let next =
                self.with_slot(first.into(), &IrqGuard::enter(), |slot| Ok(slot.next_free))?;
            free_slots.first_and_last = (first != last).then_some((next, last));
            free_slots.taken += 1;
            return Ok(first.into());
        }
        if index.is_multiple_of(SLOTS_PER_PAGE) {
            self.slots.add_page(index, |index| {
                let slot =
                    Slot { handle: GENERATION + index as u32, next_free: 0, capability: None };
                SpinLock::new(slot).named("handle")
            })?;
        }
        free_slots.never_used += 1;
        free_slots.taken += 1;
        Ok(index as u32)
    }

    fn fill(&self, limit: usize, make: impl FnOnce(u32) -> Capability) -> Result<u32, Error> {
        self.with_slot(self.reserve_slot(limit)?, &IrqGuard::enter(), |slot| {
            slot.capability = Some(make(slot.handle));
            Ok(slot.handle)
        })
    }

    /// Returns the new handle.
    pub fn insert(&self, capability: Capability) -> Result<u32, Error> {
        self.insert_with(|_| capability)
    }

    /// Inserts a capability that has arrived in a message. Such capabilities never take the last
    /// [`MAX_GRANTS`] slots, so that no sender can keep a process from opening its grants.
    pub fn insert_received(&self, capability: Capability) -> Result<u32, Error> {
        self.fill(Handle::LIMIT - MAX_GRANTS, |_| capability)
    }

    /// Calls `make` with the new handle, and inserts the result. `make` must not sleep.
    pub fn insert_with(&self, make: impl FnOnce(u32) -> Capability) -> Result<u32, Error> {
        self.fill(Handle::LIMIT, make)
    }

    /// Closes a handle. It fails unless `is_thread` says correctly whether the handle names a thread.
    pub fn close(&self, handle: u64, is_thread: bool) -> Result<(), Error> {
        let handle = u32::try_from(handle).map_err(|_| Error::BadHandle)?;
        let capability = self.with_slot(handle, &IrqGuard::enter(), |slot| {
            let is_current = slot.handle == handle;
            let held = slot.capability.take_if(|held| is_current && held.is_thread() == is_thread);
            let (held, next) = (held.ok_or(Error::BadHandle)?, handle + GENERATION);
            slot.handle =
                if next & LOCK_CONTENDED == 0 { next } else { next - LOCK_CONTENDED + GENERATION };
            self.close_count.fetch_add(ONE_CLOSE, SeqCst);
            Ok(held)
        })?;
        if let Ok(endpoint) = capability.endpoint(Rights::READ) {
            IpcState::forget_handle(handle, endpoint);
        }
        drop(capability);

        let (index, mut free_slots) = ((handle % GENERATION) as u16, self.free_slots.lock());
        let (first, last) = free_slots.first_and_last.unwrap_or((index, index));
        self.with_slot(last.into(), &IrqGuard::enter(), |slot| {
            slot.next_free = index;
            Ok(())
        })?;
        free_slots.first_and_last = Some((first, index));
        free_slots.taken -= 1;
        Ok(())
    }

    /// Drops every capability, and frees the table. The process must have no threads.
    pub fn clear(&self) {
        *self.free_slots.lock() = FreeSlots::default();
        self.slots.clear();
    }
}
