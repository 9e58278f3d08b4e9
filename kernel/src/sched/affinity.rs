//! Which CPUs a thread may use: its own, and those that it is allowed for a while.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::{CpuSet, Error};

use super::{Thread, current, run_queues};
use crate::base::cpus;
use crate::sync::IrqGuard;

pub(super) struct Placement {
    pub affinity: CpuSet,
    /// How deep it is in [`roaming`].
    roaming: u32,
    /// The CPUs that it may use besides, while it is expedited.
    lent: CpuSet,
}

impl Placement {
    pub fn new(affinity: CpuSet) -> Self {
        Self { affinity, roaming: 0, lent: CpuSet::EMPTY }
    }
}

impl Thread {
    /// Changes the CPUs that it may use.
    pub fn set_affinity(&self, cpus: CpuSet) -> Result<(), Error> {
        check_online(cpus)?;
        self.place(&|placement| placement.affinity = cpus);
        Ok(())
    }

    fn place(&self, change: &dyn Fn(&mut Placement)) {
        let irq = IrqGuard::enter();
        let mut placement = self.placement.lock_in(&irq);
        change(&mut placement);
        let own = if placement.roaming > 0 { cpus::online() } else { placement.affinity };
        run_queues::set_affinity(self, own | placement.lent, &irq);
        self.timeout.set_movable((own | placement.lent).has_several());
        drop(placement);
        drop(irq);
        self.timeout.requeue(&IrqGuard::enter());
    }

    /// Helps the thread out of a short critical section that others wait for. Until it calls
    /// [`relax`](Self::relax), it may overdraw its budget a little, and use `cpus` besides its own.
    /// Returns whether the thread was throttled, and has been woken.
    pub(crate) fn expedite(&self, cpus: CpuSet, irq: &mut IrqGuard) -> bool {
        if self.is_expedited.swap(true, SeqCst) {
            return false;
        }
        if cpus.has_several() {
            self.place(&|placement| placement.lent = cpus);
        }
        self.meter.budget.as_ref().is_some_and(|budget| budget.admit(self, irq))
    }

    /// Ends [`expedite`](Self::expedite). It must be the calling thread.
    pub(crate) fn relax(&self, irq: &IrqGuard) {
        if !self.is_expedited.swap(false, SeqCst) {
            return;
        }
        if cpus::online().has_several() {
            self.place(&|placement| placement.lent = CpuSet::EMPTY);
        }
        if self.meter.budget.is_some() {
            self.restart_meter(irq);
        }
    }
}

/// Lets the calling thread use every CPU for the time of `work`.
///
/// It is for the rare work that sleeps while it holds a machine-wide lock. If the holder were pinned to a
/// CPU on which a still higher thread runs, priority inheritance could not help it, and every thread
/// that needs the lock would wait.
pub fn roaming<R>(work: impl FnOnce() -> R) -> R {
    if !cpus::online().has_several() {
        return work();
    }
    current().place(&|placement| placement.roaming += 1);
    let result = work();
    current().place(&|placement| placement.roaming -= 1);
    result
}

pub(super) fn check_online(cpus: CpuSet) -> Result<(), Error> {
    if !cpus.is_empty() && cpus::online().covers(cpus) { Ok(()) } else { Err(Error::NoSuchCpu) }
}
