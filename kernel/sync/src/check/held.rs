//! The locks that a CPU or a task holds.

use core::cell::Cell;
use core::fmt;
use core::panic::Location;

use super::class::Site;
use super::graph::{self, ClassId, Usage};
use crate::platform::Local;
use crate::{IrqGuard, Level, Platform};

const MAX_HELD: usize = 16;

#[derive(Clone, Copy)]
pub(super) struct Hold {
    pub address: usize,
    pub class: ClassId,
    pub taken_at: Site,
    /// The kind of handler that took it, if one did.
    pub usage: Option<Usage>,
}

/// A CPU's spinlocks and read sections, or a task's sleeping locks. Used with interrupts off.
pub(crate) struct Held {
    count: Cell<usize>,
    holds: [Cell<Option<Hold>>; MAX_HELD],
}

impl Held {
    pub const fn new() -> Self {
        Self { count: Cell::new(0), holds: [const { Cell::new(None) }; MAX_HELD] }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Hold> {
        self.holds[..self.count.get()].iter().filter_map(Cell::get)
    }

    pub(super) fn push(&self, hold: Hold) {
        let Some(slot) = self.holds.get(self.count.get()) else {
            panic!(
                "the lock checker follows {MAX_HELD} nested locks: one more at {}",
                hold.taken_at
            );
        };
        slot.set(Some(hold));
        self.count.set(self.count.get() + 1);
    }

    pub(super) fn remove(&self, address: usize) -> Option<Hold> {
        let holds = &self.holds[..self.count.get()];
        let is_it =
            |slot: &Cell<Option<Hold>>| slot.get().is_some_and(|hold| hold.address == address);
        let position = holds.iter().rposition(is_it)?;
        let removed = holds[position].get();
        holds[position..].windows(2).for_each(|pair| pair[0].set(pair[1].get()));
        self.count.set(holds.len() - 1);
        removed
    }
}

impl fmt::Display for Held {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.iter().try_for_each(|hold| {
            write!(f, "\n  holding {}, taken at {}", graph::label(hold.class), hold.taken_at)
        })
    }
}

#[track_caller]
pub(super) fn check_sleep<P: Platform>() {
    let context = P::context();
    if context.is_preemptible() {
        return;
    }
    let state = if context.in_interrupt() {
        "in an interrupt handler"
    } else if context.depth(Level::Interrupts) > 0 {
        "with interrupts off"
    } else if context.depth(Level::Softirqs) > 0 {
        "with softirqs off"
    } else {
        "with preemption off"
    };
    let _irq = IrqGuard::<P>::enter();
    let held = &Local::<P>::here().held;
    panic!("sleeping in atomic context: may sleep at {}, {state}{held}", Location::caller());
}
