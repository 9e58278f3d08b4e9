//! One-shot timers that have priorities.
//!
//! # The problem
//!
//! In most kernels the timer interrupt runs every timer that is due. A thousand low threads that wake at
//! one instant then hold up the highest thread for as long as a thousand wake-ups take. Here each timer
//! has the priority of the work that it stands for. The interrupt runs the highest due timer first, and
//! leaves those below the running thread for later. [`interrupt`] tells how the hardware is set for that.
//!
//! The same queues carry *deferred work*, such as the next step of a boost along a chain of owners. That
//! is a timer whose deadline is zero: it is always due, and so runs as soon as its priority allows.
//!
//! # States and invariants
//!
//! A timer is *pending* while its `cpu` field names a CPU, and is then in that CPU's [queue](queue). It
//! becomes pending by a compare-and-exchange under the queue's lock, so two CPUs cannot both start it. It
//! stops being pending when it is cancelled, or just before its action runs. So a failed
//! [`cancel`](Timer::cancel) does not mean that the action is over, and every action must do no harm if
//! it runs late. The timer's memory stays valid meanwhile, because an interrupt handler is an RCU read
//! section and a timer's owner is freed only after a grace period.
//!
//! # A race: a boost against the start of a timeout
//!
//! Thread T starts its timeout on CPU 0, while CPU 1 boosts T. The timer must end up at the new priority,
//! or T could miss its deadline behind threads that it now outranks.
//!
//! 1. CPU 0 writes `cpu`, and then reads `priority` to choose the timer's place.
//! 2. CPU 1 writes `priority`, and then reads `cpu` to see whether there is a timer to move.
//!
//! All four accesses are `SeqCst`, so at least one CPU sees the other's write. Either CPU 0 uses the new
//! priority, or CPU 1 finds the timer pending and has it [requeued](Timer::requeue).

pub(super) mod interrupt;
mod queue;

use core::cell::Cell;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use pawl_abi::{Instant, Priority};
use pawl_sched::trie::Node;
use pawl_sync::atomic::{AtomicBool, AtomicU8};
use pawl_sync::{IS_SMP, NoPreemption};
use queue::Pending;

use crate::sync::IrqGuard;

const NOT_PENDING: u8 = u8::MAX;

/// What a timer does, in the timer interrupt. It is given the time at which the timer was found due.
pub type Action = fn(&Timer, Instant, &mut IrqGuard);

/// Runs an action at a deadline, or later if the CPU then runs something above the timer's priority.
#[repr(C)]
pub struct Timer {
    /// First, so that a pointer to the node is a pointer to the timer.
    node: Node,
    /// The CPU whose queue holds the timer. That queue's lock guards `node` and `key`.
    cpu: AtomicU8,
    priority: AtomicU8,
    is_movable: AtomicBool,
    /// The values of those two when the timer was last put in its place.
    key: Cell<Key>,
    action: Action,
}

// SAFETY: see `cpu`.
unsafe impl Sync for Timer {}
// SAFETY: a timer that can move is not pending.
unsafe impl Send for Timer {}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Key {
    priority: Priority,
    is_movable: bool,
}

impl Timer {
    /// A timer that is not pending, and that no thread outranks.
    pub const fn new(action: Action) -> Self {
        Self {
            node: Node::new(),
            cpu: AtomicU8::new(NOT_PENDING),
            priority: AtomicU8::new(Priority::MAX.get()),
            is_movable: AtomicBool::new(true),
            key: Cell::new(Key { priority: Priority::MAX, is_movable: true }),
            action,
        }
    }

    /// Makes the timer expire at `deadline`, and no longer at an earlier setting.
    pub fn start(&'static self, deadline: Instant) {
        Pinned::from(self).start(deadline, &IrqGuard::enter());
    }

    /// Returns whether the timer was pending. If it was not, its action may still be running on another
    /// CPU.
    pub fn cancel(&self, irq: &IrqGuard) -> bool {
        self.is_pending() && self.take_out(irq).is_some()
    }

    /// Cancels the timer and returns true, if it was [started briefly](Pinned::start_briefly) on this
    /// CPU and is not yet due. That is much quicker than any other cancellation.
    pub(super) fn cancel_if_brief(&self, irq: &IrqGuard) -> bool {
        queue::remove_brief(self, irq)
    }

    /// Cancels the timer, and returns the priority at which it was pending.
    #[inline(never)]
    fn take_out(&self, irq: &IrqGuard) -> Option<Priority> {
        let pending = Pending::lock(self, irq)?;
        let priority = self.key.get().priority;
        pending.remove();
        Some(priority)
    }

    pub(super) fn is_pending(&self) -> bool {
        self.cpu.load(SeqCst) != NOT_PENDING
    }

