//! Waking and changing threads, and the pushing and pulling that follow.

use core::ptr::NonNull;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::{CpuId, CpuSet, Priority};

use crate::entity::{State, Thread};
use crate::queue::End;
use crate::run_queue::Locked;
use crate::{Activity, Entity, Machine, Scheduler};

impl<Lock> Scheduler<Lock> {
    /// Makes a blocked thread runnable. If it has yet to block, its next attempt to will fail.
    ///
    /// # Safety
    /// The entity must stay in place until it has blocked again, and be woken once for each time
    /// that it blocks.
    #[inline(always)]
    pub unsafe fn wake(&self, machine: impl Machine<Lock = Lock>, entity: NonNull<Entity>) {
        let thread = Thread(entity);
        let home = self.lock_home(machine, thread);
        if thread.state.get() == State::Blocked {
            home.place(thread);
        } else {
            thread.woken_early.set(true);
        }
    }

    /// Changes a thread's priority. One that was to run goes before its new equals, and one that
    /// waited goes after them.
    pub fn set_priority(
        &self,
        machine: impl Machine<Lock = Lock>,
        entity: &Entity,
        priority: Priority,
    ) {
        let thread = Thread(entity.into());
        let home = self.lock_home(machine, thread);
        if thread.state.get() != State::Runnable {
            return thread.priority.set(priority);
        }
        if thread == home.current.get() {
            machine.running_priority_changed(home.cpu);
        }
        if thread != home.heir.get() || priority < home.waiting.highest() {
            return home.change(thread, &|| thread.priority.set(priority));
        }
        let falls = priority < thread.priority.replace(priority);
        home.set_heir(thread);
        let cpu = home.cpu;
        drop(home);
        if falls {
            self.pull(machine, cpu);
        }
    }

    /// Changes the CPUs that a thread may use. They must have started, and be at least one.
    pub fn set_affinity(
        &self,
        machine: impl Machine<Lock = Lock>,
        entity: &Entity,
        affinity: CpuSet,
    ) {
        assert!(!affinity.is_empty(), "a thread needs a CPU");
        let thread = Thread(entity.into());
        let home = self.lock_home(machine, thread);
        let apply = || {
            thread.affinity.set(affinity);
            thread.movable.set(affinity.has_several());
        };
        if thread.state.get() == State::Runnable { home.change(thread, &apply) } else { apply() }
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
        self.queues[cpu.index()].level()
    }

    /// The lowest of `cpus`, and its level. Among equals it prefers `favourite`.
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

    /// Gives `cpu`, whose level has fallen, the highest thread that waits for it elsewhere.
    #[inline(always)]
    pub(crate) fn pull(&self, machine: impl Machine<Lock = Lock>, cpu: CpuId) {
        let overloaded = CpuSet::from_bits(self.overloaded.load(SeqCst));
        if !overloaded.is_empty() {
            self.pull_from(machine, overloaded.without(cpu), cpu);
        }
    }

    #[cold]
    #[inline(never)]
    fn pull_from(&self, machine: impl Machine<Lock = Lock>, sources: CpuSet, cpu: CpuId) {
        for source in sources.iter() {
            // Again after each success: the thread may have changed on its way, and left `cpu` low.
            while self.queues[source.index()].offer() > self.level(cpu) {
                let source = self.lock(machine, source);
                let can_come = |thread: Thread| {
                    thread.affinity.get().contains(cpu) && thread != source.current.get()
                };
                if !source.reach.get().contains(cpu) {
                    break;
                }
                let Some(thread) = source.movable.find_above(self.level(cpu), can_come) else {
                    break;
                };
                source.dequeue(thread);
                source.send(thread, cpu);
            }
        }
    }
}

impl<M: Machine> Locked<'_, M> {
    /// Finds a queue for a thread whose home this is, and that is in none.
    #[inline(always)]
    pub fn place(self, thread: Thread) {
        if thread.affinity.get() == CpuSet::only(self.cpu) {
            let loser = self.admit(thread, End::Back);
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
        // If it has to wait anyway, it does so where its data is cached.
        if level >= thread.priority.get() && affinity.contains(self.cpu) {
            self.cpu
        } else {
            lowest
        }
    }

    /// The CPU that would run a thread that has just begun to wait here, if there is one.
    #[inline(always)]
    fn refuge(&self, thread: Thread) -> Option<CpuId> {
        // The current thread is still on its stack. It is pushed after the switch.
        if !thread.movable.get() || thread == self.current.get() {
            return None;
        }
        Some(self.destination(thread)).filter(|&cpu| cpu != self.cpu)
    }

    /// Moves a thread that has just begun to wait here, if another CPU would run it.
    #[inline(always)]
    pub fn push(self, thread: Thread) {
        if let Some(cpu) = self.refuge(thread) {
            self.dequeue(thread);
            self.send(thread, cpu);
        }
    }

    /// Brings a thread that is in no queue to `cpu`, and pushes on whichever thread loses there.
    #[inline(never)]
    fn send(mut self, mut thread: Thread, mut cpu: CpuId) {
        loop {
            while cpu != self.cpu {
                thread.state.set(State::Moving);
                thread.move_to(cpu);
                let (scheduler, machine) = (self.scheduler, self.machine);
                drop(self);
                self = scheduler.lock(machine, cpu);
                if !thread.affinity.get().contains(cpu) {
                    cpu = self.destination(thread);
                }
            }
            thread = self.admit(thread, End::Back);
            let Some(refuge) = self.refuge(thread) else { return };
            self.dequeue(thread);
            cpu = refuge;
        }
    }

    /// Takes a runnable thread out, applies a change to it, and puts it where it now belongs.
    #[inline(never)]
    fn change(self, thread: Thread, apply: &dyn Fn()) {
        let (scheduler, machine, cpu) = (self.scheduler, self.machine, self.cpu);
        let was_heir = self.detach(thread);
        if was_heir {
            machine.request_reschedule(cpu);
        }
        apply();
        if thread.affinity.get().contains(cpu) {
            let loser = self.admit(thread, if was_heir { End::Front } else { End::Back });
            self.push(loser);
        } else if thread == self.current.get() {
            thread.state.set(State::Evicted);
            drop(self);
        } else {
            self.place_anywhere(thread);
        }
        if was_heir {
            scheduler.pull(machine, cpu);
        }
    }
}
