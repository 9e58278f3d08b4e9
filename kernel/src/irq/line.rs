//! One interrupt line. It keeps its vector once it has one, so an interrupt that is still on its way
//! when the last handler leaves can never reach the handlers of another line.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use pawl_abi::image::{Polarity, Trigger};
use pawl_abi::info::InterruptInfo;
use pawl_abi::{CpuId, CpuSet, Delivery, Error, Gsi};
use pawl_sync::atomic::{AtomicU32, AtomicU64};
use pawl_sync::{CPUS, NoPreemption, rcu};

use super::steering::Steering;
use super::storm::{self, RateLimit};
use super::{Handler, Request, Route, vectors};
use crate::arch::interrupts::{Pin, VECTORS};
use crate::base::{Vector, Wiring};
use crate::ipc::Signal;
use crate::sync::{IrqGuard, Kernel, RcuList, SpinLock};

const UNASSIGNED: u32 = u32::MAX;

static LINES: [Line; VECTORS] = [const { Line::new() }; VECTORS];

pub(super) struct Action {
    pub response: Response,
    pub bit: u32,
    pub holds_line: bool,
}

/// What an action does in the interrupt.
pub(super) enum Response {
    Run(&'static dyn Handler),
    /// For a driver in a process. Only that can tell whether its device was the cause.
    Send(Signal),
}

pub(super) struct Line {
    gsi: AtomicU32,
    actions: RcuList<Action>,
    rate_limit: RateLimit,
    pub steering: Steering,
    /// `None` while it has no handlers.
    pub state: SpinLock<Option<State>>,
    /// `Relaxed`: statistics, which pair with nothing.
    counts: [AtomicU64; CPUS],
}

pub(super) struct State {
    pub pin: Pin,
    wiring: Wiring,
    route: Route,
    shared: bool,
    /// A bit for each handler.
    bits: u32,
    /// The bits that have yet to acknowledge.
    holders: u32,
    has_stormed: bool,
}

impl State {
    #[inline(never)]
    fn update_mask(&mut self) {
        self.pin.set_masked(self.bits == 0 || self.holders != 0 || self.has_stormed);
    }
}

impl Line {
    const fn new() -> Self {
        Self {
            gsi: AtomicU32::new(UNASSIGNED),
            actions: RcuList::new(),
            rate_limit: RateLimit::new(),
            steering: Steering::new(),
            state: SpinLock::new(None).named("interrupt line"),
            counts: [const { AtomicU64::new(0) }; CPUS],
        }
    }

    #[inline]
    pub fn at(vector: Vector) -> &'static Self {
        &LINES[vector.index()]
    }

    fn vector(&self) -> Vector {
        Vector::new((core::ptr::from_ref(self).addr() - LINES.as_ptr().addr()) / size_of::<Self>())
    }

    pub fn find(gsi: Gsi) -> Option<Vector> {
        vectors().find(|&vector| Self::at(vector).gsi() == gsi).filter(|_| gsi.0 != UNASSIGNED)
    }

    /// The caller holds `SETUP`, as for `add`, `remove` and `reroute`.
    pub fn assign(gsi: Gsi) -> Result<Vector, Error> {
        Pin::new(gsi).ok_or(Error::NotFound)?;
        let vector = vectors().find(|&vector| Self::at(vector).gsi().0 == UNASSIGNED);
        vector.ok_or(Error::TableFull).inspect(|&vector| Self::at(vector).gsi.store(gsi.0, SeqCst))
    }

    pub fn gsi(&self) -> Gsi {
        Gsi(self.gsi.load(SeqCst))
    }

    pub fn is_used(&self) -> bool {
        self.state.lock_irq().is_some()
    }

    /// Changes the state, if there is one, and then masks the line or not as that now demands.
    fn update<R>(&self, change: impl FnOnce(&mut State) -> R) -> Option<R> {
        let mut state = self.state.lock_irq();
        let state = state.as_mut()?;
        let result = change(state);
        state.update_mask();
        Some(result)
    }

