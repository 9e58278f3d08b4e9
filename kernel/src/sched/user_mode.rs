//! The way back to user mode.
//!
//! A thread is never stopped inside the kernel. Whoever kills it, or finds its budget used up, only sets
//! a bit. The thread looks at those bits last of all, with interrupts off, and acts on them itself.

use core::mem::ManuallyDrop;
use core::sync::atomic::Ordering::SeqCst;

use super::meter::throttle;
use super::{Thread, current};
use crate::arch::paging::USER_END;
use crate::base::VirtAddr;
use crate::sync::IrqGuard;
use crate::{arch, preempt};

// The bits.
pub(super) const KILLED: u8 = 1;
pub(super) const OVER_BUDGET: u8 = 2;

impl Thread {
    fn has_pending_work(&self) -> bool {
        self.pending_work.load(SeqCst) != 0
    }
}

/// Waits for a refill now, if the calling thread would have to on its way back to user mode.
#[inline]
pub fn throttle_if_due() {
    if current().pending_work.load(SeqCst) & OVER_BUDGET != 0 {
        throttle();
    }
}

/// Leaves the kernel for the first time, and calls `entry` with `arguments` in user mode. A thread that
/// has been killed calls `exit` instead.
pub fn enter_user(entry: VirtAddr, stack_top: VirtAddr, arguments: [u64; 2], exit: fn() -> !) -> ! {
    assert!(entry.get() <= USER_END && current().page_table.is_some(), "no user mode to enter");
    return_to_user(ManuallyDrop::new(IrqGuard::enter()), exit);
    // SAFETY: interrupts are still masked, and the switch to this thread loaded its address space.
    unsafe { arch::context::enter_user(entry, stack_top, arguments) }
}

/// Does what is due before the thread runs user code again. Interrupts stay masked. A thread that has
/// been killed calls `exit` instead.
#[inline(always)]
pub fn return_to_user(mut irq: ManuallyDrop<IrqGuard>, exit: fn() -> !) {
    preempt::reschedule_if_due(&mut irq);
    if current().has_pending_work() {
        do_pending_work(&mut irq, exit);
    }
    preempt::leave_kernel(irq);
}

#[cold]
#[inline(never)]
fn do_pending_work(irq: &mut IrqGuard, exit: fn() -> !) {
    if wait_out_budget(irq) {
        irq.suspend(exit);
    }
}

/// Does all that [`return_to_user`] would, short of ending the thread, and returns whether the thread
/// has been killed. If it has not, it is sure to reach user mode next.
///
/// A system call that has taken a lock for the thread asks this last. A killed thread will never learn
/// that it has the lock, so the call must then give the lock back.
pub fn is_killed_on_the_way_out(irq: &mut IrqGuard) -> bool {
    preempt::reschedule_if_due(irq);
    current().has_pending_work() && wait_out_budget(irq)
}

/// Returns whether the thread has been killed.
#[cold]
#[inline(never)]
fn wait_out_budget(irq: &mut IrqGuard) -> bool {
    let thread = current();
    while thread.has_pending_work() {
        if thread.is_killed() {
            return true;
        }
        irq.suspend(throttle);
        preempt::reschedule_if_due(irq);
    }
    false
}
