//! The calls that a lower layer makes to a higher one.
//!
//! A kernel needs a few such calls. For example, enabling preemption has to call the scheduler, and the
//! scheduler has to report to the tracer. All of them are declared here and implemented in the module
//! `platform`. They are resolved at compile time, so they cost no more than direct calls.

use core::fmt;

use pawl_abi::trace::Kind;

use crate::sync::IrqGuard;

/// What the lower layers need of the higher ones. `Kernel` implements it.
pub trait Upcalls {
    /// What `ipc` keeps in each thread. `sched` only stores it.
    type IpcState: Default;
    /// What `object` keeps in each thread. `sched` only stores it.
    type ProcessState: Default;
    /// What a message can carry beside its bytes. `ipc` only moves it.
    type Capability;

    /// Switches to the thread that should run, unless the caller is that thread. `irq` must be the
    /// caller's only guard against interrupts, softirqs or preemption.
    fn reschedule(irq: &mut IrqGuard);

    /// Identifies the calling thread.
    fn running_thread() -> Identity;

    /// Lets long work that holds no lock wait for the calling thread's budget, if that is used up. Returns
    /// whether the thread may go on, which it may not once it has been killed.
    fn may_go_on() -> bool;

    /// Retargets the interrupt lines with lowest-priority delivery, after any CPU's priority has changed.
    fn steer(irq: &IrqGuard);

    /// A cheaper [`steer`](Self::steer), for when only the calling CPU's priority has changed.
    fn steer_after_switch(irq: &IrqGuard);

    /// Records an event, if tracing is on. `describe` gives its subject and its detail.
    fn trace(kind: Kind, describe: impl FnOnce() -> (u64, u32));

    /// Reports an event to the latency probe, if the kernel is built with one.
    fn probe(event: Probe);

    /// Says why the machine cannot be used, and switches it off.
    fn refuse(cause: fmt::Arguments) -> !;
}

/// Identifies a thread to the layers below `sched`, which cannot name the type `Thread`.
pub struct Identity {
    /// The id of the thread's process, or 0 for a kernel thread.
    pub process: u32,
    /// The thread's id.
    pub id: u64,
    /// The thread's name, padded with zeros.
    pub name: [u8; 16],
}

/// An event for the latency probe.
#[derive(Clone, Copy)]
pub enum Probe {
    /// This much has just been added to the preemption counter.
    Raised(u32),
    /// This much is about to be subtracted from the preemption counter.
    Lowering(u32),
    /// The timer interrupt is between two steps.
    Step,
}
