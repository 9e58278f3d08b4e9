//! Device interrupts: their handlers and their routes.

mod line;
mod steering;
mod storm;

use line::{Action, Line, Response};
pub(crate) use line::{gsi_at, handle};
use pawl_abi::image::Trigger;
use pawl_abi::info::InterruptInfo;
use pawl_abi::{CpuSet, Delivery, Error, Gsi};
pub(crate) use steering::{steer, steer_after_switch};

use crate::arch::interrupts::{Pin, VECTORS};
use crate::base::{Vector, Wiring, cpus};
use crate::ipc::Signal;
use crate::sched;
use crate::sync::{IrqGuard, Mutex};

/// Held while lines, handlers or routes change.
static SETUP: Mutex<()> = Mutex::new(()).named("interrupt set-up");

fn set_up<R>(change: impl FnOnce() -> R) -> R {
    sched::roaming(|| {
        let _setup = SETUP.lock();
        change()
    })
}

fn vectors() -> impl Iterator<Item = Vector> {
    (0..VECTORS).map(Vector::new)
}

/// Where a line's interrupts go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    delivery: Delivery,
    cpus: CpuSet,
}

impl Route {
    /// Fails if a CPU is not online, or if fixed delivery cannot address all the CPUs at once.
    pub fn new(delivery: Delivery, cpus: CpuSet) -> Result<Self, Error> {
        if cpus.is_empty() || !cpus::online().covers(cpus) {
            Err(Error::NoSuchCpu)
        } else if delivery == Delivery::Fixed && !Pin::can_reach_all(cpus) {
            Err(Error::Unaddressable)
        } else {
            Ok(Self { delivery, cpus })
        }
    }
}

/// The settings with which a handler is registered.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// The line.
    pub wiring: Wiring,
    /// The line's route. It is ignored if the line is shared and has a route already.
    pub route: Route,
    /// Whether the line may be shared. Up to 32 handlers can share a line, if all of them set this.
    pub shared: bool,
    /// Whether a level-triggered line stays masked from each interrupt until
    /// [`Registration::acknowledge`], as it must for a driver in a thread.
    pub acknowledges: bool,
}

/// An interrupt handler. It runs in interrupt context, on any CPU of the route.
pub trait Handler: Sync {
    /// Returns whether the handler's device had raised the line.
    fn handle(&self, irq: &mut IrqGuard) -> bool;
}

impl<F: Fn(&mut IrqGuard) -> bool + Sync> Handler for F {
    fn handle(&self, irq: &mut IrqGuard) -> bool {
        self(irq)
    }
}

/// A handler on a line. Dropping it removes the handler, and sleeps until no CPU is running it.
#[must_use = "the handler is removed when this is dropped"]
pub struct Registration {
    vector: Vector,
    /// One bit, which no other handler of the line has.
    bit: u32,
}

/// Adds a handler to a line, and unmasks the line.
pub fn register(request: &Request, handler: &'static dyn Handler) -> Result<Registration, Error> {
    add(request, Response::Run(handler))
}

/// [`register`], with a handler that sends `signal`.
pub(crate) fn forward(request: &Request, signal: Signal) -> Result<Registration, Error> {
    add(request, Response::Send(signal))
}

fn add(request: &Request, response: Response) -> Result<Registration, Error> {
    let masks_until_ack = request.acknowledges && request.wiring.trigger == Trigger::Level;
    set_up(|| {
        let vector =
            Line::find(request.wiring.gsi).map_or_else(|| Line::assign(request.wiring.gsi), Ok)?;
        let bit = Line::at(vector).add(request, |bit| Action { response, bit, masks_until_ack })?;
        Ok(Registration { vector, bit })
    })
}

impl Registration {
    /// Reports that the device has been served. The line is unmasked once all its handlers have done so.
    #[inline]
    pub fn acknowledge(&self) {
        Line::at(self.vector).acknowledge(self.bit);
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        set_up(|| Line::at(self.vector).remove(self.bit));
    }
}

/// Changes the route of a line that has handlers, without losing an interrupt. It also unmasks a line
/// that was masked because of an interrupt storm.
pub fn reroute(gsi: Gsi, route: Route) -> Result<(), Error> {
    set_up(|| Line::at(Line::find(gsi).ok_or(Error::NotFound)?).reroute(route))
}

/// Describes the first line that has handlers and whose number is at least `gsi`.
pub fn info_from(gsi: Gsi) -> Option<InterruptInfo> {
    let lines = vectors().map(Line::at).filter(|line| line.gsi() >= gsi && line.is_used());
    lines.min_by_key(|line| line.gsi())?.info()
}
