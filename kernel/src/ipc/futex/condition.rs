//! The plain futex wait and wake, and the condition variable that is built on them.

use pawl_abi::Error;
use pawl_abi::syscall::LOCK_CONTENDED;

use super::{Futexes, Kind};
use crate::ipc::{SUCCESS, outcome};
use crate::mm::UserWord;
use crate::sched;
use crate::sync::{IrqGuard, Wait};

impl Futexes {
    /// Sleeps until a wake-up if the word holds `expected`, and otherwise fails with
    /// [`Error::Changed`].
    fn sleep_if(
        &self,
        word: UserWord,
        expected: u32,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        self.with_turnstile(Kind::Condition, word.address(), irq, |turnstile, irq| {
            irq.pause();
            let table = self.lock(irq);
            // An unlisted turnstile means that all waiters were woken after this call began. Nobody
            // would find the caller in it any more.
            if word.load()? != expected || !table.is_listed(turnstile) {
                return Err(Error::Changed);
            }
            let queue = turnstile.queues[0].lock(irq);
            drop(table);
            outcome(queue.wait(wait, 0))
        })
    }

    /// Sleeps if the word holds `expected`. A thread that is killed after its wake-up passes the
    /// wake-up on.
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
        self.wake_and_update(word, all, irq, |_| ())
    }

    /// Like [`wake`](Self::wake), but also calls `update` while the table is locked, and tells it
    /// whether any waiters remain.
    fn wake_and_update(
        &self,
        word: UserWord,
        all: bool,
        irq: &mut IrqGuard,
        update: impl FnOnce(bool),
    ) -> usize {
        let table = self.lock(irq);
        let Some(turnstile) = table.find(Kind::Condition, word.address()) else {
            update(false);
            return 0;
        };
        if all {
            update(false);
            // A woken thread may wait again at once. It must get a new turnstile, or this call would
            // wake it a second time.
            table.unlist(turnstile);
            let turnstile = table.add_user(turnstile);
            drop(table);
            let woken = turnstile.queues[0].wake_while(SUCCESS, irq, |()| true);
            irq.pause();
            self.end_use(turnstile, irq);
            return woken;
        }
        let mut queue = turnstile.queues[0].lock(irq);
        let waiter = queue.take_first();
        update(!queue.is_empty());
        drop(queue);
        drop(table);
        waiter.map(|waiter| waiter.with_note(SUCCESS).wake(irq)).is_some().into()
    }

    /// Unlocks `mutex`, sleeps if `word` holds `expected`, and locks the mutex again. All three are one
    /// system call so that no notification is lost: a thread that is killed at any point after its
    /// wake-up passes the notification to the next waiter.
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
        self.wake_and_update(word, all, irq, |some_remain| {
            let mark = if some_remain { LOCK_CONTENDED } else { 0 };
            let count =
                |seen: u32| word.replace(seen, seen.wrapping_add(1) & !LOCK_CONTENDED | mark);
            // In user mode a correct program only ever sets the `CONTENDED` bit. So it can make the
            // swap fail only once, and two tries are enough.
            _ = word.load().and_then(count).or_else(|_| word.load().and_then(count));
        });
    }
}
