//! Several threads that inherit from one wait queue.
//!
//! A wait queue boosts one owner. But a call that waits at an endpoint will be taken by whichever server
//! gets there first, and nobody knows which that is. So all the servers must inherit, and they form a
//! group. The wait queue's owner is the group's *proxy*, a task without a thread. When the proxy's priority
//! changes, deferred work lends the new priority to the members, one member in each step.
//!
//! Members that run at the group's priority are all equal. One that never blocks would keep the CPU from
//! the member that is needed, so they take turns, in slices.

use core::cell::Cell;
use core::mem::offset_of;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::SeqCst;

use intrusive_collections::{Bound, KeyAdapter, RBTree, RBTreeLink, UnsafeRef, intrusive_adapter};
use pawl_abi::{Error, Priority};
use pawl_sync::atomic::{AtomicU8, AtomicU32};
use pawl_sync::wait::Loan;

use super::timer::Pinned;
use super::{Hooks, Thread, Timer, current};
use crate::mm::{Account, Ref};
use crate::preempt;
use crate::sync::{IrqGuard, SpinLock, Task};

/// Which of a thread's memberships is meant. It is in at most one group in each role.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Role(usize);

impl Role {
    /// As one of its own process's threads.
    pub const SIBLING: Self = Self(0);
    /// As the thread that starts and stops another process.
    pub const KEEPER: Self = Self(1);
    /// As a server, of each of the endpoints on which it has received last.
    pub const SERVER: [Self; 4] = [Self(2), Self(3), Self(4), Self(5)];
    pub(super) const COUNT: usize = 2 + Self::SERVER.len();
}

/// A thread's place in a group, whose lock guards the cells.
pub(super) struct Member {
    link: RBTreeLink,
    thread: Cell<*const Thread>,
    role: Cell<Role>,
    loan: Loan,
    is_exempt: Cell<bool>,
    /// The priority of `loan`, for those who do not hold the lock.
    lent: AtomicU8,
    /// See [`Thread::tag`].
    tag: AtomicU32,
}

impl Member {
    pub const fn new() -> Self {
        Self {
            link: RBTreeLink::new(),
            thread: Cell::new(ptr::null()),
            role: Cell::new(Role::SIBLING),
            loan: Loan::new(),
            is_exempt: Cell::new(false),
            lent: AtomicU8::new(0),
            tag: AtomicU32::new(0),
        }
    }

    /// The caller holds the lock of the group that it is in.
    fn thread(&self) -> &Thread {
        // SAFETY: a thread leaves its groups before it ends.
        unsafe { &*self.thread.get() }
    }

    /// The caller holds the lock of the group that it is in.
    fn lend(&self, priority: Priority) {
        let priority = if self.is_exempt.get() { Priority::IDLE } else { priority };
        if priority == self.loan.priority() {
            return;
        }
        let (thread, mut irq) = (self.thread(), IrqGuard::enter());
        // SAFETY: the loan ends before the thread leaves the group.
        unsafe { self.loan.set(thread.task(), priority, &mut irq) };
        self.lent.store(priority.get(), SeqCst);
        thread.review_slices(&irq);
    }
}

impl Thread {
    /// The highest priority that a group lends it, if that is above its own.
    fn boost(&self) -> Option<Priority> {
        let lent = self.memberships.iter().map(|member| member.lent.load(SeqCst)).max()?;
        (lent != 0 && lent > self.task().base_priority().get()).then(|| Priority::new(lent))
    }

    pub(super) fn runs_on_a_groups_priority(&self) -> bool {
        self.boost() == Some(self.priority())
    }

    /// Turns the slicing of the thread's time on while a group boosts it, and off otherwise. It is called
    /// after each change in a loan or in the thread's own priority. Two calls may race, so each looks
    /// again after it has written the flag.
    pub(super) fn review_slices(&self, irq: &IrqGuard) {
        loop {
            match (self.hooks.load(SeqCst) & Hooks::SLICES != 0, self.boost().is_some()) {
                (false, true) => {
                    self.hooks.fetch_or(Hooks::SLICES, SeqCst);
                    // It may run already, and so have passed the switch that starts its meter.
                    preempt::request_reschedule(self.entity.cpu(), irq);
                }
                (true, false) => _ = self.hooks.fetch_and(!Hooks::SLICES, SeqCst),
                _ => return,
            }
        }
    }

    /// A number that the group's user keeps with the thread's membership in `role`.
    pub(crate) fn tag(&self, role: Role) -> &AtomicU32 {
        &self.memberships[role.0].tag
    }
}

/// Makes the calling thread the keeper of `group`, or of none, in place of any that it was before.
pub fn become_keeper(group: Option<&'static Group>) {
    let thread = current();
    thread.kept.replace(group).inspect(|former| former.remove(&thread, Role::KEEPER));
    // SAFETY: it has just left any other group, and `exit` calls this again.
    group.inspect(|group| unsafe { group.add(&thread, Role::KEEPER) });
}

/// Runs `work` at no less than `priority`.
pub fn at_least_at<R>(priority: Priority, work: impl FnOnce() -> R) -> R {
    let (thread, loan) = (current(), Loan::new());
    // SAFETY: the loan ends below.
    let lend = |priority| unsafe { loan.set(thread.task(), priority, &mut IrqGuard::enter()) };
    lend(priority);
    let result = work();
    lend(Priority::IDLE);
    result
}

intrusive_adapter!(ById = UnsafeRef<Member>: Member { link => RBTreeLink });

impl KeyAdapter<'_> for ById {
    type Key = u64;
    /// A thread can be in one group in two roles.
    fn get_key(&self, member: &Member) -> u64 {
        member.thread().id() * Role::COUNT as u64 + member.role.get().0 as u64
    }
}

