//! Busy threads, for watching the scheduler and the steering of interrupts.

use core::hint;

use pawl::prelude::*;
use pawl::sync::atomic::AtomicBool;
use pawl::sync::atomic::Ordering::SeqCst;
use pawl::thread::{Builder, JoinHandle};
use pawl::{CpuId, CpuSet, Priority, Result};

static STOP: AtomicBool = AtomicBool::new(false);

#[derive(Default)]
pub struct Loads(Vec<(CpuId, Priority, JoinHandle<()>)>);

impl Loads {
    pub fn start(&mut self, cpu: CpuId, priority: Priority) -> Result<()> {
        let builder = Builder::new().name("load").stack_size(8 << 10);
        let thread = builder.affinity(CpuSet::only(cpu)).priority(priority).spawn(|| {
            while !STOP.load(SeqCst) {
                // Under QEMU's icount the hint gives the other CPUs their turn. It is slow to emulate, so it is rare.
                (0..200).for_each(|round| _ = hint::black_box(round));
                hint::spin_loop();
            }
        })?;
        self.0.push((cpu, priority, thread));
        Ok(())
    }

    /// The CPUs on which a busy thread keeps out any other of this priority.
    pub fn closed_to(&self, priority: Priority) -> CpuSet {
        self.0.iter().filter(|load| load.1 >= priority).map(|load| load.0).collect()
    }

    pub fn stop_all(&mut self) {
        STOP.store(true, SeqCst);
        for (.., thread) in self.0.drain(..) {
            // It has to run in order to end, whatever else keeps its CPU busy.
            let _ = thread.thread().set_priority(Priority::MAX);
            thread.join();
        }
        STOP.store(false, SeqCst);
    }
}
