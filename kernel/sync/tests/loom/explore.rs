//! Running a model, and seeing what it covered.

use std::cell::{Cell, RefCell, UnsafeCell};
use std::collections::BTreeSet;
use std::mem::MaybeUninit;

use crate::machine::{Model, Waiting};

thread_local! {
    static REACHED: RefCell<BTreeSet<&'static str>> = const { RefCell::new(BTreeSet::new()) };
    static EXECUTIONS: Cell<usize> = const { Cell::new(0) };
}

/// Notes that some execution got here.
pub fn reached(outcome: &'static str) {
    REACHED.with_borrow_mut(|reached| reached.insert(outcome));
}

/// An exploration of one test.
pub struct Explore {
    priorities: &'static [u8],
    preemptions: usize,
    waiting: Waiting,
    outcomes: &'static [&'static str],
}

/// Explores a CPU for each of `priorities`, with up to `preemptions` forced switches between them.
pub fn explore(priorities: &'static [u8], preemptions: usize) -> Explore {
    Explore { priorities, preemptions, waiting: Waiting::Halts, outcomes: &[] }
}

impl Explore {
    pub fn waiting(self, waiting: Waiting) -> Self {
        Self { waiting, ..self }
    }

    /// Fails unless each of `outcomes` is [`reached`], so that a test cannot miss its race unnoticed.
    pub fn reaching(self, outcomes: &'static [&'static str]) -> Self {
        Self { outcomes, ..self }
    }

    pub fn check(self, test: impl Fn() + Send + Sync + 'static) {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound.get_or_insert(self.preemptions);
        REACHED.take();
        builder.check(move || {
            EXECUTIONS.set(EXECUTIONS.get() + 1);
            Model::boot(self.priorities, self.waiting, &test);
        });
        print!("[{} executions] ", EXECUTIONS.take());
        let reached = REACHED.take();
        for outcome in self.outcomes {
            assert!(reached.contains(outcome), "no execution reached `{outcome}`");
        }
    }
}

/// Plain memory: loom fails the test if two accesses to it are not ordered.
pub type Plain<T> = loom::cell::Cell<T>;

/// A value that one CPU frees while the others still have its address.
pub struct Freeable<T>(UnsafeCell<MaybeUninit<T>>);

impl<T> Freeable<T> {
    pub fn new(value: T) -> Self {
        Self(UnsafeCell::new(MaybeUninit::new(value)))
    }

    /// # Safety
    /// It must not have been freed.
    pub unsafe fn get(&self) -> &T {
        // SAFETY: the caller's promise.
        unsafe { (*self.0.get()).assume_init_ref() }
    }

    /// Overwrites the value. loom's atomics and cells are indices, so it panics if they are used again.
    ///
    /// # Safety
    /// Nothing may use the value any more, which is what the test is about.
    pub unsafe fn free(&self) {
        // SAFETY: the caller's promise.
        unsafe { self.0.get().write_bytes(0x7f, 1) };
    }
}
