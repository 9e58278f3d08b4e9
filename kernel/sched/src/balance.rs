//! Waking threads, changing their priority or affinity, and the pushes that restore the [scheduling
//! rule](crate) afterwards.

use core::ptr::NonNull;

use pawl_abi::{CpuId, CpuSet, Priority};
use pawl_sync::{IS_SMP, cpu_slot};

use crate::entity::{State, Thread};
use crate::queue::End;
use crate::run_queue::Locked;
use crate::{Activity, Entity, Machine, Scheduler};

impl<Lock> Scheduler<Lock> {
    /// Makes a blocked thread runnable. If the thread has not blocked yet, its next call to
    /// [`block`](Self::block) returns without blocking.
    ///
    /// # Safety
    /// The entity must stay in place until it has blocked again, and be woken once for each time
    /// that it blocks.
    #[inline(always)]
    pub unsafe fn wake(&self, machine: impl Machine<Lock = Lock>, entity: NonNull<Entity>) {
        let (thread, cpu) = (Thread(entity), machine.cpu());
        // Usually there is no CPU to choose, because both the thread and this CPU's heir are pinned
        // here.
        let here = self.lock(machine, cpu);
        if thread.state.is_blocked_at_home(cpu)
            && !(thread.movable.get() || here.heir.get().movable.get())
        {
            here.admit_with(thread, || machine.reschedule_here());
            return here.unlock();
        }
        here.unlock();
        self.wake_anywhere(machine, thread);
    }

    #[inline(never)]
    fn wake_anywhere(&self, machine: impl Machine<Lock = Lock>, thread: Thread) {
        let home = self.lock_home(machine, thread);
        if thread.state.is(State::Blocked) {
            home.place(thread);
        } else {
            thread.woken_early.set(true);
        }
    }

    /// Records a thread's base priority, which is its priority without boosts. The priority at
    /// which the thread runs changes only with the [`set_priority`](Self::set_priority) that
    /// follows.
    pub fn set_base(&self, machine: impl Machine<Lock = Lock>, entity: &Entity, base: Priority) {
        let thread = Thread(entity.into());
        let home = self.lock_home(machine, thread);
        if base != thread.base.get() {
            home.remove_bookmark(thread);
            thread.base.set(base);
            if thread.state.is(State::Runnable) && thread != home.heir.get() {
                home.bookmark_at_back(thread);
            }
        }
    }

    /// Changes a thread's priority. An heir goes to the front of the threads of its new priority,
    /// and a waiting thread to the back. A thread whose boost ends returns to the position that it
    /// had before the boost.
    pub fn set_priority(
        &self,
        machine: impl Machine<Lock = Lock>,
        entity: &Entity,
        priority: Priority,
    ) {
        let thread = Thread(entity.into());
        let home = self.lock_home(machine, thread);
        if !thread.state.is(State::Runnable) {
            return thread.priority.set(priority);
        }
        if thread == home.current.get() {
            machine.running_priority_changed(home.cpu);
        }
        if thread != home.heir.get()
            || priority < home.waiting.highest()
            || thread.has_bookmark.get()
        {
            return home.change(thread, priority, thread.affinity.get());
        }
        let falls = priority < thread.priority.replace(priority);
        home.set_heir(thread);
        let cpu = home.cpu;
        drop(home);
        if falls {
            self.pull(machine, cpu);
        }
    }

    /// Changes the CPUs that a thread may use. The set must not be empty, and all its CPUs must
    /// have started.
    pub fn set_affinity(
        &self,
        machine: impl Machine<Lock = Lock>,
        entity: &Entity,
        affinity: CpuSet,
    ) {
        assert!(!affinity.is_empty(), "a thread needs a CPU");
        let thread = Thread(entity.into());
        let home = self.lock_home(machine, thread);
        if !thread.state.is(State::Runnable) {
            thread.set_affinity(affinity);
        } else if affinity != thread.affinity.get() {
            home.change(thread, thread.priority.get(), affinity);
        }
    }

    /// What a thread is doing, and the CPUs that it may use.
    pub fn inspect(
        &self,
        machine: impl Machine<Lock = Lock>,
        entity: &Entity,
    ) -> (Activity, CpuSet) {
        let thread = Thread(entity.into());
        let home = self.lock_home(machine, thread);
        let activity = match thread.state.get() {
            State::Blocked => Activity::Blocked,
            _ if home.current.get() == thread => Activity::Running,
            _ => Activity::Ready,
        };
        (activity, thread.affinity.get())
    }

    /// The priority of the thread that `cpu` runs, or is about to.
    #[inline]
    pub fn level(&self, cpu: CpuId) -> Priority {
        self.queues[cpu_slot(cpu)].level()
    }

