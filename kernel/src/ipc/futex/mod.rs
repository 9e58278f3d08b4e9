//! The contended halves of a process's locks.
//!
//! A lock is a word of the process's memory, which its threads change without a system call until one
//! of them has to wait. That thread marks the word in the kernel, which sends whoever releases the
//! lock here too. [`pawl_abi::futex`] gives the layouts.
//!
//! Three rules hold for every kind of lock:
//!
//! - **Release hands over.** The word and the queue change in one step, under the lock of the process's
//!   table, and the waiter wakes as the holder. Nobody can slip in between, and no thread can be
//!   preempted between its unlock and the wake-up.
//! - **A waiter that is killed gives back** what it was handed, if it has not yet returned to user mode.
//! - **No word is trusted.** Another thread may change or unmap it at any moment. That gives an error,
//!   or another try after a point of preemption.

mod condition;
mod monitor;
mod mutex;
mod observe;
mod owner;
mod rwlock;
mod semaphore;
mod table;

pub(super) use owner::FutexUser;
use pawl_abi::futex::CONTENDED;
use pawl_abi::{Error, Handle};
use table::Table;
pub use table::{Futexes, Turnstile};

use super::outcome;
use crate::ipc::deadlock::{self, is_client};
use crate::sched;
use crate::sync::{IrqGuard, Wait};

/// How a word is used. The waiters of each use have a turnstile of their own.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Condition,
    Mutex,
    Semaphore,
    RwLock,
    Monitor,
}

impl Kind {
    #[inline(always)]
    fn key(self, address: usize) -> u64 {
        (address as u64) << 3 | self as u64
    }

    /// How many of a turnstile's queues it uses.
    fn queues(self) -> usize {
        match self {
            Self::RwLock => 2,
            Self::Monitor => 3,
            _ => 1,
        }
    }
}

/// What came of trying to take a lock.
enum Attempt {
    Taken,
    /// The word is marked. The caller is to wait in this queue of the turnstile, with this note.
    Wait {
        queue: usize,
        note: usize,
        owner: Option<Handle>,
    },
}

/// The thread that a lock's word names.
#[inline(always)]
fn owner_in(word: u64) -> Option<Handle> {
    Handle::from_raw((word & (CONTENDED - 1)) as u32)
}

#[inline(always)]
fn own_handle() -> u64 {
    sched::current().ipc.futex.handle().into()
}

/// Repeats `step` for as long as a word changes under it. Other threads can keep that up, so it must
/// not keep the CPU. A device can even do so for ever, so a thread that has been killed gives up in
/// the end.
#[inline(always)]
fn persist<R>(
    irq: &mut IrqGuard,
    mut step: impl FnMut(&mut IrqGuard) -> Result<R, Error>,
) -> Result<R, Error> {
    let mut last_tries = 1000;
    loop {
        match step(irq) {
            Err(Error::Changed) if last_tries > 0 => irq.pause(),
            result => return result,
        }
        last_tries -= u32::from(sched::current().is_killed());
    }
}

impl Futexes {
    /// Takes a lock that can have an owner: tries `attempt`, and waits if that says so.
    fn acquire(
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
            let Attempt::Wait { queue, note, owner } = attempt(&table, irq)? else { return Ok(()) };
            let owner = owner.map(|owner| table.find_owner(owner)).transpose()?;
            if turnstile.kind() == Kind::Monitor {
                // Waking a throttled owner is enough for one step.
                if owner.is_some_and(|owner| owner.expedite(owner.ipc.domain().cpus, irq)) {
                    return Err(Error::Changed);
                }
            } else if let Some(since) = table.begin_waiting(turnstile, wait)
                && owner.is_some_and(|owner| table.is_waiting(owner) || is_client(owner, irq))
            {
                drop(table);
                if self.look_for_cycle(since, irq)? {
                    deadlock::check(irq);
                }
                return Err(Error::Changed);
            }
            if owner.is_some() {
                // Those who wait already have a new owner to boost, which is a step of its own. It is
                // taken only once, or an owner that keeps changing could keep the caller out.
                if turnstile.kind().queues() > 1
                    && table.owner(turnstile).is_none()
                    && table.is_shared(turnstile)
                    && core::mem::take(&mut is_first_try)
                {
                    table.pass_ownership(turnstile, owner, irq);
                    drop(table);
                    self.follow_owner(turnstile, irq);
                    return Err(Error::Changed);
                }
                table.set_owner(turnstile, owner, irq);
            }
            let mut queue = turnstile.queues[queue].lock(irq);
            // SAFETY: a thread gives up its turnstiles before it ends.
            unsafe { queue.set_owner(table.owner(turnstile)) };
            drop(table);
            outcome(queue.wait(wait, note))
        };
        irq.pause();
        sched::with_timeout(wait.deadline(), irq, |irq| persist(irq, step))
    }
}
