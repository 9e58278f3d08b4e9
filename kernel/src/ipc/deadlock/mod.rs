//! Finds and logs deadlocks that involve a call or a join.
//!
//! Two servers that call each other hang without a sign of why. This module names the threads of such a
//! cycle in the log, at the moment when the cycle closes. It ends no wait. Cycles that consist only of
//! locks are left to the futexes, which break them.
//!
//! # States
//!
//! The *holders* of a wait are the threads that could end it: the owner of a lock, the thread being
//! joined, or the server that owes a reply. A call that is still queued has every server of the
//! endpoint as a holder. A thread is *stuck* if it is in a wait of one of these kinds, has not timed
//! out, and has not been killed. The calling thread is deadlocked if every thread that it depends on is
//! stuck, and one of them depends on the calling thread. So the check gathers those threads, and gives
//! up at the first that is not stuck.
//!
//! # Invariants
//!
//! - A call that finds a server waiting makes that server run, so it closes no cycle. That is why the
//!   fast paths need no check.
//! - Every other wait for a thread is [announced](announcement) first, and then checked if that thread
//!   may be waiting too.
//! - The check holds no lock from one thread to the next, and can be preempted throughout. It keeps a
//!   counted reference to each thread that it has seen, and sees at most [`MAX_MEMBERS`].
//!
//! # A race: two servers call each other at the same time
//!
//! 1. Thread A announces a call to B's endpoint, while on another CPU thread B announces a call to A's.
//! 2. Each then looks at the other. Whichever announced last is sure to see the other's announcement,
//!    so at least one of them runs the check. Suppose that A does.
//! 3. A gathers A and B. It has seen their waits at different times, so it goes over both again, last
//!    first, to make sure that the waits hold together.
//! 4. B may have done the same. Each swaps a hash of the set into the older of the two threads, and
//!    only the one that finds a different hash there writes to the log.
//! 5. Both join their queues, and sleep until a deadline or a kill ends one of the calls.

mod announcement;
mod waits;

use core::fmt;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Instant;
use pawl_abi::image::MAX_PROCESSES;
use pawl_abi::info::WaitKind;
use pawl_abi::report::{Awaited, ThreadName};

pub(super) use announcement::{Announcement, Target, is_client, may_be_stuck};
pub use waits::Waiting;

use crate::mm::Ref;
use crate::sched::{self, Thread};
use crate::sync::{IrqGuard, Wait, WaitError};
use crate::time;

/// A deadlock of more threads than this is not found. The limit bounds what a check costs the caller.
const MAX_MEMBERS: usize = MAX_PROCESSES;

/// Logs a deadlock, if the wait that the calling thread has announced closes one. Interrupts and
/// preemption are on meanwhile.
#[cold]
#[inline(never)]
pub(super) fn check(irq: &mut IrqGuard) {
    irq.suspend(|| {
        // Most checks end here, and so never pay for setting up the list of members. An endpoint can
        // have thousands of possible servers, so this first look keeps to the limit too.
        let mut seen = 0;
        let is_stuck = |holder: Ref<Thread>| {
            seen += 1;
            seen <= MAX_MEMBERS && stuck(&holder).is_some()
        };
        if all_holders(&sched::current(), is_stuck) {
            search();
        }
    });
}

/// [`Thread::join`] with a deadlock check, for the threads of a process.
pub fn join(thread: &Ref<Thread>, wait: Wait) -> Result<(), WaitError> {
    let (me, mut irq) = (sched::current(), IrqGuard::enter());
    me.ipc.announced.begin(Target::Thread(thread.clone()), wait.deadline(), &irq);
    if may_be_stuck(thread, &irq) {
        check(&mut irq);
    }
    drop(irq);
    let outcome = thread.join(wait);
    me.ipc.announced.end(&IrqGuard::enter());
    outcome
}

/// How the log names a thread.
pub fn name_of(thread: &Thread) -> ThreadName<'_> {
    ThreadName { process: thread.ipc.process_name(), id: thread.id(), name: thread.name() }
}

