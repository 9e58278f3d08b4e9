//! The monitor: a mutex with two conditions, for the runtime's own short critical sections.
//!
//! A thread can ask to enter only once a condition holds, such as "the queue is not empty". The thread
//! that leaves says which conditions hold. So the monitor goes straight to a waiter that can use it,
//! and a waiter that times out does not have to take the lock first, as it would with a condition
//! variable.
//!
//! The runtime takes these locks without the program's knowledge, so the program cannot plan around
//! them. While a monitor has waiters, its owner is therefore [expedited](Thread::expedite): the owner
//! may run beyond its budget and on any CPU of its process, so that neither limit delays the waiters.

use pawl_abi::Error;
use pawl_abi::futex::{CONDITIONS, CONTENDED, awaited, holds};

use super::acquire::Attempt;
use super::{Futexes, Kind, Turnstile, own_handle, owner_in, retry};
use crate::ipc::SUCCESS;
use crate::mm::UserPair;
use crate::sched::{self, Thread};
use crate::sync::{IrqGuard, Wait};

impl Futexes {
    /// Enters the monitor once it is free and `condition` holds. The conditions are 1 and 2, and 0
    /// always holds. The number is also the index of the wait queue.
    pub fn enter_monitor(
        &self,
        word: UserPair,
        condition: u64,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        if condition > 2 {
            return Err(Error::InvalidArgument);
        }
        let is_open =
            |seen| owner_in(seen).is_none() && seen & holds(condition) == holds(condition);
        let entered_or_marked = |seen: u64| match owner_in(seen) {
            _ if is_open(seen) => Ok(seen | own_handle()),
            Some(_) => Ok(seen | awaited(condition) | CONTENDED),
            None => Ok(seen | awaited(condition)),
        };
        self.with_turnstile(Kind::Monitor, word.address(), irq, |turnstile, irq| {
            self.acquire(turnstile, wait, irq, &|table, _| {
                let seen = word.update(0, entered_or_marked)?;
                let (queue, arrival, owner) =
                    (condition as usize, table.next_sequence() as usize, owner_in(seen));
                Ok(if is_open(seen) {
                    Attempt::Taken
                } else {
                    Attempt::Wait { queue, arrival, owner }
                })
            })
        })?;
        if sched::is_killed_on_the_way_out(irq) {
            _ = word.load().and_then(|seen| self.leave_monitor(word, seen & CONDITIONS, irq));
        }
        Ok(())
    }

    /// Hands the monitor to the highest waiter whose condition is among `conditions`, or else frees it.
    pub fn leave_monitor(
        &self,
        word: UserPair,
        conditions: u64,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        if conditions & !CONDITIONS != 0 {
            return Err(Error::InvalidArgument);
        }
        let result = self.with_turnstile(Kind::Monitor, word.address(), irq, |turnstile, irq| {
            irq.pause();
            let result = retry(irq, |irq| self.hand_monitor_over(turnstile, word, conditions, irq));
            self.finish_owner_change(turnstile, irq);
            result
        });
        // The word no longer names the caller, so no waiter can expedite the caller again after this.
        sched::current().relax(irq);
        result
    }

    /// One try of [`leave_monitor`](Self::leave_monitor). Among equal priorities, the oldest waiter
    /// wins.
    fn hand_monitor_over(
        &self,
        turnstile: &Turnstile,
        word: UserPair,
        conditions: u64,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        let (table, held) = (self.lock(irq), word.load()?);
        if owner_in(held).is_none_or(|owner| u64::from(owner.raw()) != own_handle()) {
            return Err(Error::Denied);
        }
        let (mut best, mut marks, mut others_wait) = (None, 0, false);
        for (condition, queue) in (0..).zip(&turnstile.queues) {
            let queue = queue.lock(irq);
            let Some((task, arrival)) = queue.first() else { continue };
            let rank = (task.priority(), core::cmp::Reverse(arrival), condition);
            others_wait |= marks != 0 || best.is_some();
            marks |= awaited(condition);
            if conditions & holds(condition) == holds(condition) {
                best = best.max(Some(rank));
            }
        }
        let Some((_, _, condition)) = best else {
            word.replace(held, conditions | marks)?;
            table.begin_owner_change(turnstile, None, irq);
            return Ok(());
        };
        let mut queue = turnstile.queues[condition as usize].lock(irq);
        // The chosen waiter may have timed out or been killed while its queue was unlocked.
        let next = queue.take_first().ok_or(Error::Changed)?;
        if queue.is_empty() {
            marks &= !awaited(condition);
        }
        others_wait |= !queue.is_empty();
        drop(queue);
        let successor = Thread::of(next.task());
        let contended = if others_wait { CONTENDED } else { 0 };
        // Only a faulty program changes the word of a monitor that has an owner, so this is not
        // retried.
        let new = u64::from(successor.ipc.futex.handle()) | contended | conditions | marks;
        let result = word.replace(held, new).map_err(|_| Error::BadAddress);
        if result.is_ok() {
            table.begin_owner_change(turnstile, others_wait.then_some(successor), irq);
            if others_wait {
                successor.expedite(successor.ipc.domain().cpus, irq);
            }
        }
        drop(table);
        next.with_note(result.err().map_or(SUCCESS, |error| error as usize)).wake(irq);
        result
    }
}
