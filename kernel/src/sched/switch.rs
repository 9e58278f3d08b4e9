//! Carrying out the scheduler's decisions.

use core::mem::offset_of;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use pawl_abi::trace::Kind;
use pawl_abi::{CpuId, CpuSet, Instant, Priority};
use pawl_sched::{Activity, Entity, HandOff, Machine, RunQueue, Scheduler, Switch};
use pawl_sync::atomic::AtomicU16;
use pawl_sync::{CPUS, Level, NoPreemption, per_cpu, rcu};

use super::meter::Turn;
use super::{Thread, current, preempt};
use crate::arch::context::FloatState;
use crate::arch::{clock, cpu};
use crate::sync::{IrqGuard, PerCpu, SpinLock};
use crate::time::{self, Timer};
use crate::{irq, trace};

static SCHEDULER: Scheduler<SpinLock<()>> =
    Scheduler::new([const { RunQueue::new(SpinLock::new(()).named("run queue")) }; CPUS]);

/// Reasons for a switch to do more than change registers. One test covers them all.
pub enum Hooks {}

impl Hooks {
    // A thread's.
    const FLOAT: u16 = 1;
    pub(super) const BUDGET: u16 = 2;
    pub(super) const QUANTUM: u16 = 16;
    /// Set while the thread runs on its budget's grace.
    pub(super) const GRACE: u16 = 32;
    /// Set while a group boosts the thread.
    pub(super) const SLICES: u16 = 64;
    pub(super) const METERED: u16 = Self::BUDGET | Self::QUANTUM | Self::GRACE | Self::SLICES;
    // The machine's.
    pub const STEERING: u16 = 4;
    pub const TRACE: u16 = 8;
}

/// Each goes on with an unfinished search for a thread that its CPU can pull.
static PULLS: PerCpu<Timer> = per_cpu!(Timer::new(|timer, _, irq| {
    let cpus = PULLS.iter().filter(|&(_, pull)| core::ptr::eq(pull, timer));
    cpus.for_each(|(cpu, _)| SCHEDULER.resume_pull(Here(irq), cpu));
}));

static MACHINE_HOOKS: AtomicU16 = AtomicU16::new(0);

pub fn set_hook(hook: u16, is_on: bool) {
    if is_on {
        MACHINE_HOOKS.fetch_or(hook, SeqCst)
    } else {
        MACHINE_HOOKS.fetch_and(!hook, SeqCst)
    };
}

#[inline(always)]
fn is_steering() -> bool {
    MACHINE_HOOKS.load(SeqCst) & Hooks::STEERING != 0
}

#[derive(Clone, Copy)]
struct Here<'a>(&'a IrqGuard);

// SAFETY: the guard keeps the caller on its CPU.
unsafe impl Machine for Here<'_> {
    type Lock = SpinLock<()>;

    #[inline(always)]
    fn cpu(self) -> CpuId {
        self.0.cpu()
    }

    #[inline(always)]
    fn lock(self, lock: &Self::Lock) {
        core::mem::forget(lock.lock_in(self.0));
    }

    #[inline(always)]
    unsafe fn unlock(self, lock: &Self::Lock) {
        // SAFETY: `lock` forgot the guard.
        unsafe { lock.force_unlock() };
    }

    #[inline(always)]
    fn request_reschedule(self, cpu: CpuId) {
        preempt::request_reschedule(cpu, self.0);
    }

    #[inline(always)]
    fn reschedule_here(self) {
        preempt::request_reschedule_here();
    }

    #[inline(always)]
    fn running_priority_changed(self, cpu: CpuId) {
        if is_steering() {
            self.request_reschedule(cpu);
        }
    }

    fn level_fell(self, cpu: CpuId) {
        // The interrupt sets the watermark anew. Until then, one is enough.
        SCHEDULER.clear_watermark(cpu);
        time::interrupt_now(cpu);
    }

    fn defer_pull(self, cpu: CpuId, urgency: Priority) {
        // SAFETY: the timer is a static.
        unsafe { PULLS.of(cpu).defer(urgency, self.0) };
    }
}

#[inline(always)]
fn entity_of(thread: NonNull<Thread>) -> NonNull<Entity> {
    // SAFETY: the field lies within the thread.
    unsafe { thread.byte_add(offset_of!(Thread, entity)) }.cast()
}

/// Makes the running code this CPU's idle thread.
///
/// # Safety
/// It must be the CPU's first call, and `idle` a thread for it that lasts for ever.
pub(super) unsafe fn start(idle: NonNull<Thread>, irq: &IrqGuard) {
    // SAFETY: the caller's promise.
    unsafe {
        idle.as_ref().ticks.store(-(clock::ticks() as i64), Relaxed);
        cpu::set_current(idle.as_ptr().cast());
        SCHEDULER.start(Here(irq), entity_of(idle));
    }
}

