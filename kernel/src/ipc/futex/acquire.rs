//! Waiting for a lock that can have an owner: a mutex, an rw-lock or a monitor.

use pawl_abi::{Error, Handle};

use super::{Futexes, Kind, Table, Turnstile, retry};
use crate::ipc::deadlock::{self, is_client};
use crate::ipc::outcome;
use crate::sched;
use crate::sync::{IrqGuard, Wait};

/// The result of one try to take a lock.
pub(super) enum Attempt {
    Taken,
    /// The lock is not available, and its word now says that a thread waits.
    Wait {
        /// Which of the turnstile's wait queues the caller is to join.
        queue: usize,
        /// The caller's note while it waits, by which waiters in different queues are put in order.
        arrival: usize,
        owner: Option<Handle>,
    },
}

impl Futexes {
    /// Calls `attempt` with the table locked. If that does not take the lock, sleeps until the lock is
    /// handed over.
    ///
    /// Some of the work before the sleep is too long to share a stretch with interrupts off. Such work
    /// ends with [`Error::Changed`], so that interrupts get in and `attempt` runs again.
    pub(super) fn acquire(
        &self,
        turnstile: &Turnstile,
        wait: Wait,
        irq: &mut IrqGuard,
        attempt: &dyn Fn(&Table, &mut IrqGuard) -> Result<Attempt, Error>,
    ) -> Result<(), Error> {
        let mut is_first_try = true;
        let step = |irq: &mut IrqGuard| {
            if sched::current().is_killed() {
                return Err(Error::Interrupted);
            }
            let table = self.lock(irq);
            if !table.is_listed(turnstile) {
                return Err(Error::OwnerDied);
            }
            let Attempt::Wait { queue, arrival, owner } = attempt(&table, irq)? else {
                return Ok(());
            };
            let owner = owner.map(|owner| table.find_owner(owner)).transpose()?;
            if turnstile.kind() == Kind::Monitor {
                // Waking an owner whose budget has run out is enough work for one step.
                if owner.is_some_and(|owner| owner.expedite(owner.ipc.domain().cpus, irq)) {
                    return Err(Error::Changed);
                }
            } else if let Some(since) = table.begin_waiting(turnstile, wait)
                && owner.is_some_and(|owner| owner.ipc.futex.is_waiting() || is_client(owner, irq))
            {
                drop(table);
                if self.look_for_cycle(since, irq)? {
                    deadlock::check(irq);
                }
                return Err(Error::Changed);
            }
            if owner.is_some() {
                // Earlier waiters, in several queues, may have to start boosting this owner. That gets
                // steps of its own, but only once: otherwise a lock whose owner keeps changing could
                // keep the caller from ever joining its queue.
                if turnstile.kind().queues() > 1
                    && table.owner(turnstile).is_none()
                    && table.is_shared(turnstile)
                    && core::mem::take(&mut is_first_try)
                {
                    table.begin_owner_change(turnstile, owner, irq);
                    drop(table);
                    self.finish_owner_change(turnstile, irq);
                    return Err(Error::Changed);
                }
                table.set_owner(turnstile, owner, irq);
            }
            let mut queue = turnstile.queues[queue].lock(irq);
            table.apply_owner(turnstile, &mut queue);
            drop(table);
            outcome(queue.wait(wait, arrival))
        };
        irq.pause();
        sched::with_timeout(wait.deadline(), irq, |irq| retry(irq, step))
    }
}
