//! Admission: handing an [rw-lock](super::rwlock) to its next holders.
//!
//! A thread admits waiters after it releases the lock, and after it gives up a wait that may have kept
//! others out. Any number of readers may be due, so the thread admits one waiter in each step and can
//! be preempted between steps. Until it is done it inherits from the remaining waiters, unless another
//! admitting thread already does.

use pawl_abi::futex::{CONTENDED, ONE};
use pawl_abi::{Error, Priority};

use super::rwlock::{READERS, WRITERS};
use super::{Futexes, LockedQueue, Table, Turnstile, own_handle, owner_in, retry};
use crate::ipc::SUCCESS;
use crate::mm::UserPair;
use crate::sched::{self, Thread};
use crate::sync::{IrqGuard, Task, Wakeup};

impl Futexes {
    /// Admits every waiter that can have the lock now. The first step runs under the caller's `table`.
    pub(super) fn admit<'a>(
        &'a self,
        table: Table<'a>,
        turnstile: &Turnstile,
        word: UserPair,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        let (me, mut first) = (sched::current(), Some(table));
        // The caller goes on inheriting only if it holds the write lock.
        let stop_admitting = |table: &Table| {
            if turnstile.owner.get() == Some(me.as_ptr()) {
                turnstile.is_owner_admitting.set(false);
                if !word.load().is_ok_and(|seen| seen & !CONTENDED == own_handle()) {
                    table.record_owner(turnstile, None);
                }
            }
        };
        let result = loop {
            let step = retry(irq, |irq| {
                let table = first.take().unwrap_or_else(|| self.lock(irq));
                let step = Admission { table: &table, turnstile, word }.step(irq);
                if !matches!(step, Ok(Progress::More) | Err(Error::Changed)) {
                    stop_admitting(&table);
                } else if !turnstile.is_owner_admitting.get() {
                    table.set_owner(turnstile, Some(&me), irq);
                    turnstile.is_owner_admitting.set(true);
                }
                step
            });
            match step {
                Ok(Progress::More) => irq.pause(),
                result => break result.map(drop),
            }
        };
        if result == Err(Error::Changed) {
            stop_admitting(&self.lock(irq));
        }
        self.finish_owner_change(turnstile, irq);
        result
    }
}

/// What decides when a waiter gets its turn.
#[derive(Clone, Copy)]
struct Rank {
    priority: Priority,
    arrival: usize,
}

impl Rank {
    fn of_first(queue: &LockedQueue) -> Option<Self> {
        queue.first().map(|(task, arrival)| Self { priority: task.priority(), arrival })
    }
}

/// Whether [`Futexes::admit`] needs another step.
#[derive(PartialEq, Eq)]
enum Progress {
    Done,
    More,
}

/// One step of admission. The table is locked, so no waiter can arrive. But a waiter can still time out
/// or be killed whenever its own queue is unlocked.
struct Admission<'a> {
    table: &'a Table<'a>,
    turnstile: &'a Turnstile,
    word: UserPair,
}

impl Admission<'_> {
    /// Admits the next waiter, if that waiter can have the lock now.
    fn step(&self, irq: &mut IrqGuard) -> Result<Progress, Error> {
        let seen = self.word.load()?;
        if owner_in(seen).is_some() {
            return Ok(Progress::Done);
        }
        let mut by_age = self.table.writers(self.turnstile);
        let oldest = by_age.front().get().map(|writer| (writer.task, writer.arrival.get()));
        let writers = self.turnstile.queues[WRITERS].lock(irq);
        if oldest.is_some_and(|(task, _)| !writers.contains(task)) {
            // The oldest entry is of a writer that is not in the queue, and so holds up no reader.
            by_age.pop_front();
            return Ok(Progress::More);
        }
        drop(by_age);
        let writer = Rank::of_first(&writers);
        drop(writers);

        let readers = self.turnstile.queues[READERS].lock(irq);
        let reader = Rank::of_first(&readers);
        if let Some(reader) = reader
            && oldest.is_none_or(|(_, oldest)| reader.arrival < oldest)
            && writer.is_none_or(|writer| reader.priority >= writer.priority)
        {
            let (wakeup, progress) = self.admit_reader(readers, seen, writer.is_some())?;
            wakeup.with_note(SUCCESS).wake(irq);
            return Ok(progress);
        }
        drop(readers);
        match (writer, oldest) {
            (Some(_), Some(_)) if seen >= ONE => Ok(Progress::Done),
            (Some(writer), Some((oldest, _))) => {
                // If the first reader ranks before the highest writer, only older writers hold the
                // reader up. They go first then, starting with the oldest.
                let is_due =
                    |one: Rank| one.priority >= writer.priority && one.arrival < writer.arrival;
                let preferred = reader.is_some_and(is_due).then_some(oldest);
                self.admit_writer(preferred, seen, reader.is_some(), irq)
            }
            _ => self.word.replace(seen, seen & !CONTENDED).map(|()| Progress::Done),
        }
    }

    /// Gives a read lock to the first of `readers`.
    fn admit_reader(
        &self,
        mut readers: LockedQueue,
        seen: u64,
        writers_wait: bool,
    ) -> Result<(Wakeup, Progress), Error> {
        let shared = seen.checked_add(ONE).ok_or(Error::TableFull)?;
        self.word.replace(seen, shared)?;
        let reader = readers.take_first().expect("the caller has seen one, under this lock");
        let is_done = readers.is_empty()
            && (writers_wait || self.word.replace(shared, shared & !CONTENDED).is_ok());
        Ok((reader, if is_done { Progress::Done } else { Progress::More }))
    }

    /// Gives the lock, which is free, to the `preferred` writer or else to the highest.
    fn admit_writer(
        &self,
        preferred: Option<&Task>,
        seen: u64,
        readers_wait: bool,
        irq: &mut IrqGuard,
    ) -> Result<Progress, Error> {
        let mut writers = self.turnstile.queues[WRITERS].lock(irq);
        let chosen = match preferred {
            Some(task) => writers.contains(task).then_some(task),
            None => writers.first().map(|(task, _)| task),
        };
        // The writer may have given up since `step` saw it.
        let Some(chosen) = chosen else { return Ok(Progress::More) };
        let held = u64::from(Thread::of(chosen).ipc.futex.handle());
        self.word.replace(seen, held | CONTENDED)?;
        let wakeup = match preferred {
            Some(task) => writers.take(task),
            None => writers.take_first(),
        };
        let wakeup = wakeup.expect("the queue has been locked since the writer was chosen");
        let others_wait = readers_wait || !writers.is_empty();
        drop(writers);
        if !others_wait {
            _ = self.word.replace(held | CONTENDED, held);
        }
        let successor = others_wait.then(|| Thread::of(wakeup.task()));
        self.table.begin_owner_change(self.turnstile, successor, irq);
        wakeup.with_note(SUCCESS).wake(irq);
        Ok(Progress::Done)
    }
}