    /// Sets the priority of the timer's work. A pending timer follows at its next
    /// [`requeue`](Self::requeue).
    pub(super) fn set_priority(&self, priority: Priority) {
        self.priority.store(priority.get(), SeqCst);
    }

    /// [`set_priority`](Self::set_priority), where no other CPU can be starting the timer.
    pub(super) fn set_own_priority(&self, priority: Priority) {
        // Relaxed: the run queue's lock orders it before the thread next starts the timer.
        self.priority.store(priority.get(), Relaxed);
    }

    /// The priority that was set last.
    pub(super) fn priority(&self) -> Priority {
        Priority::new(self.priority.load(SeqCst))
    }

    /// Says whether a CPU other than the one that starts the timer could do its work. A pending timer
    /// follows as it does a change of priority.
    pub(super) fn set_movable(&self, is_movable: bool) {
        self.is_movable.store(is_movable, SeqCst);
    }

    fn wanted_key(&self) -> Key {
        Key { priority: self.priority(), is_movable: IS_SMP && self.is_movable.load(SeqCst) }
    }

    /// Makes a pending timer follow a change of its priority or movability. Returns whether the timer is
    /// pending.
    #[inline(never)]
    pub(super) fn requeue(&self, irq: &IrqGuard) -> bool {
        let Some(mut pending) = Pending::lock(self, irq) else { return false };
        if pending.requeue() {
            let (cpu, key, shield) = (pending.cpu, self.key.get(), pending.shield());
            drop(pending);
            if key.priority < shield && key.is_movable {
                interrupt::share(cpu, shield, irq);
            } else if key.priority >= shield && shield != Priority::IDLE {
                interrupt::interrupt_now(cpu);
            }
        }
        true
    }
}

/// A timer that stays where it is for as long as a queue or its action may use it. Only such a timer can
/// be started.
#[derive(Clone, Copy)]
pub(super) struct Pinned<'a>(&'a Timer);

impl From<&'static Timer> for Pinned<'_> {
    fn from(timer: &'static Timer) -> Self {
        Self(timer)
    }
}

impl<'a> Pinned<'a> {
    /// # Safety
    /// The timer must stay in place until it is no longer pending, and then for an RCU grace period.
    pub unsafe fn new(timer: &'a Timer) -> Self {
        Self(timer)
    }

    /// Makes the timer expire at `deadline`, and no longer at an earlier setting.
    pub fn start(self, deadline: Instant, irq: &IrqGuard) {
        while !self.try_start(deadline, None, irq) {
            self.0.cancel(irq);
        }
    }

    /// Has the action run as deferred work of `priority`. It runs before this CPU runs any thread that is
    /// not above that priority, or else on another CPU that is low enough. Returns whether the timer was
    /// pending already. The action then runs only once, at the higher of the two priorities.
    pub fn defer(self, mut priority: Priority, irq: &IrqGuard) -> bool {
        if let Some(mut pending) = Pending::lock(self.0, irq).filter(|it| it.cpu == irq.cpu()) {
            if self.0.key.get().priority < priority {
                self.0.set_priority(priority);
                pending.requeue();
                interrupt::interrupt_by(Instant::ZERO, irq);
            }
            return true;
        }
        let mut was_pending = false;
        while !self.try_start(Instant::ZERO, Some(priority), irq) {
            if let Some(former) = self.0.take_out(irq) {
                (priority, was_pending) = (priority.max(former), true);
            }
        }
        was_pending
    }

    /// Starts a timer that will probably be cancelled soon, as a call's timeout is, and returns whether
    /// it could. Each CPU can keep one such timer apart from its queue, which saves inserting and removing
    /// it. Cancelling leaves the hardware alone, so it is usually set early enough for the next one too.
    ///
    /// Only one thread may ever start the timer. It may pause `irq` before it does.
    #[inline(always)]
    pub fn start_briefly(self, deadline: Instant, irq: &mut IrqGuard) -> bool {
        #[cold]
        #[inline(never)]
        fn make_room(timer: Pinned, deadline: Instant, irq: &mut IrqGuard) -> bool {
            // The timer that is there has turned out not to be brief.
            queue::evict_brief(irq);
            irq.pause();
            queue::add_brief(timer, deadline, irq)
        }
        let has_started = queue::add_brief(self, deadline, irq) || make_room(self, deadline, irq);
        if has_started {
            interrupt::interrupt_by(deadline, irq);
        }
        has_started
    }

    /// Starts the timer and returns true, unless it is pending.
    #[inline(never)]
    fn try_start(self, deadline: Instant, priority: Option<Priority>, irq: &IrqGuard) -> bool {
        let has_started = queue::add(self, deadline, priority, irq);
        if has_started {
            interrupt::interrupt_by(deadline, irq);
        }
        has_started
    }
}
