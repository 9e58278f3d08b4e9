//! The rw-lock. Its waiters go in order of priority, except that no reader passes a writer that was
//! waiting when it came. A writer that holds the lock inherits from all who wait.
//!
//! Whoever frees the lock, or was a waiter that may have kept others out, admits the next waiters. It
//! does so one in each step. It inherits from the rest until it is done, unless another thread that is
//! at the same work does.

use core::cell::Cell;
use core::ptr::{self, NonNull};

use intrusive_collections::{LinkedList, LinkedListLink, UnsafeRef, intrusive_adapter};
use pawl_abi::futex::{CONTENDED, ONE};
use pawl_abi::{Error, Instant, Priority};
use pawl_sync::wait::WaitGuard;

use super::{Attempt, Futexes, Kind, Table, Turnstile, own_handle, owner_in, persist};
use crate::ipc::SUCCESS;
use crate::mm::UserPair;
use crate::sched::{self, Thread};
use crate::sync::{IrqGuard, Kernel, Task, Wait, Wakeup};

type LockedQueue<'a> = WaitGuard<'a, Kernel, ()>;

// The queues. Each waiter's note says when it came.
const WRITERS: usize = 0;
const READERS: usize = 1;

/// A waiting writer, on its own stack. It stays in the list for a while after it has given up.
pub(super) struct Writer {
    link: LinkedListLink,
    task: NonNull<Task>,
    arrival: Cell<usize>,
}

intrusive_adapter!(pub(super) Writers = UnsafeRef<Writer>: Writer { link => LinkedListLink });

impl Table<'_> {
    fn with_writers<R>(
        &self,
        at: &Turnstile,
        work: impl FnOnce(&mut LinkedList<Writers>) -> R,
    ) -> R {
        // SAFETY: the lock is held, and no caller's `work` comes back here.
        work(unsafe { &mut *at.writers.get() })
    }

    fn unlist_writer(&self, at: &Turnstile, writer: &Writer) {
        if writer.link.is_linked() {
            // SAFETY: a writer is in no list but that of the turnstile which it uses.
            self.with_writers(at, |list| unsafe { list.cursor_mut_from_ptr(writer).remove() });
        }
    }
}

impl Futexes {
    pub fn lock_rw(
        &self,
        word: UserPair,
        writes: bool,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        self.with(Kind::RwLock, word.address(), irq, |turnstile, irq| {
            let task = sched::current().task().into();
            let me = Writer { link: LinkedListLink::new(), task, arrival: Cell::new(0) };
            let has_marked = Cell::new(false);
            let result = self.acquire(turnstile, wait, irq, &|table, irq| {
                let mut is_empty = |queue: usize| turnstile.queues[queue].lock(irq).is_empty();
                let is_first = is_empty(WRITERS) && (!writes || is_empty(READERS));
                let taken = |seen: u64| match writes {
                    _ if !is_first || owner_in(seen).is_some() => None,
                    true => (seen < ONE).then(own_handle),
                    false => seen.checked_add(ONE),
                };
                let seen = word.update(0, |seen| Ok(taken(seen).unwrap_or(seen | CONTENDED)))?;
                if taken(seen).is_some() {
                    return Ok(Attempt::Taken);
                }
                has_marked.set(true);
                // It may have tried before, but has its place only from the try after which it sleeps.
                let arrival = table.tick() as usize;
                if writes {
                    table.unlist_writer(turnstile, &me);
                    me.arrival.set(arrival);
                    // SAFETY: it leaves the list below.
                    let me = unsafe { UnsafeRef::from_raw(&me) };
                    table.with_writers(turnstile, |writers| writers.push_back(me));
                }
                let queue = if writes { WRITERS } else { READERS };
                Ok(Attempt::Wait { queue, note: arrival, owner: owner_in(seen) })
            });
            self.lock(irq).unlist_writer(turnstile, &me);
            if result.is_err() && has_marked.get() && wait.deadline() != Instant::ZERO {
                irq.pause();
                _ = self.admit(self.lock(irq), turnstile, word, irq);
            }
            result
        })?;
        if sched::is_killed_on_the_way_out(irq) {
            _ = self.unlock_rw(word, irq);
        }
        Ok(())
    }

    /// Ends the caller's writing, or else one share.
    pub fn unlock_rw(&self, word: UserPair, irq: &mut IrqGuard) -> Result<(), Error> {
        let released = |seen: u64| match owner_in(seen) {
            Some(owner) if u64::from(owner.raw()) == own_handle() => Ok(seen & CONTENDED),
            Some(_) => Err(Error::Denied),
            None => seen.checked_sub(ONE).ok_or(Error::Denied),
        };
        self.with(Kind::RwLock, word.address(), irq, |turnstile, irq| {
            irq.pause();
            let table = persist(irq, |irq| {
                let table = self.lock(irq);
                word.update(own_handle() | CONTENDED, released).map(|_| table)
            })?;
            self.admit(table, turnstile, word, irq)
        })
    }

