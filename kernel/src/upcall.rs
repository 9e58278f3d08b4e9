//! The calls that a lower layer makes to a higher one.
//!
//! A kernel cannot do without a few. The counter that allows preemption has to call the scheduler, and
//! the scheduler has to tell the tracer. They are all declared here, and the module `platform` answers
//! them. They are resolved at compile time, and so cost no more than direct calls.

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

    /// Switches to the thread that should run, if that is not the caller. `irq` is all that is disabled.
    fn reschedule(irq: &mut IrqGuard);

    /// Who the calling thread is.
    fn running_thread() -> Identity;

    /// Moves the lowest-priority interrupt routes after some CPU's priority has changed.
    fn steer(irq: &IrqGuard);

    /// The same, for when only the calling CPU's has.
    fn steer_after_switch(irq: &IrqGuard);

    /// Records an event, if tracing is on. `describe` gives its subject and its detail.
    fn trace(kind: Kind, describe: impl FnOnce() -> (u64, u32));

    /// Tells the latency probe, in a kernel that has one.
    fn probe(event: Probe);

    /// Says why the machine cannot be used, and switches it off.
    fn refuse(cause: fmt::Arguments) -> !;
}

/// Which thread one is, for the layers that do not know threads.
pub struct Identity {
    /// Its process's id, or 0 for a kernel thread.
    pub process: u32,
    /// Its own id.
    pub id: u64,
    /// Its name, padded with zeros.
    pub name: [u8; 16],
}

/// What the latency probe is told.
#[derive(Clone, Copy)]
pub enum Probe {
    /// This much has just been added to the preemption counter.
    Raised(u32),
    /// This much is about to be taken from it.
    Lowering(u32),
    /// The timer interrupt is between two steps.
    Step,
}
