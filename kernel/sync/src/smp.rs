//! How many CPUs the crate is built for.

use crate::{CpuId, MAX_CPUS};

/// Whether the crate is built for several CPUs, which it is without the feature `uniprocessor`. A
/// kernel tests this with a plain `if`, and the compiler drops what one CPU does not need.
pub const IS_SMP: bool = cfg!(not(feature = "uniprocessor"));

/// The most CPUs that may be online, and so the length of a per-CPU table.
pub const CPUS: usize = if IS_SMP { MAX_CPUS } else { 1 };

/// Where an online CPU's entry is in a table of [`CPUS`] entries.
pub const fn cpu_slot(cpu: CpuId) -> usize {
    if IS_SMP { cpu.index() } else { 0 }
}

/// State that only keeps CPUs apart. Built for one CPU, it is absent and takes no space.
pub(crate) struct SmpOnly<T>(
    #[cfg(not(feature = "uniprocessor"))] T,
    #[cfg(feature = "uniprocessor")] core::marker::PhantomData<T>,
);

#[cfg(not(feature = "uniprocessor"))]
impl<T> SmpOnly<T> {
    pub const fn new(state: T) -> Self {
        Self(state)
    }

    pub fn get(&self) -> Option<&T> {
        Some(&self.0)
    }
}

#[cfg(feature = "uniprocessor")]
impl<T> SmpOnly<T> {
    pub const fn new(state: T) -> Self {
        core::mem::forget(state);
        Self(core::marker::PhantomData)
    }

    pub fn get(&self) -> Option<&T> {
        None
    }
}
