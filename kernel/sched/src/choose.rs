//! The decisions that change a CPU's running thread: preempting, yielding, blocking and handing
//! off.
//!
//! The CPU's run queue stays locked from the decision until the next thread calls
//! [`Scheduler::finish_switch`]. Another CPU that takes the lock therefore never sees a switch half
//! done. If it finds a thread blocked, or waiting and not `current`, the thread's registers are
//! saved and its stack is free, so the thread can be run elsewhere.

use core::ptr::NonNull;

use pawl_abi::Priority;

use crate::entity::{State, Thread};
use crate::queue::End;
use crate::run_queue::Locked;
use crate::{Entity, Machine, Scheduler};

/// A decision to switch threads, which the kernel must carry out. The next thread must then call
/// [`Scheduler::finish_switch`].
#[must_use = "the queue stays locked until the switch is finished"]
pub struct Switch {
    /// The thread to run.
    pub next: NonNull<Entity>,
}

/// A direct switch that is being prepared: the running thread is to block, and a blocked thread is
/// to run in its place. It holds the run queue's lock. Dropping it changes nothing else.
pub struct HandOff<'a, M: Machine> {
    here: Locked<'a, M>,
    current: Thread,
    next: Thread,
}

impl<'a, M: Machine> HandOff<'a, M> {
    fn new(here: Locked<'a, M>, current: Thread, next: Thread) -> Option<Self> {
        let is_possible = next.state.is_blocked_at_home(here.cpu) && current == here.heir.get();
        is_possible.then_some(Self { here, current, next })
    }

    /// The priority of the next thread.
    pub fn next_priority(&self) -> Priority {
        self.next.priority.get()
    }

    /// Sets the priority that a thread will have after the switch: the next thread if `is_next`,
    /// and otherwise the running one.
    pub fn set_priority(&self, is_next: bool, priority: Priority) {
        if is_next { self.next } else { self.current }.priority.set(priority);
    }

    /// Whether the next thread, at `priority`, would outrank every thread that waits on this CPU.
    pub fn is_straight_at(&self, priority: Priority) -> bool {
        priority > self.here.waiting.highest()
    }

    /// Blocks the running thread and runs the next.
    ///
    /// # Safety
    /// As for [`Scheduler::wake`] of the next thread.
    #[inline(always)]
    pub unsafe fn commit(self) -> Switch {
        let Self { here, current, next } = self;
        let priority = next.priority.get();
        here.bookmark_at_back(next);
        here.set_heir_at(next, priority);
        current.state.block_at_home(here.cpu);
        next.state.set(State::Runnable);
        here.remove_bookmark(current);
        here.switch_to(next)
    }
}

impl<M: Machine> Locked<'_, M> {
    #[inline(always)]
    fn switch_to(self, next: Thread) -> Switch {
        self.current.set(next);
        core::mem::forget(self);
        Switch { next: next.0 }
    }

    #[inline(always)]
    fn switch_to_heir(self) -> Option<Switch> {
        let (current, heir) = (self.current.get(), self.heir.get());
        if current == heir {
            return None;
        }
        self.displaced.set(Some(current));
        Some(self.switch_to(heir))
    }
}

impl<Lock> Scheduler<Lock> {
    /// Starts the calling CPU, which is running `idle`.
    ///
    /// # Safety
    /// This must be the CPU's first call. `idle` must have priority 0, be pinned to the CPU, and
    /// never block.
    pub unsafe fn start(&self, machine: impl Machine<Lock = Lock>, idle: NonNull<Entity>) {
        let (here, idle) = (self.lock(machine, machine.cpu()), Thread(idle));
        idle.state.set(State::Runnable);
        here.current.set(idle);
        here.set_heir(idle);
    }

    /// Switches to the heir, unless the heir is running already.
    pub fn reschedule(&self, machine: impl Machine<Lock = Lock>) -> Option<Switch> {
        self.lock(machine, machine.cpu()).switch_to_heir()
    }

    /// Yields: puts the running thread behind the other threads of its present priority. If the
    /// thread is boosted and `at_base_too` is set, it also loses its place among the threads of its
    /// base priority.
    #[inline(always)]
    pub fn rotate(&self, machine: impl Machine<Lock = Lock>, at_base_too: bool) -> Option<Switch> {
        let here = self.lock(machine, machine.cpu());
        let current = here.current.get();
        if current.state.is(State::Runnable) {
            if at_base_too && current.priority.get() > current.base.get() {
                here.remove_bookmark(current);
                here.bookmark_at_back(current);
            }
            if here.waiting.highest() >= current.priority.get() {
                here.detach(current);
                here.enqueue(current, End::Back);
            }
        }
        here.switch_to_heir()
    }

