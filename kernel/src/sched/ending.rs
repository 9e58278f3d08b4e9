//! Killing a thread, and waiting for its end.

use core::sync::atomic::Ordering::SeqCst;

use super::Thread;
use super::user_mode::KILLED;
use crate::preempt;
use crate::sync::{IrqGuard, Wait, WaitError};

impl Thread {
    /// Ends the thread's interruptible waits, and keeps it from running user code again. A kernel thread
    /// is expected to return when it finds itself [killed](Self::is_killed).
    pub fn kill(&self) {
        self.bar_from_user_mode();
        self.inherit_from_joiners();
        self.task().interrupt();
        // The thread may be running user code. If it has just left that CPU, it is in the kernel, and
        // will see the kill on its way out.
        preempt::request_reschedule(self.entity.cpu(), &IrqGuard::enter());
    }

    /// The first part of a kill. It wakes nobody, so no other thread can notice it.
    pub(crate) fn bar_from_user_mode(&self) {
        self.pending_work.fetch_or(KILLED, SeqCst);
    }

    /// Whether it has been killed.
    pub fn is_killed(&self) -> bool {
        self.pending_work.load(SeqCst) & KILLED != 0
    }

    /// Waits until it has ended. It inherits from the caller once it has been killed or is exiting.
    pub fn join(&self, wait: Wait) -> Result<(), WaitError> {
        pawl_sync::might_sleep::<crate::sync::Kernel>();
        let mut irq = IrqGuard::enter();
        let has_ended = self.ended.lock(&mut irq);
        if *has_ended {
            return Ok(());
        }
        has_ended.wait(wait, 0)?;
        // The thread wakes only the highest joiner, and each wakes the next.
        irq.pause();
        self.wake_a_joiner(&mut irq);
        Ok(())
    }

    /// From now on, joining it lends it the joiner's priority.
    pub(super) fn inherit_from_joiners(&self) {
        let mut irq = IrqGuard::enter();
        let mut has_ended = self.ended.lock(&mut irq);
        if !*has_ended {
            // SAFETY: the task lasts as long as the queue.
            unsafe { has_ended.set_owner(Some(self.task().into())) };
        }
    }

    /// The calling thread's last step.
    pub(super) fn mark_ended(&self, irq: &mut IrqGuard) {
        self.propagation.cancel(irq);
        self.requeueing.cancel(irq);
        self.wake_a_joiner(irq);
    }

    fn wake_a_joiner(&self, irq: &mut IrqGuard) {
        let mut has_ended = self.ended.lock(irq);
        *has_ended = true;
        let joiner = has_ended.take_first();
        has_ended.clear_owner();
        drop(has_ended);
        joiner.into_iter().for_each(|joiner| joiner.wake(irq));
    }

    pub(super) fn has_ended(&self) -> bool {
        *self.ended.lock(&mut IrqGuard::enter())
    }
}
