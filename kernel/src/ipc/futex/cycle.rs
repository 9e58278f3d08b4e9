//! Finds and breaks deadlocks among the mutexes and rw-locks of one process.
//!
//! A thread that is about to wait first records the word that it waits for, with a sequence number. If
//! the lock's owner is waiting too, the thread follows the chain of owners to see whether the chain
//! leads back to itself. It takes one link in each step, and can be preempted between any two.
//!
//! No cycle is missed: if several threads close one at the same time, the last to record its wait sees
//! the waits of all the others. No cycle is imagined either. The search follows only waits that began
//! before the searcher's own, and a thread cannot release a lock while it waits. So every link that the
//! search sees already held when the search began.
//!
//! One wait in the cycle then fails with `Deadlock`. A wait with a deadline is chosen if there is one,
//! because its thread is prepared for a failure, and would have broken the cycle anyway by timing out.
//! Otherwise the searcher's own wait fails.
//!
//! A chain that goes on through a call or a join is left to [`deadlock`](crate::ipc::deadlock).

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use pawl_abi::{Error, Handle, Instant};

use super::{Futexes, Kind, Table, Turnstile, owner_in};
use crate::ipc::deadlock::is_client;
use crate::mm::{UserAddr, UserWord};
use crate::sched::{self, Thread};
use crate::sync::{IrqGuard, Wait};
use crate::time;

impl Table<'_> {
    /// Records that the calling thread waits at `turnstile`. Returns the wait's sequence number, or
    /// `None` if an earlier try has recorded the wait already.
    pub fn begin_waiting(&self, turnstile: &Turnstile, wait: Wait) -> Option<u64> {
        let me = &sched::current().ipc.futex;
        (me.awaited.swap(turnstile.address(), SeqCst) == 0).then(|| {
            me.deadline.set(wait.deadline());
            me.since.set(self.next_sequence());
            me.since.get()
        })
    }

    /// Records that the calling thread waits for no lock.
    pub fn end_waiting(&self) {
        // Relaxed: see `FutexUser::awaited`.
        sched::current().ipc.futex.awaited.store(0, Relaxed);
    }

    /// The thread with this handle, if it is in a wait that began no later than `since`, and has been
    /// neither killed nor timed out.
    fn find_stuck(&self, handle: Handle, since: u64) -> Option<&Thread> {
        self.find_thread(handle).filter(|thread| {
            let state = &thread.ipc.futex;
            state.is_waiting()
                && state.since.get() <= since
                && !thread.is_killed()
                && (state.deadline.get() == Instant::NEVER || state.deadline.get() > time::now())
        })
    }

    /// Ends a stuck thread's timed wait with `Deadlock`. If the thread has not joined its queue yet,
    /// this does nothing, and the wait times out instead.
    fn fail_wait(&self, handle: Handle, since: u64, irq: &mut IrqGuard) {
        let Some(thread) = self.find_stuck(handle, since) else { return };
        let address = thread.ipc.futex.awaited.load(Relaxed);
        for kind in [Kind::Mutex, Kind::RwLock] {
            for queue in self.find(kind, address).map_or(&[][..], |at| &at.queues[..kind.queues()])
            {
                let wakeup = queue.lock(irq).take(thread.task());
                if let Some(wakeup) = wakeup {
                    return wakeup.with_note(Error::Deadlock as usize).wake(irq);
                }
            }
        }
    }
}

impl Futexes {
    /// Follows the chain of owners from the calling thread, whose wait has the sequence number `since`,
    /// and breaks the cycle if the chain is one. Returns true if the chain goes on through a call or a
    /// join.
    pub(super) fn look_for_cycle(&self, since: u64, irq: &mut IrqGuard) -> Result<bool, Error> {
        let Some(me) = Handle::from_raw(sched::current().ipc.futex.handle()) else {
            return Ok(false);
        };
        let (mut waiter, mut first_timed) = (me, None);
        // The loop needs a bound, because the chain may run into a cycle that the caller is no part of.
        // Another thread is about to find that cycle.
        for _ in 0..Handle::LIMIT {
            irq.pause();
            let table = self.lock(irq);
            let Some(thread) = table.find_stuck(waiter, since) else {
                return Ok(table.find_thread(waiter).is_some_and(|last| is_client(last, irq)));
            };
            let state = &thread.ipc.futex;
            let word = UserAddr(state.awaited.load(Relaxed) as u64).word().and_then(UserWord::load);
            // If the word names the waiter itself, the waiter has been handed the lock and has yet to
            // run.
            let owner = word.ok().and_then(|word| owner_in(word.into()));
            let Some(owner) = owner.filter(|&owner| owner != waiter) else { break };
            if state.deadline.get() != Instant::NEVER {
                first_timed.get_or_insert(waiter);
            }
            if owner == me {
                let victim = first_timed.filter(|&timed| timed != me).ok_or(Error::Deadlock)?;
                table.fail_wait(victim, since, irq);
                break;
            }
            waiter = owner;
        }
        Ok(false)
    }
}