    /// Admits all the waiters that may come. The first step is under the caller's lock of the table.
    fn admit<'a>(
        &'a self,
        table: Table<'a>,
        turnstile: &Turnstile,
        word: UserPair,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        let (me, mut first) = (sched::current(), Some(table));
        let resign = |table: &Table| {
            if turnstile.owner.get() == Some(me.as_ptr()) {
                turnstile.is_owner_admitting.set(false);
                if !word.load().is_ok_and(|seen| seen & !CONTENDED == own_handle()) {
                    table.record_owner(turnstile, None);
                }
            }
        };
        let result = loop {
            let step = persist(irq, |irq| {
                let table = first.take().unwrap_or_else(|| self.lock(irq));
                let step = Admission { table: &table, turnstile, word }.step(irq);
                if !matches!(step, Ok(Progress::More) | Err(Error::Changed)) {
                    resign(&table);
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
            resign(&self.lock(irq));
        }
        self.follow_owner(turnstile, irq);
        result
    }
}

/// What decides a waiter's turn.
#[derive(Clone, Copy)]
struct Claim {
    priority: Priority,
    arrival: usize,
}

impl Claim {
    fn of_first(queue: &LockedQueue) -> Option<Self> {
        queue.first().map(|(task, arrival)| Self { priority: task.priority(), arrival })
    }
}

/// Whether a step of [`Futexes::admit`] may have left more to do.
#[derive(PartialEq, Eq)]
enum Progress {
    Done,
    More,
}

/// One step of admitting waiters. No waiter arrives during it, but any may give up.
struct Admission<'a> {
    table: &'a Table<'a>,
    turnstile: &'a Turnstile,
    word: UserPair,
}

impl Admission<'_> {
    /// Lets the next waiter in, if it may come.
    fn step(&self, irq: &mut IrqGuard) -> Result<Progress, Error> {
        let seen = self.word.load()?;
        if owner_in(seen).is_some() {
            return Ok(Progress::Done);
        }
        let oldest = self.oldest_writer();
        let writers = self.turnstile.queues[WRITERS].lock(irq);
        if oldest.is_some_and(|(task, _)| !writers.contains(task)) {
            self.table.with_writers(self.turnstile, LinkedList::pop_front);
            return Ok(Progress::More);
        }
        let writer = Claim::of_first(&writers);
        drop(writers);

        let readers = self.turnstile.queues[READERS].lock(irq);
        let reader = Claim::of_first(&readers);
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
                // A reader that is due before the highest writer waits only for older writers.
                let is_due =
                    |one: Claim| one.priority >= writer.priority && one.arrival < writer.arrival;
                let preferred = reader.is_some_and(is_due).then_some(oldest);
                self.admit_writer(preferred, seen, reader.is_some(), irq)
            }
            _ => self.word.replace(seen, seen & !CONTENDED).map(|()| Progress::Done),
        }
    }

    /// The first in the list of writers, and when it came.
    fn oldest_writer(&self) -> Option<(&Task, usize)> {
        self.table.with_writers(self.turnstile, |writers| {
            // SAFETY: a writer takes the table's lock, to leave the list, before it returns.
            writers
                .front()
                .get()
                .map(|writer| (unsafe { writer.task.as_ref() }, writer.arrival.get()))
        })
    }

    /// Gives a share to the first of `readers`.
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
        let chosen = preferred.or(writers.first().map(|(task, _)| task));
        let Some(chosen) = chosen.filter(|task| writers.contains(task)) else {
            return Ok(Progress::More);
        };
        // SAFETY: the writer waits, and from here on until it is woken.
        let successor = Thread::of(unsafe { &*ptr::from_ref(chosen) });
        let held = u64::from(successor.ipc.futex.handle());
        self.word.replace(seen, held | CONTENDED)?;
        let wakeup = writers.take(successor.task());
        let others_wait = readers_wait || !writers.is_empty();
        drop(writers);
        if !others_wait {
            _ = self.word.replace(held | CONTENDED, held);
        }
        self.table.pass_ownership(self.turnstile, others_wait.then_some(successor), irq);
        wakeup.into_iter().for_each(|wakeup| wakeup.with_note(SUCCESS).wake(irq));
        Ok(Progress::Done)
    }
}