    /// The CPU in `cpus` that has the lowest level, and that level. A tie goes to `favourite`.
    #[inline]
    pub fn lowest(&self, cpus: CpuSet, favourite: CpuId) -> Option<(CpuId, Priority)> {
        let mut best = cpus.contains(favourite).then(|| (favourite, self.level(favourite)));
        for cpu in cpus.without(favourite).iter() {
            if best.is_some_and(|(_, lowest)| lowest == Priority::IDLE) {
                break;
            }
            let level = self.level(cpu);
            if best.is_none_or(|(_, lowest)| level < lowest) {
                best = Some((cpu, level));
            }
        }
        best
    }
}

impl<M: Machine> Locked<'_, M> {
    /// Puts a thread on the best run queue for it. The thread must be in no queue, and this CPU
    /// must be its home.
    #[inline(always)]
    pub fn place(self, thread: Thread) {
        if !IS_SMP || thread.affinity.get() == CpuSet::only(self.cpu) {
            let loser = self.admit(thread);
            self.push(loser);
        } else {
            self.place_anywhere(thread);
        }
    }

    #[inline(never)]
    pub fn place_anywhere(self, thread: Thread) {
        let destination = self.destination(thread);
        self.send(thread, destination);
    }

    #[inline(never)]
    fn destination(&self, thread: Thread) -> CpuId {
        let affinity = thread.affinity.get();
        let (lowest, level) =
            self.scheduler.lowest(affinity, self.cpu).expect("a thread has a CPU");
        // If no CPU would run the thread now, keep it here, where its data is cached.
        if level >= thread.priority.get() && affinity.contains(self.cpu) {
            self.cpu
        } else {
            lowest
        }
    }

    /// The other CPU, if any, that should take a thread that has just begun to wait here.
    #[inline(always)]
    fn push_target(&self, thread: Thread) -> Option<CpuId> {
        // The running thread is still using its stack, so `finish_switch` pushes it later.
        if !thread.movable.get() || thread == self.current.get() {
            return None;
        }
        Some(self.destination(thread)).filter(|&cpu| cpu != self.cpu)
    }

    /// Moves a thread that has just begun to wait here, if another CPU would run it.
    #[inline(always)]
    pub fn push(self, thread: Thread) {
        if let Some(cpu) = self.push_target(thread) {
            self.dequeue(thread);
            self.send(thread, cpu);
        }
    }

    /// Moves a thread that is in no queue to `cpu`. Either it or that CPU's heir then has to wait,
    /// and is pushed on in the same way. Only one run queue is locked at a time.
    #[inline(never)]
    pub fn send(mut self, mut thread: Thread, mut cpu: CpuId) {
        loop {
            while cpu != self.cpu {
                self.remove_bookmark(thread);
                thread.state.set(State::Moving);
                thread.move_to(cpu);
                let (scheduler, machine) = (self.scheduler, self.machine);
                drop(self);
                self = scheduler.lock(machine, cpu);
                if !thread.affinity.get().contains(cpu) {
                    cpu = self.destination(thread);
                }
            }
            thread = self.admit(thread);
            let Some(target) = self.push_target(thread) else { return };
            self.dequeue(thread);
            cpu = target;
        }
    }

    /// Gives a runnable thread a new priority and affinity, requeues it, and restores the
    /// scheduling rule.
    #[inline(never)]
    fn change(self, thread: Thread, priority: Priority, affinity: CpuSet) {
        let (scheduler, machine, cpu) = (self.scheduler, self.machine, self.cpu);
        let (heir, base, former) = (self.heir.get(), thread.base.get(), thread.priority.get());
        if thread != heir {
            if former == base && priority > base {
                self.bookmark_in_place(thread);
            }
            self.dequeue(thread);
        }
        thread.priority.set(priority);
        thread.set_affinity(affinity);
        let may_stay = !IS_SMP || affinity.contains(cpu);
        if priority < base || !may_stay {
            self.remove_bookmark(thread);
        }
        if may_stay {
            if priority == base && former > base {
                self.enqueue_at_bookmark(thread);
            } else {
                self.enqueue(thread, if thread == heir { End::Front } else { End::Back });
            }
        }
        let mut loser = thread;
        if thread == heir || self.waiting.highest() > heir.priority.get() {
            self.promote_first();
            machine.request_reschedule(cpu);
            if thread != heir {
                self.enqueue(heir, End::Front);
                loser = heir;
            }
        }
        if !may_stay && thread == self.current.get() {
            thread.state.set(State::Evicted);
            drop(self);
        } else if !may_stay {
            self.place_anywhere(thread);
        } else if loser != self.heir.get() {
            self.push(loser);
        } else {
            drop(self);
        }
        if thread == heir {
            scheduler.pull(machine, cpu);
        }
    }
}