    /// Returns the new handler's bit.
    pub fn add(&self, request: &Request, action: impl FnOnce(u32) -> Action) -> Result<u32, Error> {
        let (wiring, route, shared) = (request.wiring, request.route, request.shared);
        let bits = match &*self.state.lock_irq() {
            Some(state) if !(state.shared && shared && state.wiring == wiring) => {
                return Err(Error::Busy);
            }
            state => state.as_ref().map_or(0, |state| state.bits),
        };
        let bit = 1u32.checked_shl(bits.trailing_ones()).ok_or(Error::TableFull)?;
        let mut pin = Pin::new(wiring.gsi).ok_or(Error::NotFound)?;
        self.actions.push(action(bit)).map_err(|_| Error::OutOfMemory)?;
        if bits == 0 {
            pin.wire(wiring, self.vector());
            self.rate_limit.set_trigger(wiring.trigger);
            self.counts.iter().for_each(|count| count.store(0, Relaxed));
            *self.state.lock_irq() =
                Some(State { pin, wiring, route, shared, bits, holders: 0, has_stormed: false });
            self.reroute(route)?;
        }
        self.update(|state| state.bits |= bit);
        Ok(bit)
    }

    pub fn remove(&self, bit: u32) {
        let was_last = self.update(|state| {
            state.bits &= !bit;
            state.bits == 0
        });
        self.actions.remove(|action| action.bit == bit);
        self.release(bit);
        if was_last == Some(true) {
            let mut state = self.state.lock_irq();
            self.steering.stop(self.vector());
            *state = None;
        }
    }

    #[inline]
    pub fn release(&self, bit: u32) {
        self.update(|state| state.holders &= !bit);
    }

    pub fn reroute(&self, route: Route) -> Result<(), Error> {
        self.rate_limit.reset();
        let apply = |state: &mut State| {
            (state.route, state.has_stormed) = (route, false);
            if route.delivery == Delivery::Lowest {
                let target = self.steering.start(self.vector(), route.cpus);
                state.pin.route(route.delivery, CpuSet::only(target));
            } else {
                self.steering.stop(self.vector());
                state.pin.route(route.delivery, route.cpus);
            }
        };
        self.update(apply).ok_or(Error::NotFound)?;
        if route.delivery == Delivery::Lowest {
            // Every CPU passes through the scheduler, which sets its TPR and steers the line.
            rcu::synchronize::<Kernel>();
            super::steer(&IrqGuard::enter());
        }
        Ok(())
    }

    pub fn info(&self) -> Option<InterruptInfo> {
        let read = |state: &mut State| (state.wiring, state.route, state.has_stormed);
        let (wiring, route, has_stormed) = self.update(read)?;
        Some(InterruptInfo {
            gsi: wiring.gsi.0,
            delivery: route.delivery as u8,
            level: (wiring.trigger == Trigger::Level).into(),
            active_low: (wiring.polarity == Polarity::Low).into(),
            stormed: has_stormed.into(),
            cpus: route.cpus.bits(),
            counts: core::array::from_fn(|cpu| {
                self.counts.get(cpu).map_or(0, |count| count.load(Relaxed))
            }),
        })
    }

    #[inline(always)]
    fn count(&self, cpu: CpuId) {
        let count = &self.counts[cpu.index()];
        count.store(count.load(Relaxed) + 1, Relaxed);
    }
}

pub fn gsi_at(vector: Vector) -> Gsi {
    Line::at(vector).gsi()
}

/// Runs a line's handlers.
#[inline(always)]
pub fn handle(vector: Vector, irq: &mut IrqGuard) {
    let line = Line::at(vector);
    line.count(irq.cpu());
    let mut is_claimed = false;
    for action in line.actions.iter(&rcu::read::<Kernel>()) {
        if action.holds_line {
            // Before the handler, whose driver may acknowledge from another CPU at once.
            line.update(|state| state.holders |= action.bit);
        }
        is_claimed |= match &action.response {
            Response::Run(handler) => handler.handle(irq),
            Response::Send(signal) => {
                signal.send(irq);
                true
            }
        };
    }
    if line.rate_limit.add(is_claimed, irq)
        && line.update(|state| core::mem::replace(&mut state.has_stormed, true)) == Some(false)
    {
        storm::report(vector);
    }
}
