//! Waiting for a word to change, and the condition variable that is built on that.

use pawl_abi::Error;
use pawl_abi::syscall::LOCK_CONTENDED;

use super::{Futexes, Kind, Table};
use crate::ipc::{SUCCESS, outcome};
use crate::mm::UserWord;
use crate::sched;
use crate::sync::{IrqGuard, Wait};

impl Futexes {
    fn sleep_if(
        &self,
        word: UserWord,
        expected: u32,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        self.with(Kind::Condition, word.address(), irq, |turnstile, irq| {
            irq.pause();
            let table = self.lock(irq);
            // Without its listing it has missed the wake-up for all, which came after it had begun.
            if word.load()? != expected || !table.is_listed(turnstile) {
                return Err(Error::Changed);
            }
            let queue = turnstile.queues[0].lock(irq);
            drop(table);
            outcome(queue.wait(wait, 0))
        })
    }

    /// Sleeps if the word holds `expected`.
    pub fn wait(
        &self,
        word: UserWord,
        expected: u32,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        self.sleep_if(word, expected, wait, irq)?;
        if sched::is_killed_on_the_way_out(irq) {
            self.wake(word, false, irq);
        }
        Ok(())
    }

    /// Wakes the highest waiter or all of them, and returns their number.
    pub fn wake(&self, word: UserWord, all: bool, irq: &mut IrqGuard) -> usize {
        self.wake_in(self.lock(irq), word, all, irq, |_| ())
    }

    /// Calls `update`, with whether any waiter stays, before the table is unlocked.
    #[inline(always)]
    fn wake_in(
        &self,
        table: Table,
        word: UserWord,
        all: bool,
        irq: &mut IrqGuard,
        update: impl FnOnce(bool),
    ) -> usize {
        let Some(turnstile) = table.find(Kind::Condition, word.address()) else {
            update(false);
            return 0;
        };
        if all {
            update(false);
            // Those that are woken may come back at once, and must not be woken again.
            table.unlist(turnstile);
            let turnstile = table.pin(turnstile);
            drop(table);
            let woken = turnstile.queues[0].wake_while(SUCCESS, irq, |()| true);
            irq.pause();
            self.leave(turnstile, irq);
            return woken;
        }
        let mut queue = turnstile.queues[0].lock(irq);
        let waiter = queue.take_first();
        update(!queue.is_empty());
        drop(queue);
        drop(table);
        waiter.map(|waiter| waiter.with_note(SUCCESS).wake(irq)).is_some().into()
    }

    /// Unlocks `mutex`, sleeps if `word` holds `expected`, and locks the mutex again. It is one call so
    /// that a thread which is killed at any point after its wake-up passes that on.
    pub fn wait_for_notification(
        &self,
        word: UserWord,
        expected: u32,
        wait: Wait,
        mutex: UserWord,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        self.unlock_mutex(mutex, irq)?;
        irq.pause();
        let slept = self.sleep_if(word, expected, wait, irq);
        irq.pause();
        let locked = self.lock_mutex(mutex, Wait::FOREVER.interruptible(), irq);
        if locked.is_err() && slept.is_ok() {
            irq.pause();
            self.notify(word, false, irq);
        }
        locked.and(slept.or_else(|error| if error == Error::Changed { Ok(()) } else { Err(error) }))
    }

    /// Counts a notification in `word`, and wakes the highest waiter or all of them.
    pub fn notify(&self, word: UserWord, all: bool, irq: &mut IrqGuard) {
        self.wake_in(self.lock(irq), word, all, irq, |some_stay| {
            let mark = if some_stay { LOCK_CONTENDED } else { 0 };
            let count =
                |seen: u32| word.replace(seen, seen.wrapping_add(1) & !LOCK_CONTENDED | mark);
            // A sound program only ever sets the mark, and so can get in the way only once.
            _ = word.load().and_then(count).or_else(|_| word.load().and_then(count));
        });
    }
}
