//! The slow paths of user-mode locks, for when they are contended. Slot 0 is the lock word's address.

use pawl_abi::Error;

use super::{Slots, Status, narrow, until};
use crate::ipc::Futexes;
use crate::mm::{UserAddr, UserPair, UserWord};
use crate::object::current_process;
use crate::sync::IrqGuard;

fn futexes() -> &'static Futexes {
    &current_process().futexes
}

fn word(slots: &Slots) -> Result<UserWord, Error> {
    UserAddr(slots[0].get()).word()
}

fn pair(slots: &Slots) -> Result<UserPair, Error> {
    UserAddr(slots[0].get()).pair()
}

pub fn futex_wait(slots: &Slots, irq: &mut IrqGuard) -> Status {
    futexes().wait(word(slots)?, narrow(slots[1].get())?, until(slots[2].get()), irq)
}

pub fn futex_wake(slots: &Slots, irq: &mut IrqGuard) -> Status {
    slots[0].set(futexes().wake(word(slots)?, slots[1].get() != 0, irq) as u64);
    Ok(())
}

pub fn lock_mutex(slots: &Slots, irq: &mut IrqGuard) -> Status {
    futexes().lock_mutex(word(slots)?, until(slots[1].get()), irq)
}

pub fn unlock_mutex(slots: &Slots, irq: &mut IrqGuard) -> Status {
    futexes().unlock_mutex(word(slots)?, irq)
}

pub fn acquire_unit(slots: &Slots, irq: &mut IrqGuard) -> Status {
    futexes().acquire_unit(pair(slots)?, until(slots[1].get()), irq)
}

pub fn release_unit(slots: &Slots, irq: &mut IrqGuard) -> Status {
    futexes().release_unit(pair(slots)?, irq)
}

pub fn lock_rw(slots: &Slots, irq: &mut IrqGuard) -> Status {
    futexes().lock_rw(pair(slots)?, slots[2].get() != 0, until(slots[1].get()), irq)
}

pub fn unlock_rw(slots: &Slots, irq: &mut IrqGuard) -> Status {
    futexes().unlock_rw(pair(slots)?, irq)
}

pub fn enter_monitor(slots: &Slots, irq: &mut IrqGuard) -> Status {
    futexes().enter_monitor(pair(slots)?, slots[2].get(), until(slots[1].get()), irq)
}

pub fn leave_monitor(slots: &Slots, irq: &mut IrqGuard) -> Status {
    futexes().leave_monitor(pair(slots)?, slots[1].get(), irq)
}

pub fn wait_for_notification(slots: &Slots, irq: &mut IrqGuard) -> Status {
    let (expected, mutex) = (narrow(slots[1].get())?, UserAddr(slots[3].get()).word()?);
    futexes().wait_for_notification(word(slots)?, expected, until(slots[2].get()), mutex, irq)
}

pub fn notify(slots: &Slots, irq: &mut IrqGuard) -> Status {
    futexes().notify(word(slots)?, slots[1].get() != 0, irq);
    Ok(())
}