/// Runs another thread, and returns when this one is run again.
#[inline(always)]
fn switch(Switch { next }: Switch, is_hand_off: bool, irq: &mut IrqGuard) {
    // SAFETY: the scheduler knows only the entities of threads, and they stay while it does.
    let next = unsafe { next.byte_sub(offset_of!(Thread, entity)).cast::<Thread>().as_ref() };
    switch_between(&current(), next, is_hand_off, irq);
}

#[inline(always)]
fn switch_between(previous: &Thread, next: &Thread, is_hand_off: bool, irq: &mut IrqGuard) {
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
        irq::steer_after_switch(irq);
    }
    if machine & Hooks::TRACE != 0 {
        trace_switch(next, is_hand_off);
    }
}

#[inline(never)]
fn trace_switch(next: &Thread, is_hand_off: bool) {
    if is_hand_off {
        trace::record(Kind::Wake, || (next.id(), 0));
    }
    trace::record_switch(next);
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
pub(super) fn reschedule(irq: &mut IrqGuard) {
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

/// What is left to do of a reschedule that has found the right thread running.
#[inline(always)]
fn stay(irq: &IrqGuard) {
    if current().hooks.load(Relaxed) & Hooks::SLICES != 0 {
        current().restart_meter(irq);
    }
    if is_steering() {
        irq::steer(irq);
    }
}

#[inline(always)]
fn assert_may_switch() {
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
#[inline(always)]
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

/// Sets the calling thread's timer ahead of `work`, which may wait until `deadline`, and lets other
/// threads in between the two. It is for waits that take long enough without that step.
#[inline(always)]
pub fn with_timeout<R>(
    deadline: Instant,
    irq: &mut IrqGuard,
    work: impl FnOnce(&mut IrqGuard) -> R,
) -> R {
    if deadline != Instant::NEVER && deadline != Instant::ZERO {
        set_timeout(deadline, irq);
        irq.pause();
    }
    let result = work(irq);
    cancel_timeout(irq);
    result
}

/// Lets other threads in first, since the switch to the caller has just kept them out.
#[inline(always)]
fn cancel_timeout(irq: &mut IrqGuard) {
    if current().timeout.is_pending() {
        irq.pause();
        current().timeout.cancel(irq);
    }
}

#[inline(never)]
fn set_timeout(deadline: Instant, irq: &IrqGuard) {
    // If it is pending, `with_timeout` has set it, perhaps at a priority that has changed since.
    if !current().timeout.refile(irq) {
        // SAFETY: the callers cancel it, and a thread is freed a grace period after its end.
        unsafe { current().timeout.start_in_place(time::ahead_of(deadline), irq) };
    }
}

/// Runs `sleep` with the thread's timer set for `deadline`.
#[inline(always)]
fn sleep_until(deadline: Instant, irq: &mut IrqGuard, sleep: impl FnOnce(&mut IrqGuard)) {
    assert_may_switch();
    if deadline != Instant::NEVER {
        set_timeout(deadline, irq);
    }
    sleep(irq);
    if deadline != Instant::NEVER {
        cancel_timeout(irq);
    }
}

#[inline(always)]
fn block(irq: &mut IrqGuard) {
    preempt::admit_interrupts(irq);
    if let Some(order) = SCHEDULER.block(Here(irq)) {
        switch(order, false, irq);
    }
}

#[inline(always)]
pub fn park(irq: &mut IrqGuard, deadline: Instant) {
    sleep_until(
        deadline,
        irq,
        #[inline(always)]
        #[expect(clippy::redundant_closure, reason = "a function's shim would not be inlined")]
        |irq| block(irq),
    );
}

/// # Safety
/// As for [`Platform::unpark`](pawl_sync::Platform::unpark).
#[inline(always)]
pub unsafe fn unpark(thread: NonNull<Thread>, irq: &IrqGuard) {
    // SAFETY: the caller's promise.
    unsafe {
        trace::record(Kind::Wake, || (thread.as_ref().id(), 0));
        SCHEDULER.wake(Here(irq), entity_of(thread));
    }
}

/// # Safety
/// As for `unpark`.
#[inline(always)]
pub unsafe fn hand_off(next: NonNull<Thread>, irq: &mut IrqGuard, deadline: Instant) {
    // SAFETY: the caller's promise.
    sleep_until(
        deadline,
        irq,
        #[inline(always)]
        |irq| unsafe { wake_and_block(next, irq) },
    );
}

/// # Safety
/// As for `unpark`.
#[inline(always)]
unsafe fn wake_and_block(next: NonNull<Thread>, irq: &mut IrqGuard) {
    // SAFETY: the caller's promise. One of the two ways wakes `next`.
    unsafe {
        match SCHEDULER.hand_off(Here(irq), entity_of(next)) {
            Some(order) => switch(order, true, irq),
            None => wake_and_block_slowly(next, irq),
        }
    }
}

/// # Safety
/// As for `unpark`.
#[cold]
#[inline(never)]
unsafe fn wake_and_block_slowly(next: NonNull<Thread>, irq: &mut IrqGuard) {
    // SAFETY: as in `wake_and_block`.
    unsafe {
        if SCHEDULER.adopt(Here(irq), entity_of(next).as_ref())
            && let Some(order) = SCHEDULER.hand_off(Here(irq), entity_of(next))
        {
            return switch(order, true, irq);
        }
        unpark(next, irq);
    }
    block(irq);
}

/// A switch straight to a thread that the caller may wake, which is checked before anything changes.
pub struct Direct<'a>(HandOff<'static, Here<'a>>);

/// The order to switch, which a [`Direct`] gives once it is committed.
#[must_use = "the run queue stays locked until the switch is carried out"]
pub struct Committed(());

impl<'a> Direct<'a> {
    /// # Safety
    /// `me` must be the calling thread, which is in no wait.
    #[inline(always)]
    pub unsafe fn begin(me: &Thread, next: &Thread, irq: &'a IrqGuard) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe { SCHEDULER.begin_hand_off(Here(irq), entity_of(me.into()), entity_of(next.into())) }
            .map(Self)
    }

    #[inline(always)]
    pub fn next_priority(&self) -> Priority {
        self.0.next_priority()
    }

    /// Whether the next thread is the one to run, if it has `priority`.
    #[inline(always)]
    pub fn is_straight_at(&self, priority: Priority) -> bool {
        self.0.is_straight_at(priority)
    }

    /// Gives `server`, which is the next thread or else the caller, the priority that its task gets.
    ///
    /// # Safety
    /// As for [`Platform::hand_off`](pawl_sync::Platform::hand_off) to the next thread.
    #[inline(always)]
    pub unsafe fn commit(self, server: &Thread, is_next: bool, priority: Priority) -> Committed {
        server.timeout.set_own_priority(priority);
        self.0.set_priority(is_next, priority);
        // SAFETY: the caller's promise.
        let _ = unsafe { self.0.commit() };
        Committed(())
    }
}

impl Committed {
    /// Returns when the calling thread has been woken.
    ///
    /// # Safety
    /// The threads must be those of the [`Direct`], and `irq` all that is disabled.
    #[inline(always)]
    pub unsafe fn switch(self, me: &Thread, next: &Thread, irq: &mut IrqGuard) {
        switch_between(me, next, true, irq);
    }
}

/// [`with_timeout`] for a wait that will probably end long before its deadline, as a call does.
#[inline(always)]
pub fn with_brief_timeout<R>(
    deadline: Instant,
    irq: &mut IrqGuard,
    work: impl FnOnce(&mut IrqGuard) -> R,
) -> R {
    if deadline != Instant::NEVER
        // SAFETY: as in `set_timeout`.
        && !unsafe { current().timeout.start_briefly(time::ahead_of(deadline), irq) }
    {
        set_timeout(deadline, irq);
        irq.pause();
    }
    let result = work(irq);
    if deadline != Instant::NEVER {
        current().timeout.cancel(irq);
    }
    result
}

pub fn set_priority(thread: &Thread, priority: Priority, irq: &IrqGuard) {
    thread.timeout.set_priority(priority);
    SCHEDULER.set_priority(Here(irq), &thread.entity, priority);
    // At once, and not only when the thread's own CPU has taken its IPI. The caller's own change waits
    // for the reschedule: a server that replies drops its priority just before its client takes over.
    if is_steering() && !core::ptr::eq(thread, &*current()) {
        irq::steer(irq);
    }
}

pub(super) fn set_base(thread: &Thread, priority: Priority, irq: &IrqGuard) {
    SCHEDULER.set_base(Here(irq), &thread.entity, priority);
}

/// Has `cpu` look at its timers when its level falls below `level`.
pub fn raise_watermark(cpu: CpuId, level: Priority) {
    SCHEDULER.raise_watermark(cpu, level);
}

#[inline(always)]
pub fn clear_watermark(cpu: CpuId) {
    SCHEDULER.clear_watermark(cpu);
}

pub(super) fn set_affinity(thread: &Thread, cpus: CpuSet, irq: &IrqGuard) {
    SCHEDULER.set_affinity(Here(irq), &thread.entity, cpus);
}

pub(super) fn inspect(thread: &Thread, irq: &IrqGuard) -> (Activity, CpuSet) {
    SCHEDULER.inspect(Here(irq), &thread.entity)
}

/// The priority of the thread that `cpu` runs, or is about to.
#[inline]
pub fn level(cpu: CpuId) -> Priority {
    SCHEDULER.level(cpu)
}

/// Which of `cpus` runs the lowest priority. Among equals it is `favourite`.
pub fn lowest(cpus: CpuSet, favourite: CpuId) -> Option<CpuId> {
    SCHEDULER.lowest(cpus, favourite).map(|(cpu, _)| cpu)
}
