//! Running a function on other CPUs.

use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicPtr, AtomicU64};

use pawl_abi::{CpuId, CpuSet};
use pawl_sync::{NoPreemption, might_sleep};

use super::Ipi;
use crate::arch;
use crate::sync::{Completion, IrqGuard, Kernel, Mutex};

static CALLER: Mutex<()> = Mutex::new(()).named("cross-CPU call");
/// Points to a `&dyn Fn()` on the caller's stack, while `AWAITED` is not empty.
static FUNCTION: AtomicPtr<()> = AtomicPtr::new(core::ptr::null_mut());
static AWAITED: AtomicU64 = AtomicU64::new(0);
static DONE: Completion = Completion::new();

/// Runs `function` on each of the online `cpus`, with interrupts off, and sleeps until all have.
pub fn call(cpus: CpuSet, function: &(dyn Fn() + Sync)) {
    might_sleep::<Kernel>();
    let cpus = cpus & super::online();
    {
        let irq = IrqGuard::enter();
        if cpus.without(irq.cpu()).is_empty() {
            return cpus.iter().for_each(|_| function());
        }
    }
    let _caller = CALLER.lock();
    FUNCTION.store((&raw const function).cast_mut().cast(), SeqCst);
    AWAITED.store(cpus.bits(), SeqCst);
    for cpu in cpus.iter() {
        let _irq = IrqGuard::enter();
        arch::smp::send(cpu, Ipi::Call);
    }
    DONE.wait();
}

pub(super) fn serve(cpu: CpuId) {
    let me = CpuSet::only(cpu).bits();
    if AWAITED.load(SeqCst) & me != 0 {
        // SAFETY: the caller waits until this CPU has cleared its bit.
        let function = unsafe { *FUNCTION.load(SeqCst).cast::<&(dyn Fn() + Sync)>() };
        function();
        if AWAITED.fetch_and(!me, SeqCst) == me {
            DONE.complete();
        }
    }
}
