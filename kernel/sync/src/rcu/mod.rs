//! Read-copy-update: readers that take no lock and write no shared memory.
//!
//! Any code that runs with preemption disabled is a *read section*. An updater publishes a new
//! version of the data, and frees the old one after a *grace period*: a span of time in which every
//! CPU has been preemptible at least once, so that every earlier read section has ended. The
//! updater asks the other CPUs to reschedule, so that an idle CPU or one in user mode reports at
//! once, without a periodic tick.

mod callback;
mod cell;
mod grace;
mod list;

pub use callback::{Callback, MAX_PENDING, barrier, call, call_raw, pending, throttle, work};
pub use cell::{RcuBox, RcuCell, Retired};
pub use grace::{quiescent, synchronize};
pub use list::RcuList;

use crate::check::{Class, Kind};
use crate::context::sealed::Sealed;
use crate::{NoPreemption, Platform, PreemptGuard};

pub(crate) struct State<P: Platform> {
    grace: grace::State<P>,
    callbacks: callback::State<P>,
}

impl<P: Platform> State<P> {
    const_fn! {
        pub fn new() -> Self {
            Self { grace: grace::State::new(), callbacks: callback::State::new() }
        }
    }
}

static READ_SECTION: Class = Class::new(Kind::Rcu);

/// A read section. It must not sleep.
#[must_use = "the read section ends when its guard is dropped"]
pub struct RcuGuard<P: Platform> {
    _section: PreemptGuard<P>,
}

/// Begins a read section.
#[inline(always)]
#[cfg_attr(feature = "checking", track_caller)]
pub fn read<P: Platform>() -> RcuGuard<P> {
    let section = PreemptGuard::enter();
    READ_SECTION.acquired_without_waiting::<P>();
    RcuGuard { _section: section }
}

impl<P: Platform> Drop for RcuGuard<P> {
    fn drop(&mut self) {
        READ_SECTION.release::<P>();
    }
}

impl<P: Platform> Sealed for RcuGuard<P> {}
impl<P: Platform> NoPreemption<P> for RcuGuard<P> {}
