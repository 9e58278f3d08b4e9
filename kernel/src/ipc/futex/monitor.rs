//! The monitor: a mutex for the runtime's own short critical sections, with two conditions.
//!
//! A thread can wait to enter until a condition holds, and the thread that leaves says which do. So
//! the monitor goes straight to a waiter that can use it, and one that gives up never has to enter.
//!
//! The program did not choose to take this lock, and so cannot know to avoid it. Its owner therefore
//! is [expedited](Thread::expedite): neither its budget nor its affinity can keep the waiters waiting.

use pawl_abi::Error;
use pawl_abi::futex::{CONDITIONS, CONTENDED, awaited, holds};

use super::{Attempt, Futexes, Kind, Turnstile, own_handle, owner_in, persist};
use crate::ipc::SUCCESS;
use crate::mm::UserPair;
use crate::sched::{self, Thread};
use crate::sync::{IrqGuard, Wait};

impl Futexes {
    /// Enters once `condition`, 1 or 2, holds, or with 0 as soon as the monitor is free. Each has the
    /// queue of that number.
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
        self.with(Kind::Monitor, word.address(), irq, |turnstile, irq| {
            self.acquire(turnstile, wait, irq, &|table, _| {
                let seen = word.update(0, entered_or_marked)?;
                let (queue, note, owner) =
                    (condition as usize, table.tick() as usize, owner_in(seen));
                Ok(if is_open(seen) {
                    Attempt::Taken
                } else {
                    Attempt::Wait { queue, note, owner }
                })
            })
        })?;
        if sched::is_killed_on_the_way_out(irq) {
            _ = word.load().and_then(|seen| self.leave_monitor(word, seen & CONDITIONS, irq));
        }
        Ok(())
    }

    /// Hands the monitor to the highest waiter that `conditions` let in, or frees it.
    pub fn leave_monitor(
        &self,
        word: UserPair,
        conditions: u64,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        if conditions & !CONDITIONS != 0 {
            return Err(Error::InvalidArgument);
        }
        let result = self.with(Kind::Monitor, word.address(), irq, |turnstile, irq| {
            irq.pause();
            let result =
                persist(irq, |irq| self.hand_monitor_over(turnstile, word, conditions, irq));
            self.follow_owner(turnstile, irq);
            result
        });
        // Nobody expedites it again, since no word names it.
        sched::current().relax(irq);
        result
    }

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
            table.pass_ownership(turnstile, None, irq);
            return Ok(());
        };
        let mut queue = turnstile.queues[condition as usize].lock(irq);
        // It may have given up since.
        let next = queue.take_first().ok_or(Error::Changed)?;
        if queue.is_empty() {
            marks &= !awaited(condition);
        }
        others_wait |= !queue.is_empty();
        drop(queue);
        let successor = Thread::of(next.task());
        let contended = if others_wait { CONTENDED } else { 0 };
        // While the monitor has an owner, only a faulty program changes the word.
        let new = u64::from(successor.ipc.futex.handle()) | contended | conditions | marks;
        let result = word.replace(held, new).map_err(|_| Error::BadAddress);
        if result.is_ok() {
            table.pass_ownership(turnstile, others_wait.then_some(successor), irq);
            if others_wait {
                successor.expedite(successor.ipc.domain().cpus, irq);
            }
        }
        drop(table);
        next.with_note(result.err().map_or(SUCCESS, |error| error as usize)).wake(irq);
        result
    }
}
