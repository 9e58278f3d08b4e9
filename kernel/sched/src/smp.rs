//! Cells that become constants when the scheduler is built for one CPU.

use core::cell::Cell;

use pawl_abi::{CpuId, CpuSet};
use pawl_sync::IS_SMP;

use crate::entity::Thread;

/// A type whose values in an [`SmpCell`] can differ only on several CPUs.
pub(crate) trait Placement: Copy {
    /// The value on one CPU.
    const ALONE: Self;
}

/// A thread's CPUs.
impl Placement for CpuSet {
    const ALONE: Self = Self::only(CpuId::BOOT);
}

/// Whether a thread can move.
impl Placement for bool {
    const ALONE: Self = false;
}

/// A thread that may need another CPU.
impl Placement for Option<Thread> {
    const ALONE: Self = None;
}

/// A cell that reads as a constant on one CPU, so that the compiler drops the pushing and pulling
/// that depend on it.
pub(crate) struct SmpCell<T>(Cell<T>);

impl<T: Placement> SmpCell<T> {
    pub const fn new(value: T) -> Self {
        Self(Cell::new(value))
    }

    pub fn get(&self) -> T {
        if IS_SMP { self.0.get() } else { T::ALONE }
    }

    #[inline(always)]
    pub fn set(&self, value: T) {
        if IS_SMP {
            self.0.set(value);
        }
    }
}
