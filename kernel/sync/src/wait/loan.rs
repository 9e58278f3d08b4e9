//! Lending priority to a task without waiting for it.

use super::Task;
use super::list::Node;
use super::waiter::WaiterRef;
use crate::sys::Cell;
use crate::{IrqGuard, Platform, Priority};

/// A priority that a task inherits until the lender withdraws it.
///
/// Loans let several tasks inherit from one queue: a [proxy](Task::proxy) owns the queue, and the
/// proxy's priority is lent to each of the tasks.
pub struct Loan {
    node: Node,
    lent: Cell<Priority>,
}

impl Loan {
    const_fn! {
        /// A loan that lends nothing yet.
        pub fn new() -> Self {
            Self { node: Node::new(), lent: Cell::new(Priority::IDLE) }
        }
    }

    /// The priority that is lent, or `IDLE`.
    pub fn priority(&self) -> Priority {
        self.lent.get()
    }

    /// Lends `priority` to `task`, in place of what was lent before. `IDLE` ends the loan. It may
    /// [pause](crate::Section::pause) `irq`.
    ///
    /// # Safety
    /// Until the loan has ended, the loan and the task must stay in place, and every call must name
    /// the same task.
    pub unsafe fn set<P: Platform>(
        &self,
        task: &Task<P>,
        priority: Priority,
        irq: &mut IrqGuard<P>,
    ) {
        let former = self.lent.replace(priority);
        if former != priority {
            // SAFETY: the caller's promise.
            let waiter = unsafe { task.donate(&self.node, former, priority, irq) };
            WaiterRef::propagate(waiter, irq);
        }
    }
}

impl Default for Loan {
    fn default() -> Self {
        Self::new()
    }
}
