//! One interrupt line: its handlers, its route and its mask.
//!
//! A line keeps its vector for ever once it has one. An interrupt may still be in flight when the
//! line's last handler is removed, and it must not reach the handlers of another line.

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

/// One handler of a line, like Linux's `irqaction`.
pub(super) struct Action {
    pub response: Response,
    /// Identifies the handler among those of its line.
    pub bit: u32,
    /// Whether each interrupt masks the line until this handler has acknowledged it.
    pub masks_until_ack: bool,
}

/// What an action does in the interrupt.
pub(super) enum Response {
    Run(&'static dyn Handler),
    /// Signals a driver in a process. Only the driver can tell whether its device raised the line, so
    /// the interrupt always counts as claimed.
    Send(Signal),
}

pub(super) struct Line {
    gsi: AtomicU32,
    actions: RcuList<Action>,
    rate_limit: RateLimit,
    pub steering: Steering,
    /// `None` while the line has no handlers.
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
    /// The bits of the handlers that have yet to acknowledge an interrupt.
    unacknowledged: u32,
    has_stormed: bool,
}

impl State {
    #[inline(never)]
    fn update_mask(&mut self) {
        self.pin.set_masked(self.bits == 0 || self.unacknowledged != 0 || self.has_stormed);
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

    /// Gives a line its vector. The caller holds `SETUP`, as it does for `add`, `remove` and `reroute`.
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

    /// Applies `change` if the line has handlers, and then masks or unmasks the line to match its state.
    fn update<R>(&self, change: impl FnOnce(&mut State) -> R) -> Option<R> {
        let mut state = self.state.lock_irq();
        let state = state.as_mut()?;
        let result = change(state);
        state.update_mask();
        Some(result)
    }

    /// Adds a handler, and returns its bit.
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
            *self.state.lock_irq() = Some(State {
                pin,
                wiring,
                route,
                shared,
                bits,
                unacknowledged: 0,
                has_stormed: false,
            });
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
        self.acknowledge(bit);
        if was_last == Some(true) {
            let mut state = self.state.lock_irq();
            self.steering.stop(self.vector());
            *state = None;
        }
    }

    #[inline(always)]
    fn mask_until_acknowledged(&self, bit: u32, irq: &IrqGuard) {
        if let Some(state) = &mut *self.state.lock_in(irq) {
            state.unacknowledged |= bit;
            state.pin.set_masked(true);
        }
    }

    #[inline]
    pub fn acknowledge(&self, bit: u32) {
        self.update(|state| state.unacknowledged &= !bit);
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
            // The grace period makes every CPU pass through the scheduler, which sets that CPU's
            // task-priority register and steers the line.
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
        if action.masks_until_ack {
            // This comes before the handler, because the driver may acknowledge at once from another CPU.
            line.mask_until_acknowledged(action.bit, irq);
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
