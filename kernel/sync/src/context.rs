//! The preemption counter, and the guards that raise it.

use core::marker::PhantomData;

use crate::sys::{Finally, NotSend};
use crate::{CpuId, IS_SMP, Platform};

/// What a critical section holds off. Each level also holds off those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    /// Other threads.
    Preemption,
    /// Softirqs and tasklets, Linux's bottom halves.
    Softirqs,
    /// Interrupts, but not NMIs.
    Interrupts,
}

impl Level {
    /// What disabling the level adds to the preemption counter.
    #[inline]
    pub const fn unit(self) -> u32 {
        match self {
            Self::Preemption => 1,
            Self::Interrupts => 1 << 8,
            Self::Softirqs => 1 << 16,
        }
    }
}

/// A reading of a CPU's preemption counter.
///
/// | bits | depth of |
/// | --- | --- |
/// | 0 to 7 | [`Level::Preemption`] |
/// | 8 to 15 | [`Level::Interrupts`] |
/// | 16 to 23 | [`Level::Softirqs`] |
/// | 24 to 27 | interrupt handlers |
/// | 28 to 30 | NMI handlers |
///
/// Bit 31 is the platform's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Context(u32);

impl Context {
    /// What entering an interrupt handler adds to the counter.
    pub const HARDIRQ: u32 = 1 << 24;
    /// What entering an NMI handler adds to the counter.
    pub const NMI: u32 = 1 << 28;

    /// The context that a counter describes.
    #[inline]
    pub const fn from_counter(counter: u32) -> Self {
        Self(counter & !(1 << 31))
    }

    /// Whether the caller may be preempted, and may sleep.
    #[inline]
    pub const fn is_preemptible(self) -> bool {
        self.0 == 0
    }

    /// Whether exactly one guard of `level` exists, and the caller would be preemptible without it.
    #[inline]
    pub const fn is_only(self, level: Level) -> bool {
        self.0 == level.unit()
    }

    /// How many guards of `level` are in force.
    #[inline]
    pub const fn depth(self, level: Level) -> u8 {
        (self.0 / level.unit()) as u8
    }

    /// Whether the caller is an interrupt or NMI handler.
    #[inline]
    pub const fn in_interrupt(self) -> bool {
        self.0 >= Self::HARDIRQ
    }

    /// Whether the caller is an NMI handler.
    #[inline]
    pub const fn in_nmi(self) -> bool {
        self.0 >= Self::NMI
    }
}

/// The [`Level`]s as types, for [`Section`].
pub mod level {
    use super::{Level, sealed};

    /// A [`Level`] that is known at compile time.
    pub trait Known: sealed::Sealed {
        /// The level.
        const LEVEL: Level;
    }

    macro_rules! known {
        ($($name:ident),*) => {$(
            #[doc = concat!("[`Level::", stringify!($name), "`].")]
            pub enum $name {}
            impl sealed::Sealed for $name {}
            impl Known for $name {
                const LEVEL: Level = Level::$name;
            }
        )*};
    }
    known!(Preemption, Softirqs, Interrupts);
}

pub(crate) mod sealed {
    pub trait Sealed {}
}

/// A guard that proves that the thread cannot be preempted, and so stays on its CPU. Every such
/// guard is also an RCU read section.
pub trait NoPreemption<P: Platform>: sealed::Sealed {
    /// The CPU.
    #[inline]
    fn cpu(&self) -> CpuId {
        if IS_SMP { P::cpu() } else { CpuId::BOOT }
    }
}

/// A critical section on this CPU, which lasts until it is dropped. Sections nest, up to 255 of a
/// level, and may end in any order.
#[must_use = "the section ends when its guard is dropped"]
pub struct Section<P: Platform, L: level::Known>(PhantomData<(P, L)>, NotSend);

/// Keeps other threads off this CPU.
pub type PreemptGuard<P> = Section<P, level::Preemption>;
/// Keeps other threads, softirqs and tasklets off this CPU.
pub type SoftirqGuard<P> = Section<P, level::Softirqs>;
/// Keeps everything but NMIs off this CPU. Interrupts come back when the last one is dropped.
pub type IrqGuard<P> = Section<P, level::Interrupts>;

impl<P: Platform, L: level::Known> Section<P, L> {
    /// Begins a section.
    #[inline(always)]
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn enter() -> Self {
        #[cfg(feature = "checking")]
        assert!(P::context().depth(L::LEVEL) < u8::MAX, "more than 255 nested sections of a level");
        P::disable(L::LEVEL);
        Self(PhantomData, PhantomData)
    }

    /// A guard for a section that began without one, as an interrupt handler's does.
    ///
    /// # Safety
    /// The level must have been disabled once more than there are guards for it in use.
    pub unsafe fn adopt() -> Self {
        Self(PhantomData, PhantomData)
    }

    /// Leaves the section while `work` runs, and then enters it again.
    #[inline(always)]
    pub fn suspend<R>(&mut self, work: impl FnOnce() -> R) -> R {
        // SAFETY: code that relies on this guard borrows it, and `&mut self` shows that no such
        // borrow exists.
        unsafe { P::enable(L::LEVEL) };
        let _resume = Finally(|| P::disable(L::LEVEL));
        work()
    }

    /// A preemption point: leaves the section for a moment, so that whatever it has held back can
    /// run, unless an outer section holds that back too.
    #[inline]
    pub fn pause(&mut self) {
        self.suspend(|| ());
    }
}

impl<P: Platform, L: level::Known> Drop for Section<P, L> {
    fn drop(&mut self) {
        // SAFETY: this undoes the `disable` that the guard stands for, and its borrows have ended.
        unsafe { P::enable(L::LEVEL) };
    }
}

impl<P: Platform, L: level::Known> sealed::Sealed for Section<P, L> {}
impl<P: Platform, L: level::Known> NoPreemption<P> for Section<P, L> {}
