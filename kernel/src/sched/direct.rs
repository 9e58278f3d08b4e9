//! The scheduler's part in the fast paths of IPC.

use pawl_abi::Priority;
use pawl_sched::HandOff;

use super::Thread;
use super::run_queues::{Here, SCHEDULER};
use super::switch::switch_between;
use crate::sync::IrqGuard;

/// A switch straight to a thread that the caller may wake, which is checked before anything changes.
pub struct Direct<'a>(HandOff<'static, Here<'a>>);

/// The order to switch, which a [`Direct`] gives once it is committed.
#[must_use = "the run queue stays locked until the switch is carried out"]
pub struct Committed(());

impl<'a> Direct<'a> {
    /// # Safety
    /// `me` must be the calling thread, which is in no wait.
    #[inline(always)]
    pub unsafe fn begin(me: &Thread, next: &Thread, irq: &'a IrqGuard) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe { SCHEDULER.begin_hand_off(Here(irq), (&me.entity).into(), (&next.entity).into()) }
            .map(Self)
    }

    pub fn next_priority(&self) -> Priority {
        self.0.next_priority()
    }

    /// Whether the next thread is the one to run, if it has `priority`.
    pub fn is_straight_at(&self, priority: Priority) -> bool {
        self.0.is_straight_at(priority)
    }

    /// Gives `server`, which is the next thread or else the caller, the priority that its task gets.
    ///
    /// # Safety
    /// As for [`Platform::hand_off`](pawl_sync::Platform::hand_off) to the next thread.
    #[inline(always)]
    pub unsafe fn commit(self, server: &Thread, is_next: bool, priority: Priority) -> Committed {
        server.timeout.set_own_priority(priority);
        self.0.set_priority(is_next, priority);
        // SAFETY: the caller's promise.
        let _ = unsafe { self.0.commit() };
        Committed(())
    }
}

impl Committed {
    /// Returns when the calling thread has been woken.
    ///
    /// # Safety
    /// The threads must be those of the [`Direct`], and `irq` all that is disabled.
    #[inline(always)]
    pub unsafe fn switch(self, me: &Thread, next: &Thread, irq: &mut IrqGuard) {
        switch_between(me, next, true, irq);
    }
}
