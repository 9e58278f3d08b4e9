//! The semaphore. Its word is marked only while it has no units.

use pawl_abi::Error;
use pawl_abi::futex::{CONTENDED, ONE};

use super::{Futexes, Kind, persist};
use crate::ipc::{SUCCESS, outcome};
use crate::mm::UserPair;
use crate::sched;
use crate::sync::{IrqGuard, Wait};

impl Futexes {
    #[inline(always)]
    pub fn acquire_unit(
        &self,
        word: UserPair,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        let turnstile = self.enter(Kind::Semaphore, word.address(), irq);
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
        self.leave(turnstile, irq);
        if result.is_ok() && sched::is_killed_on_the_way_out(irq) {
            _ = self.release_unit(word, irq);
        }
        result
    }

    /// Hands a unit to the highest waiter, or adds it to the count.
    #[inline(always)]
    pub fn release_unit(&self, word: UserPair, irq: &mut IrqGuard) -> Result<(), Error> {
        persist(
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
