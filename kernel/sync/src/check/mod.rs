//! The lock checker, and the empty stand-ins that take its place without the feature `checking`.

#[cfg(feature = "checking")]
mod class;
#[cfg(feature = "checking")]
mod graph;
#[cfg(feature = "checking")]
mod held;

#[cfg(not(feature = "checking"))]
pub(crate) use stand_ins::{Class, Held};
#[cfg(feature = "checking")]
pub(crate) use {class::Class, held::Held};

use crate::Platform;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    SpinLock,
    RwSpinLock,
    Mutex,
    RwSemaphore,
    Rcu,
}

/// Declares that the caller may sleep here. The checking build panics if it must not, whether or not
/// it would have slept this time.
#[cfg_attr(feature = "checking", track_caller)]
pub fn might_sleep<P: Platform>() {
    #[cfg(feature = "checking")]
    held::check_sleep::<P>();
}

#[cfg(not(feature = "checking"))]
#[allow(clippy::extra_unused_type_parameters, reason = "the checker's signatures")]
mod stand_ins {
    pub(crate) struct Class;

    impl Class {
        pub const fn new(_: super::Kind) -> Self {
            Self
        }
        pub const fn set_name(&mut self, _: &'static str) {}
        pub fn acquire<P>(&self) {}
        pub fn acquired_without_waiting<P>(&self) {}
        pub fn release<P>(&self) {}
    }

    pub(crate) struct Held;

    impl Held {
        pub const fn new() -> Self {
            Self
        }
    }
}
