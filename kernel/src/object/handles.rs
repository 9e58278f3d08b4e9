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
/// The low bits of a handle are its slot. Those from here up count the slot's occupants, from 1.
const GENERATION: u32 = Handle::LIMIT as u32;

const ONE_CLOSURE: u64 = 1 << 32;

struct Slot {
    /// The handle of its present occupant, or of its next.
    handle: u32,
    /// In a free slot, the one that was freed after it.
    next_free: u16,
    capability: Option<Capability>,
}

/// The free slots are used oldest first, so that a generation takes long to come round.
#[derive(Default)]
struct Vacancies {
    /// The slots from here on have never been used.
    untouched: usize,
    first_and_last: Option<(u16, u16)>,
    /// How many slots are in use.
    taken: usize,
}

pub struct Handles {
    slots: PagedArray<SpinLock<Slot>, { Handle::LIMIT / SLOTS_PER_PAGE }>,
    /// The high half counts the handles that have been closed.
    closures: AtomicU64,
    vacancies: Mutex<Vacancies>,
}

impl Handles {
    pub fn new(account: &'static Account) -> Self {
        let vacancies = Mutex::new(Vacancies::default()).named("handles");
        Self { slots: PagedArray::new(account), closures: AtomicU64::new(ONE_CLOSURE), vacancies }
    }

    /// Shows `work` the slot that the low bits of a handle name, under its lock.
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

    /// The handle, and above it a number that changes whenever any handle is closed. For as long as a
    /// key stays the same, so does what was found behind the handle after it was taken.
    #[inline(always)]
    pub fn key(&self, handle: u32) -> u64 {
        self.closures.load(SeqCst) | u64::from(handle)
    }

    /// Shows `inspect` the capability behind a handle, under the slot's lock.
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

    /// [`with`](Self::with), where interrupts are on and the handle comes straight from a register.
    pub fn get<R>(
        &self,
        handle: u64,
        inspect: impl FnOnce(&Capability) -> Result<R, Error>,
    ) -> Result<R, Error> {
        self.with(handle.try_into().map_err(|_| Error::BadHandle)?, &IrqGuard::enter(), inspect)
    }

    /// Returns the number of a slot that is now the caller's. It fails if `limit` slots are in use.
    fn take_vacancy(&self, limit: usize) -> Result<u32, Error> {
        let mut vacancies = self.vacancies.lock();
        if vacancies.taken >= limit {
            return Err(Error::TableFull);
        }
        let index = vacancies.untouched;
        // A page that is paid for is used up before any slot is used again.
        if let Some((first, last)) =
            vacancies.first_and_last.filter(|_| index.is_multiple_of(SLOTS_PER_PAGE))
        {
            let next =
                self.with_slot(first.into(), &IrqGuard::enter(), |slot| Ok(slot.next_free))?;
            vacancies.first_and_last = (first != last).then_some((next, last));
            vacancies.taken += 1;
            return Ok(first.into());
        }
        if index.is_multiple_of(SLOTS_PER_PAGE) {
            self.slots.add_page(index, |index| {
                let slot =
                    Slot { handle: GENERATION + index as u32, next_free: 0, capability: None };
                SpinLock::new(slot).named("handle")
            })?;
        }
        vacancies.untouched += 1;
        vacancies.taken += 1;
        Ok(index as u32)
    }

    fn fill(&self, limit: usize, make: impl FnOnce(u32) -> Capability) -> Result<u32, Error> {
        self.with_slot(self.take_vacancy(limit)?, &IrqGuard::enter(), |slot| {
            slot.capability = Some(make(slot.handle));
            Ok(slot.handle)
        })
    }

    /// Returns the new handle.
    pub fn insert(&self, capability: Capability) -> Result<u32, Error> {
        self.insert_with(|_| capability)
    }

    /// Inserts a capability that has come in a message. Those never take the last slots, so whatever
    /// a process has been sent, it can still open its grants.
    pub fn insert_received(&self, capability: Capability) -> Result<u32, Error> {
        self.fill(Handle::LIMIT - MAX_GRANTS, |_| capability)
    }

    /// Inserts what `make` returns, which is told the handle. It must not sleep.
    pub fn insert_with(&self, make: impl FnOnce(u32) -> Capability) -> Result<u32, Error> {
        self.fill(Handle::LIMIT, make)
    }

    /// Closes a handle, if it is a thread's exactly when `is_thread`.
    pub fn close(&self, handle: u64, is_thread: bool) -> Result<(), Error> {
        let handle = u32::try_from(handle).map_err(|_| Error::BadHandle)?;
        let capability = self.with_slot(handle, &IrqGuard::enter(), |slot| {
            let is_current = slot.handle == handle;
            let held = slot.capability.take_if(|held| is_current && held.is_thread() == is_thread);
            let (held, next) = (held.ok_or(Error::BadHandle)?, handle + GENERATION);
            slot.handle =
                if next & LOCK_CONTENDED == 0 { next } else { next - LOCK_CONTENDED + GENERATION };
            self.closures.fetch_add(ONE_CLOSURE, SeqCst);
            Ok(held)
        })?;
        if let Ok(endpoint) = capability.endpoint(Rights::READ) {
            IpcState::forget_handle(handle, endpoint);
        }
        drop(capability);

        let (index, mut vacancies) = ((handle % GENERATION) as u16, self.vacancies.lock());
        let (first, last) = vacancies.first_and_last.unwrap_or((index, index));
        self.with_slot(last.into(), &IrqGuard::enter(), |slot| {
            slot.next_free = index;
            Ok(())
        })?;
        vacancies.first_and_last = Some((first, index));
        vacancies.taken -= 1;
        Ok(())
    }

    /// Drops every capability, and frees the table. The process has no threads.
    pub fn clear(&self) {
        *self.vacancies.lock() = Vacancies::default();
        self.slots.clear();
    }
}
