//! The context switch, and the points at which the running thread gives way.

use core::mem::offset_of;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use pawl_abi::trace::Kind;
use pawl_sched::Switch;
use pawl_sync::atomic::AtomicU16;
use pawl_sync::{Level, rcu};

use super::meter::Turn;
use super::run_queues::{Here, SCHEDULER};
use super::{Thread, current};
use crate::arch::context::FloatState;
use crate::arch::{clock, cpu};
use crate::mm::Ref;
use crate::sync::{IrqGuard, Kernel};
use crate::upcall::Upcalls;
use crate::{preempt, time};

/// Flags for the work that a switch may have to do beside changing registers. Each thread has some, and
/// the machine has others. Usually none is set, and a switch finds that out with a single test.
pub enum Hooks {}

impl Hooks {
    // The flags of a thread.
    const FLOAT: u16 = 1;
    pub(super) const BUDGET: u16 = 2;
    pub(super) const QUANTUM: u16 = 16;
    /// Set while the thread runs on its budget's grace.
    pub(super) const GRACE: u16 = 32;
    /// Set while a group boosts the thread.
    pub(super) const SLICES: u16 = 64;
    pub(super) const METERED: u16 = Self::BUDGET | Self::QUANTUM | Self::GRACE | Self::SLICES;
    // The flags of the machine.
    pub const STEERING: u16 = 4;
    pub const TRACE: u16 = 8;
}

static MACHINE_HOOKS: AtomicU16 = AtomicU16::new(0);

pub fn set_hook(hook: u16, is_on: bool) {
    if is_on {
        MACHINE_HOOKS.fetch_or(hook, SeqCst)
    } else {
        MACHINE_HOOKS.fetch_and(!hook, SeqCst)
    };
}

pub(super) fn is_steering() -> bool {
    MACHINE_HOOKS.load(SeqCst) & Hooks::STEERING != 0
}

/// Makes the running code this CPU's idle thread.
///
/// # Safety
/// It must be the CPU's first call, and `idle` a new thread that is pinned to the CPU.
pub(super) unsafe fn start(idle: &'static Thread, irq: &IrqGuard) {
    idle.ticks.store(-(clock::ticks() as i64), Relaxed);
    // SAFETY: the caller's promise.
    unsafe {
        cpu::set_current(core::ptr::from_ref(idle).cast());
        SCHEDULER.start(Here(irq), (&idle.entity).into());
    }
}

/// Runs another thread, and returns when the calling thread is run again.
#[inline(always)]
pub(super) fn switch(Switch { next }: Switch, is_hand_off: bool, irq: &mut IrqGuard) {
    // SAFETY: the scheduler knows only the entities of threads, and they stay while it does.
    let next = unsafe { Ref::around(next.as_ref(), offset_of!(Thread, entity)) };
    switch_between(&current(), next, is_hand_off, irq);
}

#[inline(always)]
pub(super) fn switch_between(
    previous: &Thread,
    next: &Thread,
    is_hand_off: bool,
    irq: &mut IrqGuard,
) {
    if previous.hooks.load(Relaxed) | next.hooks.load(Relaxed) | MACHINE_HOOKS.load(SeqCst) != 0 {
        core::hint::cold_path();
        run_hooks(previous, next, is_hand_off, irq);
    }
    let now = clock::ticks() as i64;
    previous.ticks.store(previous.ticks.load(Relaxed).wrapping_add(now), Relaxed);
    next.ticks.store(next.ticks.load(Relaxed).wrapping_sub(now), Relaxed);
    // SAFETY: the scheduler has chosen `next`, so it is suspended, and interrupts are off. A kernel
    // thread borrows whichever table is loaded.
    unsafe {
        if let Some(page_table) = next.page_table {
            page_table.ensure_loaded();
        }
        cpu::set_current(core::ptr::from_ref(next).cast());
        previous.context.switch_to(&next.context);
        finish_switch(irq);
    }
}

/// # Safety
/// It must be the first thing that a thread does after a switch to it.
#[inline(always)]
pub(super) unsafe fn finish_switch(irq: &IrqGuard) {
    // SAFETY: the caller's promise.
    unsafe { SCHEDULER.finish_switch(Here(irq)) };
}

#[inline(always)]
fn run_hooks(previous: &Thread, next: &Thread, is_hand_off: bool, irq: &IrqGuard) {
    let (leaving, coming) = (previous.hooks.load(Relaxed), next.hooks.load(Relaxed));
    if (leaving | coming) & Hooks::FLOAT != 0 {
        let from = (leaving & Hooks::FLOAT != 0).then_some(&previous.float);
        let to = (coming & Hooks::FLOAT != 0).then_some(&next.float);
        // SAFETY: a thread with this hook has its state loaded exactly while it runs.
        unsafe { FloatState::switch(from, to) };
    }
    if (leaving | coming) & Hooks::METERED != 0 {
        let now = time::now_inline();
        if leaving & Hooks::METERED != 0 {
            previous.stop_meter(now, irq);
        }
        if coming & Hooks::METERED != 0 {
            next.start_meter(now, irq);
        }
    }
    let machine = MACHINE_HOOKS.load(SeqCst);
    if machine & Hooks::STEERING != 0 {
        Kernel::steer_after_switch(irq);
    }
    if machine & Hooks::TRACE != 0 {
        trace_switch(next, is_hand_off);
    }
}

#[inline(never)]
fn trace_switch(next: &Thread, is_hand_off: bool) {
    if is_hand_off {
        Kernel::trace(Kind::Wake, || (next.id(), 0));
    }
    next.trace_running();
}

/// Gives the running thread floating-point state. Interrupts must be masked.
pub fn start_using_float() {
    let thread = current();
    thread.hooks.fetch_or(Hooks::FLOAT, SeqCst);
    // SAFETY: it is the running thread's.
    unsafe { FloatState::switch(None, Some(&thread.float)) };
}

/// A point of preemption, at which `irq` is all that is disabled.
#[inline(always)]
pub fn reschedule(irq: &mut IrqGuard) {
    // SAFETY: a read section would have raised the counter, or would borrow the guard.
    unsafe { rcu::quiescent(irq) };
    match current().meter.take_turn() {
        Turn::GoesOn => {}
        turn => return end_turn(turn, irq),
    }
    match SCHEDULER.reschedule(Here(irq)) {
        Some(order) => switch(order, false, irq),
        None => stay(irq),
    }
}

#[cold]
#[inline(never)]
fn end_turn(turn: Turn, irq: &mut IrqGuard) {
    rotate(turn == Turn::QuantumSpent, irq);
}

/// Finishes a reschedule that has found the right thread running already.
#[inline(always)]
fn stay(irq: &IrqGuard) {
    if current().hooks.load(Relaxed) & Hooks::SLICES != 0 {
        current().restart_meter(irq);
    }
    if is_steering() {
        Kernel::steer(irq);
    }
}

#[inline(always)]
pub(super) fn assert_may_switch() {
    #[cold]
    #[inline(never)]
    fn fail() -> ! {
        panic!("a thread gave up its CPU in atomic context")
    }
    if !preempt::context().is_only(Level::Interrupts) {
        fail();
    }
}

/// Lets the other threads of the caller's priority run. `irq` must be all that is disabled.
pub fn yield_now(irq: &mut IrqGuard) {
    assert_may_switch();
    rotate(true, irq);
}

#[inline(always)]
fn rotate(at_base_too: bool, irq: &mut IrqGuard) {
    match SCHEDULER.rotate(Here(irq), at_base_too) {
        Some(order) => switch(order, false, irq),
        None => stay(irq),
    }
}
