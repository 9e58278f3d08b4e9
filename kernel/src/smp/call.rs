//! Running a function on other CPUs.
//!
//! Each caller keeps its request on its own stack and links it into one global list. The last CPU to
//! run the function unlinks the request, and wakes the caller. There is no shared slot to wait for, so
//! a caller never depends on another caller, which a thread of higher priority might have preempted.

use core::cell::Cell;

use intrusive_collections::linked_list::CursorMut;
use intrusive_collections::{LinkedList, LinkedListLink, UnsafeRef, intrusive_adapter};
use pawl_abi::{CpuId, CpuSet};
use pawl_sync::{NoPreemption, might_sleep};

use crate::arch;
use crate::base::{Ipi, cpus};
use crate::sync::{Completion, IrqGuard, Kernel, PreemptGuard, SpinLock};

struct Request<'a> {
    function: &'a (dyn Fn() + Sync),
    done: Completion,
    /// The CPUs that have yet to run the function.
    awaited: Cell<CpuSet>,
    link: LinkedListLink,
}

// SAFETY: the lock of `REQUESTS` guards `awaited` and `link`.
unsafe impl Sync for Request<'_> {}

intrusive_adapter!(Requests = UnsafeRef<Request<'static>>: Request<'static> { link => LinkedListLink });

static REQUESTS: SpinLock<LinkedList<Requests>> =
    SpinLock::new(LinkedList::new(Requests::NEW)).named("cross-CPU calls");

/// Runs `function` on each of the online `cpus`, with interrupts off, and sleeps until all have.
pub fn call(cpus: CpuSet, function: &(dyn Fn() + Sync)) {
    might_sleep::<Kernel>();
    let (cpus, preemption) = (cpus & cpus::online(), PreemptGuard::enter());
    if cpus.without(preemption.cpu()).is_empty() {
        let _irq = IrqGuard::enter();
        return cpus.iter().for_each(|_| function());
    }
    let request = Request {
        function,
        done: Completion::new(),
        awaited: cpus.into(),
        link: LinkedListLink::new(),
    };
    // SAFETY: the request and its function live until `done` is completed, and no CPU uses them later.
    let queued = unsafe { UnsafeRef::from_raw(core::ptr::from_ref(&request).cast()) };
    REQUESTS.lock_irq().push_back(queued);
    // This CPU is interrupted last, because it takes the interrupt at once and the function may wait
    // for the other CPUs.
    let me = preemption.cpu();
    for cpu in cpus.without(me).iter().chain(cpus.contains(me).then_some(me)) {
        let _irq = IrqGuard::enter();
        arch::smp::send(cpu, Ipi::Call);
    }
    drop(preemption);
    request.done.wait();
}

/// Advances `cursor` to the first request that awaits `cpu`, or to the end of the list.
fn seek(mut cursor: CursorMut<'_, Requests>, cpu: CpuId) -> CursorMut<'_, Requests> {
    while cursor.get().is_some_and(|request| !request.awaited.get().contains(cpu)) {
        cursor.move_next();
    }
    cursor
}

/// Runs the oldest request for this CPU. If there are more, the CPU interrupts itself again.
pub fn serve_call(irq: &IrqGuard) {
    let cpu = irq.cpu();
    let oldest = seek(REQUESTS.lock_in(irq).front_mut(), cpu).as_cursor().clone_pointer();
    // The request stays in the list for as long as it awaits this CPU.
    let Some(request) = oldest else { return };
    (request.function)();

    let mut requests = REQUESTS.lock_in(irq);
    // New requests join at the back, so this finds the same one again.
    let mut cursor = seek(requests.front_mut(), cpu);
    request.awaited.update(|awaited| awaited.without(cpu));
    let finished = if request.awaited.get().is_empty() { cursor.remove() } else { None };
    if !seek(cursor, cpu).is_null() {
        arch::smp::send(cpu, Ipi::Call);
    }
    drop(requests);
    if let Some(request) = finished {
        request.done.complete();
    }
}
