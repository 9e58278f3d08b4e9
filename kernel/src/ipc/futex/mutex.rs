//! The mutex. Its word holds the handle of its owner, and the owner inherits from the waiters.

use pawl_abi::Error;
use pawl_abi::syscall::LOCK_CONTENDED;

use super::acquire::Attempt;
use super::{Futexes, Kind, owner_in};
use crate::ipc::SUCCESS;
use crate::mm::UserWord;
use crate::sched::{self, Thread};
use crate::sync::{IrqGuard, Wait};

impl Futexes {
    /// Takes the mutex, or waits until it is handed over.
    pub fn lock_mutex(&self, word: UserWord, wait: Wait, irq: &mut IrqGuard) -> Result<(), Error> {
        let me = sched::current().ipc.futex.handle();
        self.with_turnstile(Kind::Mutex, word.address(), irq, |turnstile, irq| {
            self.acquire(turnstile, wait, irq, &|_, irq| {
                let seen = word.load()?;
                let Some(owner) = owner_in(seen.into()) else {
                    let is_alone = turnstile.queues[0].lock(irq).is_empty();
                    word.replace(seen, if is_alone { me } else { me | LOCK_CONTENDED })?;
                    return Ok(Attempt::Taken);
                };
                if owner.raw() != me {
                    // The bit is set before the owner is looked up. From here on, the owner cannot
                    // unlock the mutex and end without entering the kernel.
                    word.replace(seen, seen | LOCK_CONTENDED)?;
                }
                Ok(Attempt::Wait { queue: 0, arrival: 0, owner: Some(owner) })
            })
        })?;
        if sched::is_killed_on_the_way_out(irq) {
            _ = self.unlock_mutex(word, irq);
            return Err(Error::Interrupted);
        }
        Ok(())
    }

    /// Hands the mutex to its highest waiter, or frees it if nobody waits. The caller must own it.
    pub fn unlock_mutex(&self, word: UserWord, irq: &mut IrqGuard) -> Result<(), Error> {
        let (table, held) = (self.lock(irq), word.load()?);
        if held & !LOCK_CONTENDED != sched::current().ipc.futex.handle() {
            return Err(Error::Denied);
        }
        // Only a faulty program changes the word of a mutex that has an owner, so nothing here is
        // retried.
        let Some(turnstile) = table.find(Kind::Mutex, word.address()) else {
            return word.replace(held, 0);
        };
        let mut queue = turnstile.queues[0].lock(irq);
        let next = queue.take_first();
        let successor = next.as_ref().map(|next| Thread::of(next.task()));
        let contended = if queue.is_empty() { 0 } else { LOCK_CONTENDED };
        let result = word.replace(
            held,
            successor.map_or(0, |successor| successor.ipc.futex.handle()) | contended,
        );
        if result.is_ok() || contended == 0 {
            table.record_owner(turnstile, successor.filter(|_| contended != 0));
            table.apply_owner(turnstile, &mut queue);
        }
        drop(queue);
        drop(table);
        let note = result.err().map_or(SUCCESS, |_| Error::BadAddress as usize);
        next.into_iter().for_each(|next| next.with_note(note).wake(irq));
        result
    }
}
