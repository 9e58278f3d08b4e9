//! Running a function on other CPUs.
//!
//! Each caller keeps its request on its own stack, and the last CPU to serve it takes it off the list.
//! So no caller ever waits for another, which may be stuck behind a higher thread.

use core::cell::Cell;

use intrusive_collections::{LinkedList, LinkedListLink, UnsafeRef, intrusive_adapter};
use pawl_abi::CpuSet;
use pawl_sync::{NoPreemption, might_sleep};

use crate::arch;
use crate::base::{Ipi, cpus};
use crate::sync::{Completion, IrqGuard, Kernel, PreemptGuard, SpinLock};

struct Request {
    /// It really lives only until the request is done.
    function: &'static (dyn Fn() + Sync),
    done: Completion,
    // The list's lock guards these.
    awaited: Cell<CpuSet>,
    link: LinkedListLink,
}

// SAFETY: see the fields.
unsafe impl Sync for Request {}

intrusive_adapter!(Requests = UnsafeRef<Request>: Request { link => LinkedListLink });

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
    // SAFETY: it changes only the lifetime, and the function is not used once the wait has returned.
    let function =
        unsafe { core::mem::transmute::<&(dyn Fn() + Sync), &'static (dyn Fn() + Sync)>(function) };
    let request = Request {
        function,
        done: Completion::new(),
        awaited: cpus.into(),
        link: LinkedListLink::new(),
    };
    // SAFETY: the request has left the list by the time that it is done.
    REQUESTS.lock_irq().push_back(unsafe { UnsafeRef::from_raw(&request) });
    // This CPU comes last: it takes its interrupt at once, and the function may wait for the others.
    let me = preemption.cpu();
    for cpu in cpus.without(me).iter().chain(cpus.contains(me).then_some(me)) {
        let _irq = IrqGuard::enter();
        arch::smp::send(cpu, Ipi::Call);
    }
    drop(preemption);
    request.done.wait();
}

/// Serves the oldest request for this CPU, and has it interrupted again if there are more.
pub fn serve_call(irq: &IrqGuard) {
    let is_mine = |request: &&Request| request.awaited.get().contains(irq.cpu());
    let first = REQUESTS.lock_in(irq).iter().find(is_mine).map(core::ptr::from_ref);
    // SAFETY: a request stays for as long as it awaits this CPU, and until it is completed.
    let Some(request) = first.map(|request| unsafe { &*request }) else { return };
    (request.function)();

    let mut requests = REQUESTS.lock_in(irq);
    request.awaited.update(|awaited| awaited.without(irq.cpu()));
    if requests.iter().any(|request| is_mine(&request)) {
        arch::smp::send(irq.cpu(), Ipi::Call);
    }
    if request.awaited.get().is_empty() {
        // SAFETY: it is in the list.
        unsafe { requests.cursor_mut_from_ptr(request).remove() };
        drop(requests);
        request.done.complete();
    }
}
