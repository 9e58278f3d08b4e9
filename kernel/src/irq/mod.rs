//! Device interrupts: their handlers and their routes.

mod line;
mod nmi;
mod steering;
mod storm;

use line::{Action, Line, Response};
pub(crate) use line::{gsi_at, handle};
pub(crate) use nmi::{handle_nmi, report_nmis};
pub use nmi::{nmi_count, set_nmi_handler};
use pawl_abi::image::{Polarity, Trigger};
use pawl_abi::info::InterruptInfo;
use pawl_abi::{CpuSet, Delivery, Error, Gsi};
pub(crate) use steering::{steer, steer_after_switch};

use crate::arch::interrupts::{Pin, VECTORS};
use crate::ipc::Signal;
use crate::sync::{IrqGuard, Mutex};
use crate::{sched, smp};

/// Held while lines, handlers or routes change.
static SETUP: Mutex<()> = Mutex::new(()).named("interrupt set-up");

fn set_up<R>(change: impl FnOnce() -> R) -> R {
    sched::roaming(|| {
        let _setup = SETUP.lock();
        change()
    })
}

/// The place of a line in the kernel's table, from which the port derives its hardware vector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vector(u8);

impl Vector {
    /// `index` must be below the port's number of vectors.
    #[inline]
    pub(crate) const fn new(index: usize) -> Self {
        Self(index as u8)
    }

    /// Its number, from 0.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }

    fn all() -> impl Iterator<Item = Self> {
        (0..VECTORS).map(Self::new)
    }
}

/// A line, and what raises it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wiring {
    /// The line.
    pub gsi: Gsi,
    /// Its trigger.
    pub trigger: Trigger,
    /// Its polarity.
    pub polarity: Polarity,
}

/// Where a line's interrupts go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    delivery: Delivery,
    cpus: CpuSet,
}

impl Route {
    /// Refuses CPUs that are not online, and several that fixed delivery cannot address.
    pub fn new(delivery: Delivery, cpus: CpuSet) -> Result<Self, Error> {
        if cpus.is_empty() || !smp::online().covers(cpus) {
            Err(Error::NoSuchCpu)
        } else if delivery == Delivery::Fixed && !Pin::can_reach_all(cpus) {
            Err(Error::Unaddressable)
        } else {
            Ok(Self { delivery, cpus })
        }
    }
}

/// What a handler asks for.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// The line.
    pub wiring: Wiring,
    /// Its route, unless it is shared and has one already.
    pub route: Route,
    /// Whether up to 32 handlers that all say so may have the line.
    pub shared: bool,
    /// Whether a level-triggered line stays masked from each interrupt until
    /// [`Registration::acknowledge`], as it must for a driver in a thread.
    pub acknowledges: bool,
}

/// Runs in the interrupt, on any CPU of the route.
pub trait Handler: Sync {
    /// Returns whether its device had raised the line.
    fn handle(&self, irq: &mut IrqGuard) -> bool;
}

impl<F: Fn(&mut IrqGuard) -> bool + Sync> Handler for F {
    fn handle(&self, irq: &mut IrqGuard) -> bool {
        self(irq)
    }
}

/// A handler on a line. Dropping it sleeps until the handler is not running, and never will again.
#[must_use = "the handler is removed when this is dropped"]
pub struct Registration {
    vector: Vector,
    /// One bit, which no other handler of the line has.
    seat: u32,
}

/// Adds a handler to a line, and unmasks that.
pub fn register(request: &Request, handler: &'static dyn Handler) -> Result<Registration, Error> {
    add(request, Response::Run(handler))
}

/// [`register`], with a handler that sends `signal`.
pub(crate) fn forward(request: &Request, signal: Signal) -> Result<Registration, Error> {
    add(request, Response::Send(signal))
}

fn add(request: &Request, response: Response) -> Result<Registration, Error> {
    let holds_line = request.acknowledges && request.wiring.trigger == Trigger::Level;
    set_up(|| {
        let vector =
            Line::find(request.wiring.gsi).map_or_else(|| Line::assign(request.wiring.gsi), Ok)?;
        let seat = Line::at(vector).add(request, |seat| Action { response, seat, holds_line })?;
        Ok(Registration { vector, seat })
    })
}

impl Registration {
    /// Says that the device has been served, which unmasks the line once all its handlers have.
    #[inline]
    pub fn acknowledge(&self) {
        Line::at(self.vector).release(self.seat);
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        set_up(|| Line::at(self.vector).remove(self.seat));
    }
}

/// Changes the route of a line that has handlers, without losing an interrupt. It also gives a line
/// that stormed another chance.
pub fn reroute(gsi: Gsi, route: Route) -> Result<(), Error> {
    set_up(|| Line::at(Line::find(gsi).ok_or(Error::NotFound)?).reroute(route))
}

/// The first line from `gsi` on that has handlers.
pub fn info_from(gsi: Gsi) -> Option<InterruptInfo> {
    let lines = Vector::all().map(Line::at).filter(|line| line.gsi() >= gsi && line.is_used());
    lines.min_by_key(|line| line.gsi())?.info()
}