/// The thread's wait, if the thread is stuck: only a holder, or a deadline still to come, can end the
/// wait.
fn stuck(thread: &Thread) -> Option<Waiting> {
    use WaitKind::{Call, Join, Mutex, Reply, RwLock};
    Some(Waiting::of(thread)).filter(|waiting| {
        matches!(waiting.kind, Call | Reply | Join | Mutex | RwLock)
            && waiting.deadline > time::now()
            && !thread.is_killed()
    })
}

/// Whether `thread` is stuck, its wait has holders, and `test` holds for each of them.
fn all_holders(thread: &Thread, test: impl FnMut(Ref<Thread>) -> bool) -> bool {
    stuck(thread).is_some_and(|waiting| waiting.all_holders(test))
}

/// The calling thread and the threads that it depends on, in breadth-first order.
struct Members {
    threads: [Option<Ref<Thread>>; MAX_MEMBERS],
    count: usize,
}

impl Members {
    fn iter(&self) -> impl DoubleEndedIterator<Item = &Ref<Thread>> {
        self.threads[..self.count].iter().flatten()
    }

    fn contains(&self, thread: &Ref<Thread>) -> bool {
        self.iter().any(|member| Ref::as_ptr(member) == Ref::as_ptr(thread))
    }

    /// Adds the thread unless it is a member already. Returns false if there is no room for it.
    fn add(&mut self, thread: Ref<Thread>) -> bool {
        if !self.contains(&thread) {
            let Some(place) = self.threads.get_mut(self.count) else { return false };
            (*place, self.count) = (Some(thread), self.count + 1);
        }
        true
    }
}

/// Gathers the threads that the caller depends on, and logs them if they are deadlocked.
#[inline(never)]
fn search() {
    let (me, mut members) = (sched::current(), Members { threads: [const { None }; _], count: 0 });
    members.add(me.to_ref());
    for position in 0..MAX_MEMBERS {
        let Some(member) = members.threads[position].clone() else { break };
        if !all_holders(&member, |holder| members.add(holder)) {
            return;
        }
    }
    // Each wait was seen at a different time, so the waits may never have held together. A second pass,
    // in reverse order, rules that out. The caller releases nothing during the check, so a thread that
    // now waits for the caller stays stuck. The same then goes for a thread that now waits for that
    // thread, and so on.
    let (mut is_closed, mut has_more_than_locks) = (false, false);
    for member in members.iter().rev() {
        let Some(waiting) = stuck(member) else { return };
        has_more_than_locks |= !matches!(waiting.kind, WaitKind::Mutex | WaitKind::RwLock);
        let is_member = |holder: Ref<Thread>| {
            is_closed |= holder.id() == me.id();
            members.contains(&holder)
        };
        if !waiting.all_holders(is_member) {
            return;
        }
    }
    // A program may make a timed call to its own endpoint to find out whether another thread serves it
    // yet.
    let is_probe = members.count == 1 && Waiting::of(&me).deadline != Instant::NEVER;
    // If no member waits for the caller, the caller is only held up by a deadlock that was logged
    // earlier.
    if is_closed && has_more_than_locks && !is_probe && is_first_report(&members) {
        report(&members);
    }
}

/// Keeps a cycle from being logged twice: by two of its members, or at each retry of a timed call.
fn is_first_report(members: &Members) -> bool {
    // The hash is a sum, so that it does not depend on which member computes it. Scrambling each id
    // keeps apart the sets whose ids have the same sum. Any odd multiplier and any rotation would do.
    let scatter = |id: u64| id.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29).wrapping_mul(id);
    let signature = members.iter().fold(0u64, |sum, member| sum.wrapping_add(scatter(member.id())));
    let oldest = members.iter().min_by_key(|member| member.id());
    oldest.is_some_and(|oldest| oldest.ipc.announced.reported.swap(signature, SeqCst) != signature)
}

fn report(members: &Members) {
    let names = fmt::from_fn(|f| members.iter().try_for_each(|one| write!(f, " {}", name_of(one))));
    log::info!("deadlock: a cycle of{names}");
    for member in members.iter() {
        let (waiting, mut holder_process) = (Waiting::of(member), "kernel");
        waiting.all_holders(|first| {
            holder_process = first.ipc.process_name();
            false
        });
        let details = &waiting.record();
        log::info!("  {} waits for {}", name_of(member), Awaited { details, holder_process });
    }
}
