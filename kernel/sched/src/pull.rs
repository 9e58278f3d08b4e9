//! Pulling: a CPU whose level has fallen fetches the highest thread that waits elsewhere and may
//! use it.
//!
//! Usually the first thread that another CPU offers will do. With mixed affinities, though, any
//! number of offered threads may be barred from the pulling CPU, and the search runs with
//! interrupts off. So a search examines only a few threads in each run queue. It then leaves a
//! cursor in that queue, and continues later as deferred work, at the priority of the thread under
//! the cursor.
//!
//! A cursor always points to a thread that is still offered: when that thread leaves, the cursor
//! advances. A thread that is queued ahead of the cursor in the meantime is not missed, because the
//! CPU that queues it sees the fallen level and pushes it.

use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::{CpuId, CpuSet, Priority};
use pawl_sync::{IS_SMP, cpu_slot};

use crate::entity::Thread;
use crate::run_queue::Locked;
use crate::{Machine, Scheduler};

/// The number of threads that a search skips in one run queue before it defers the rest.
const STEPS: usize = 8;

impl<Lock> Scheduler<Lock> {
    /// Asks for a call to [`Machine::level_fell`] whenever the level of `cpu` falls below
    /// `watermark`.
    ///
    /// The caller must read the level afterwards. If the level falls at the same moment, either the
    /// caller reads the new level or the CPU that lowers it sees the watermark.
    pub fn raise_watermark(&self, cpu: CpuId, watermark: Priority) {
        self.queues[cpu_slot(cpu)].watermark.fetch_max(watermark.get().into(), SeqCst);
    }

    /// Undoes every [`raise_watermark`](Self::raise_watermark) of `cpu`.
    #[inline]
    pub fn clear_watermark(&self, cpu: CpuId) {
        self.queues[cpu_slot(cpu)].watermark.store(0, SeqCst);
    }

    fn overloaded(&self) -> CpuSet {
        if IS_SMP { CpuSet::from_bits(self.overloaded.load(SeqCst)) } else { CpuSet::EMPTY }
    }

    /// Restores the scheduling rule after the level of `cpu` may have fallen.
    #[inline(always)]
    pub(crate) fn pull(&self, machine: impl Machine<Lock = Lock>, cpu: CpuId) {
        if self.queues[cpu_slot(cpu)].watermark.load(SeqCst) | self.overloaded().bits() != 0 {
            self.search(machine, cpu, false);
        }
    }

    /// Continues the search that was postponed with [`Machine::defer_pull`].
    pub fn resume_pull(&self, machine: impl Machine<Lock = Lock>, cpu: CpuId) {
        self.search(machine, cpu, true);
    }

    #[cold]
    #[inline(never)]
    fn search(&self, machine: impl Machine<Lock = Lock>, cpu: CpuId, resumes: bool) {
        if u64::from(self.level(cpu).get()) < self.queues[cpu_slot(cpu)].watermark.load(SeqCst) {
            machine.level_fell(cpu);
        }
        let mut unfinished = None;
        for source in self.overloaded().without(cpu).iter() {
            // Look again after each pull: the thread's priority or affinity may have changed while
            // it was moving, and left the level of `cpu` low.
            let mut resumes = resumes;
            while self.queues[source.index()].offer() > self.level(cpu) {
                let source = self.lock(machine, source);
                match source.find_for(cpu, core::mem::take(&mut resumes)) {
                    Ok(thread) => {
                        source.dequeue(thread);
                        source.send(thread, cpu);
                    }
                    Err(next) => {
                        unfinished = unfinished.max(next);
                        break;
                    }
                }
            }
        }
        if let Some(urgency) = unfinished {
            machine.defer_pull(cpu, urgency);
        }
    }
}

impl<M: Machine> Locked<'_, M> {
    /// Finds the first offered thread that `cpu` may run and that outranks its level. The error is
    /// `None` if there is no such thread, or the priority at the cursor if the search is
    /// unfinished.
    fn find_for(&self, cpu: CpuId, resumes: bool) -> Result<Thread, Option<Priority>> {
        let (cursor, level) = (self.cursors[cpu.index()].take(), self.scheduler.level(cpu));
        self.searchers.update(|searchers| searchers.without(cpu));
        let mut next = if resumes { cursor } else { self.movable.first().map(Thread::of_offered) };
        for step in 0.. {
            let is_wanted = |thread: &Thread| {
                thread.priority.get() > level && self.offered_to.get().contains(cpu)
            };
            let thread = next.filter(is_wanted).ok_or(None)?;
            if thread.affinity.get().contains(cpu) && thread != self.current.get() {
                return Ok(thread);
            }
            if step == STEPS {
                break;
            }
            next = self.offered_after(thread);
        }
        self.cursors[cpu.index()].set(next);
        self.searchers.update(|searchers| searchers | CpuSet::only(cpu));
        Err(next.map(|thread| thread.priority.get()))
    }

    fn offered_after(&self, thread: Thread) -> Option<Thread> {
        self.movable.after(thread.offered(), thread.priority.get()).map(Thread::of_offered)
    }

    /// Advances every cursor that points to `thread`, whose offer is about to be withdrawn.
    #[inline]
    pub fn advance_cursors(&self, thread: Thread) {
        for cpu in self.searchers.get().iter() {
            if self.cursors[cpu.index()].get() == Some(thread) {
                self.cursors[cpu.index()].set(self.offered_after(thread));
            }
        }
    }
}
