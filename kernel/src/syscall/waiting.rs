//! Notifications and the clock.

use pawl_abi::{Error, Instant, Rights};

use super::{Slots, Status, handle, install, until};
use crate::ipc::{Notification, Signal};
use crate::mm::Ref;
use crate::object::{Object, current_process};
use crate::sync::IrqGuard;
use crate::{diag, sched, time};

pub fn create_notification() -> Result<u64, Error> {
    install(Object::Notification(Notification::new(current_process().account)?))
}

#[inline(always)]
fn notification(argument: u64, rights: Rights, irq: &IrqGuard) -> Result<Ref<Notification>, Error> {
    current_process()
        .handles
        .with(handle(argument)?, irq, |held| held.notification(rights).cloned())
}

pub fn signal(slots: &Slots, irq: &mut IrqGuard) -> Status {
    Signal::new(notification(slots[0].get(), Rights::WRITE, irq)?, slots[1].get())
        .map(|signal| signal.send(irq))
}

#[inline(always)]
pub fn wait(slots: &Slots, irq: &mut IrqGuard) -> Status {
    let notification = notification(slots[0].get(), Rights::READ, irq)?;
    let bits = notification.wait(until(slots[1].get()), irq)?;
    if sched::is_killed_on_the_way_out(irq) {
        notification.signal(bits, irq);
    }
    slots[0].set(bits);
    Ok(())
}

pub fn bind(source: u64, endpoint: u64) -> Status {
    let endpoint =
        current_process().handles.get(endpoint, |held| held.endpoint(Rights::READ).cloned())?;
    let mut irq = IrqGuard::enter();
    notification(source, Rights::READ, &irq)?.bind(&endpoint, &mut irq)
}

pub fn now(slots: &Slots, _: &mut IrqGuard) -> Status {
    slots[0].set(time::now_inline().as_nanos());
    Ok(())
}

pub fn sleep_until(slots: &Slots, irq: &mut IrqGuard) -> Status {
    Ok(time::sleep_interruptibly(Instant::from_nanos(slots[0].get()), irq)?)
}

pub fn next_period(slots: &Slots, irq: &mut IrqGuard) -> Status {
    let (release, period, now) = (Instant::from_nanos(slots[0].get()), slots[1].get(), time::now());
    let (process, next) = (current_process(), sched::end_job(release, now, period, irq)?);
    process.count_job(release, now, period, next);
    if next.missed > 0 && process.may_report_miss(now) {
        irq.suspend(|| {
            diag::jobs::report_miss(next.missed, now.as_nanos() - release.as_nanos(), period)
        });
    }
    // Counting and sleeping are a step each.
    irq.pause();
    time::sleep_interruptibly(next.at, irq)?;
    slots[0].set(next.at.as_nanos());
    slots[1].set(next.missed);
    Ok(())
}
