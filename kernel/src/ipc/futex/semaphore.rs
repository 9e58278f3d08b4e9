//! The semaphore. Its word counts the units, and has the `CONTENDED` bit only while the count is 0.
//!
//! A semaphore has no owner, so nobody inherits from its waiters.

use pawl_abi::Error;
use pawl_abi::futex::{CONTENDED, ONE};

use super::{Futexes, Kind, retry};
use crate::ipc::{SUCCESS, outcome};
use crate::mm::UserPair;
use crate::sched;
use crate::sync::{IrqGuard, Wait};

impl Futexes {
    /// Takes a unit, or waits until one is handed over.
    #[inline(always)]
    pub fn acquire_unit(
        &self,
        word: UserPair,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        let turnstile = self.begin_use(Kind::Semaphore, word.address(), irq);
        let result = loop {
            irq.pause();
            let table = self.lock(irq);
            match word.update(0, |seen| Ok(seen.checked_sub(ONE).unwrap_or(CONTENDED))) {
                Ok(ONE..) => break Ok(()),
                Ok(_) => {}
                Err(Error::Changed) if !sched::current().is_killed() => continue,
                Err(error) => break Err(error),
            }
            let queue = turnstile.queues[0].lock(irq);
            drop(table);
            break outcome(queue.wake_and_wait(None, wait, 0));
        };
        self.end_use(turnstile, irq);
        if result.is_ok() && sched::is_killed_on_the_way_out(irq) {
            _ = self.release_unit(word, irq);
        }
        result
    }

    /// Hands a unit to the highest waiter, or adds it to the count if nobody waits.
    #[inline(always)]
    pub fn release_unit(&self, word: UserPair, irq: &mut IrqGuard) -> Result<(), Error> {
        retry(
            irq,
            #[inline(always)]
            |irq| {
                let table = self.lock(irq);
                if let Some(turnstile) = table.find(Kind::Semaphore, word.address()) {
                    let mut queue = turnstile.queues[0].lock(irq);
                    if let Some(waiter) = queue.take_first() {
                        if queue.is_empty() {
                            _ = word.exchange(CONTENDED, 0);
                        }
                        queue.unlock();
                        drop(table);
                        waiter.with_note(SUCCESS).wake(irq);
                        return Ok(());
                    }
                }
                let add =
                    |seen: u64| (seen & !CONTENDED).checked_add(ONE).ok_or(Error::InvalidArgument);
                word.update(CONTENDED, add).map(drop)
            },
        )
    }
}
