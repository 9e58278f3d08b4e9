//! Finds the cycles that run through calls or joins, and logs them. It ends no wait. Cycles of locks
//! alone are left to the futexes, which break them.
//!
//! A call that finds its server waiting leaves that server running, so it closes no cycle, and the
//! fast paths need no check. Every other wait for a thread is [announced](waits), and then
//! checked if that thread waits too. Of those that close a cycle together, the last to announce sees
//! all the others.
//!
//! A call in a queue can be taken by any of the endpoint's servers. So the check gathers every thread
//! that the caller depends on, and gives up at the first that could still go on.

mod waits;

use core::fmt;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Instant;
use pawl_abi::image::MAX_PROCESSES;
use pawl_abi::info::WaitKind;
use pawl_abi::report::{Awaited, ThreadName};

pub use waits::Waiting;
pub(super) use waits::{Announcement, Target, is_client, may_be_stuck};

use crate::mm::Ref;
use crate::sched::{self, Thread};
use crate::sync::{IrqGuard, Wait, WaitError};
use crate::time;

/// The most threads in a deadlock that is found. It bounds what a check costs the caller.
const MAX_MEMBERS: usize = MAX_PROCESSES;

/// Logs the deadlock, if the wait that the calling thread has announced is part of one. The thread can
/// be preempted throughout.
#[cold]
#[inline(never)]
pub(super) fn check(irq: &mut IrqGuard) {
    irq.suspend(|| {
        // Most checks end here, before there is a list to set up.
        if all_holders(&sched::current(), |holder| stuck(&holder).is_some()) {
            search();
        }
    });
}

/// [`Thread::join`] for a process, which may so close a cycle.
pub fn join(thread: &Ref<Thread>, wait: Wait) -> Result<(), WaitError> {
    let (me, mut irq) = (sched::current(), IrqGuard::enter());
    // SAFETY: the reference lasts beyond the end below.
    unsafe { me.ipc.announced.begin(Target::Thread(Ref::as_ptr(thread)), wait.deadline(), &irq) };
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

/// The thread's wait, if only another thread or a deadline yet to come can end it.
fn stuck(thread: &Thread) -> Option<Waiting> {
    use WaitKind::{Call, Join, Mutex, Reply, RwLock};
    Some(Waiting::of(thread)).filter(|waiting| {
        matches!(waiting.kind, Call | Reply | Join | Mutex | RwLock)
            && waiting.deadline > time::now()
            && !thread.is_killed()
    })
}

fn all_holders(thread: &Thread, accept: impl FnMut(Ref<Thread>) -> bool) -> bool {
    stuck(thread).is_some_and(|waiting| waiting.all_holders(accept))
}

/// The calling thread, and those that it depends on, nearest first.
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

    /// Returns whether the thread is a member now.
    fn add(&mut self, thread: Ref<Thread>) -> bool {
        if !self.contains(&thread) {
            let Some(place) = self.threads.get_mut(self.count) else { return false };
            (*place, self.count) = (Some(thread), self.count + 1);
        }
        true
    }
}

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
    // Each link was seen at another time, so they may never have held together. But the caller lets go
    // of nothing meanwhile. A thread that now waits for it is stuck for good, and so, going backwards,
    // is each thread that now waits for one of those.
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
    // A timed call to an endpoint that nobody else serves yet is a way to ask whether anybody does.
    let is_probe = members.count == 1 && Waiting::of(&me).deadline != Instant::NEVER;
    // If it is not closed, the caller only waits behind a deadlock that has been logged.
    if is_closed && has_more_than_locks && !is_probe && is_news(&members) {
        report(&members);
    }
}

/// Keeps a cycle from being logged by two of its members, or at each retry of a timed call.
fn is_news(members: &Members) -> bool {
    // Any odd multiplier and rotation will do: they only keep sets with equal sums apart.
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