    /// Blocks the running thread, unless it has been woken already.
    #[inline(always)]
    pub fn block(&self, machine: impl Machine<Lock = Lock>) -> Option<Switch> {
        let here = self.lock(machine, machine.cpu());
        let current = here.current.get();
        if current.woken_early.replace(false) {
            return None;
        }
        if !current.state.is(State::Runnable) {
            current.state.set(State::Blocked);
        } else {
            current.state.block_at_home(here.cpu);
            here.remove_bookmark(current);
            here.detach(current);
        }
        let heir = here.heir.get();
        Some(here.switch_to(heir))
    }

    /// Blocks the running thread and runs `next` in its place, without queueing either.
    ///
    /// This is a shortcut for [`block`](Self::block) and [`wake`](Self::wake). It returns `None`
    /// and does nothing unless this CPU is the home of `next`, and those two calls would have run
    /// `next` here.
    ///
    /// # Safety
    /// As for `wake`, if it returns a switch. Otherwise `next` is still to be woken.
    #[inline(always)]
    pub unsafe fn hand_off(
        &self,
        machine: impl Machine<Lock = Lock>,
        next: NonNull<Entity>,
    ) -> Option<Switch> {
        let here = self.lock(machine, machine.cpu());
        let (current, next) = (here.current.get(), Thread(next));
        let hand_off = HandOff::new(here, current, next).filter(|_| !current.woken_early.get())?;
        // SAFETY: the caller's promise.
        hand_off.is_straight_at(next.priority.get()).then(|| unsafe { hand_off.commit() })
    }

    /// Begins a [`hand_off`](Self::hand_off) with the checks that do not depend on priorities. The
    /// result holds this CPU's lock, so no other CPU can change the priority of a thread whose home
    /// this is.
    ///
    /// # Safety
    /// `current` must be the running thread, and nothing may be able to wake it yet.
    #[inline(always)]
    pub unsafe fn begin_hand_off<M: Machine<Lock = Lock>>(
        &self,
        machine: M,
        current: NonNull<Entity>,
        next: NonNull<Entity>,
    ) -> Option<HandOff<'_, M>> {
        HandOff::new(self.lock(machine, machine.cpu()), Thread(current), Thread(next))
    }

    /// Prepares for a hand-off by making the calling CPU the home of a blocked thread, if the
    /// thread may use this CPU. Returns whether the thread's home changed.
    ///
    /// # Safety
    /// The caller must be the one to wake the thread.
    pub unsafe fn adopt(&self, machine: impl Machine<Lock = Lock>, entity: &Entity) -> bool {
        let (cpu, thread) = (machine.cpu(), Thread(entity.into()));
        if thread.cpu() == cpu {
            return false;
        }
        let _home = self.lock_home(machine, thread);
        let may_come = thread.state.is(State::Blocked) && thread.affinity.get().contains(cpu);
        if may_come {
            thread.state.block_at_home(cpu);
            thread.move_to(cpu);
        }
        may_come
    }

    /// Unlocks the run queue after a switch, and restores the scheduling rule. If the previous
    /// thread is still runnable it may be pushed, and if it blocked this CPU may pull.
    ///
    /// # Safety
    /// The CPU must have just carried out a [`Switch`].
    #[inline(always)]
    pub unsafe fn finish_switch(&self, machine: impl Machine<Lock = Lock>) {
        // SAFETY: a switch leaves the queue locked.
        let here = unsafe { self.assume_locked(machine, machine.cpu()) };
        match here.displaced.get() {
            None => {
                let cpu = here.cpu;
                here.unlock();
                self.pull(machine, cpu);
            }
            Some(thread) if !thread.movable.get() && !thread.state.is(State::Evicted) => {
                here.displaced.set(None);
                here.unlock();
            }
            Some(thread) => {
                core::mem::forget(here);
                // SAFETY: the queue is still locked.
                unsafe { self.migrate_displaced(machine, thread) };
            }
        }
    }

    /// Moves the thread that was just switched out to another CPU, if it must leave or would run
    /// there. Unlocks the run queue.
    ///
    /// # Safety
    /// As for `finish_switch`.
    #[inline(never)]
    unsafe fn migrate_displaced(&self, machine: impl Machine<Lock = Lock>, thread: Thread) {
        // SAFETY: the caller's promise.
        let here = unsafe { self.assume_locked(machine, machine.cpu()) };
        here.displaced.set(None);
        if thread.state.is(State::Evicted) {
            here.place_anywhere(thread)
        } else {
            here.push(thread)
        }
    }
}