struct Members {
    by_id: RBTree<ById>,
    count: usize,
    /// The members from this one on may not have the proxy's priority yet.
    next: Option<NonNull<Member>>,
    /// The priority of the work of reaching them. It is the highest that any member has or is to get.
    urgency: Priority,
    /// The priority of the proxy when it last changed.
    priority: Priority,
}

// SAFETY: the group's lock guards the members' cells.
unsafe impl Send for Members {}

/// A group of threads.
pub struct Group {
    proxy: Task,
    members: SpinLock<Members>,
    /// Started under the lock. While it is pending or runs, it holds a reference to the group.
    spreading: Timer,
}

impl Group {
    /// A group without members.
    pub fn new(account: &'static Account) -> Result<Ref<Self>, Error> {
        let (by_id, idle) = (RBTree::new(ById::NEW), Priority::IDLE);
        let members = Members { by_id, count: 0, next: None, urgency: idle, priority: idle };
        Ref::new_with(account, || Self {
            proxy: Task::proxy(|proxy, irq| {
                // SAFETY: the proxy is a field of a group.
                unsafe { Ref::<Self>::around(proxy, offset_of!(Self, proxy)) }.begin_spreading(irq)
            }),
            members: SpinLock::new(members).named("group"),
            spreading: Timer::new(|timer, _, irq| {
                // SAFETY: the timer is a field of a group, and this takes over its reference.
                let group = unsafe {
                    Ref::from_raw(Ref::<Self>::around(timer, offset_of!(Self, spreading)).into())
                };
                Self::spread(&group, irq);
            }),
        })
    }

    /// The task through which all members inherit.
    pub fn proxy(&self) -> NonNull<Task> {
        (&self.proxy).into()
    }

    /// The task to make the wait queue's owner, if the group has members. For a single member that is the
    /// member's own task, which saves going through the proxy. The answer holds until the next [`add`](Self::add) or [`remove`](Self::remove).
    pub fn inheritor(&self) -> Option<NonNull<Task>> {
        let members = self.members.lock_irq();
        match members.count {
            0 | 1 => members.by_id.front().get().map(|member| member.thread().task().into()),
            _ => Some(self.proxy()),
        }
    }

    /// Adds `thread`, unless it is a member in this role.
    ///
    /// # Safety
    /// The thread must be in no other group in this role. It must be removed before it ends, and
    /// before the group is dropped.
    pub unsafe fn add(&self, thread: &Thread, role: Role) {
        let (member, mut members) = (&thread.memberships[role.0], self.members.lock_irq());
        if !member.link.is_linked() {
            member.thread.set(thread);
            member.role.set(role);
            // SAFETY: the caller's promise.
            members.by_id.insert(unsafe { UnsafeRef::from_raw(member) });
            members.count += 1;
            member.lend(members.priority);
        }
    }

    /// Removes `thread`, if it is a member of this group in this role.
    pub fn remove(&self, thread: &Thread, role: Role) {
        let key = thread.id() * Role::COUNT as u64 + role.0 as u64;
        let mut members = self.members.lock_irq();
        let mut cursor = members.by_id.find_mut(&key);
        if let Some(member) = cursor.remove() {
            let successor = cursor.get().map(NonNull::from);
            if members.next == Some(NonNull::from(&*member)) {
                members.next = successor;
            }
            members.count -= 1;
            member.lend(Priority::IDLE);
        }
    }

    /// Keeps the calling thread from inheriting as a sibling, or lets it again, if it is one. A member
    /// that waits in the group's own queue would otherwise keep up the priority that it has from there.
    pub fn exempt(&self, is_exempt: bool) {
        let thread = current();
        if !thread.siblings.get().is_some_and(|group| ptr::eq(group, self)) {
            return;
        }
        let members = self.members.lock_irq();
        let member = &thread.memberships[Role::SIBLING.0];
        member.is_exempt.set(is_exempt);
        member.lend(members.priority);
    }

    /// The members, in order of age. Each step looks afresh, so they may come and go meanwhile.
    pub fn members(&self) -> impl Iterator<Item = (Ref<Thread>, Role)> {
        let mut next = 0;
        core::iter::from_fn(move || {
            let members = self.members.lock_irq();
            let member = members.by_id.lower_bound(Bound::Included(&next)).get()?;
            next = ById::NEW.get_key(member) + 1;
            Some((member.thread().to_ref(), member.role.get()))
        })
    }

    fn begin_spreading(&self, irq: &IrqGuard) {
        let (priority, mut members) = (self.proxy.priority(), self.members.lock_in(irq));
        members.urgency = members.urgency.max(members.priority).max(priority);
        (members.priority, members.next) =
            (priority, members.by_id.front().get().map(NonNull::from));
        self.go_on(members.urgency, irq);
    }

    /// The caller holds the lock.
    fn go_on(&self, urgency: Priority, irq: &IrqGuard) {
        // SAFETY: the group lies in a `Ref`, of which the timer gets one unless it has one.
        unsafe {
            let reference = Ref::<Self>::clone_from_raw(self.into());
            if !Pinned::new(&self.spreading).defer(urgency, irq) {
                core::mem::forget(reference);
            }
        }
    }

    fn spread(&self, irq: &IrqGuard) {
        let mut members = self.members.lock_in(irq);
        if let Some(member) = members.next {
            // SAFETY: `remove` keeps `next` in the tree.
            let cursor = unsafe { members.by_id.cursor_from_ptr(member.as_ptr()) };
            cursor.get().inspect(|member| member.lend(members.priority));
            members.next = cursor.peek_next().get().map(NonNull::from);
        }
        match members.next {
            Some(_) => self.go_on(members.urgency.max(self.spreading.priority()), irq),
            None => members.urgency = Priority::IDLE,
        }
    }
}
