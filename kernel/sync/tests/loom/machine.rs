//! A platform whose CPUs are loom threads, with one task each.
//!
//! loom runs all its threads on one host thread, so the machine keeps its books in plain cells. loom
//! does not see those, and they order nothing: a missing ordering in the crate is not made up for.

use std::cell::{Cell, RefCell};
use std::ptr::{self, NonNull};
use std::time::Duration;

use loom::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use loom::sync::atomic::{AtomicBool, AtomicU32};
use loom::thread::{self, Thread};
use pawl_sync::{
    Context, CpuId, CpuSet, Instant, IrqGuard, Level, Platform, Priority, Shared, Task, Wait, rcu,
    softirq,
};

use crate::explore::reached;

/// A wait whose timer fires on its own CPU, at any moment after it has parked.
pub const SOON: Wait = Wait::until(Instant::from_nanos(1));
/// A deadline that passes only when a test calls `expire`.
pub const LATER: Instant = Instant::from_nanos(2);

/// What a CPU does that waits for a spinlock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Waiting {
    /// It polls, and never halts. Only the lock's own orderings carry the data.
    Polls,
    /// It halts at once, so that a dropped kick is a deadlock. A kick orders memory, as any wake-up
    /// does in loom, but only for a CPU that it resumes.
    Halts,
}

struct Cpu {
    task: Task<Model>,
    thread: RefCell<Option<Thread>>,
    counter: Cell<u32>,
    priority: Cell<u8>,
    is_blocked: Cell<bool>,
    halted_on: Cell<*const AtomicU32>,
    unparked: AtomicBool,
    must_reschedule: Cell<bool>,
    /// Carries what `request_reschedule` promises to make visible.
    reschedule_signal: AtomicBool,
    pending_interrupt: Cell<Option<Box<dyn FnOnce()>>>,
    /// What it waits for in [`until`].
    awaits: Cell<Option<&'static dyn Fn() -> bool>>,
}

pub struct Model {
    shared: Shared<Self>,
    cpus: Vec<Cpu>,
    waiting: Waiting,
    working: Cell<usize>,
    running: Cell<usize>,
}

std::thread_local!(static MODEL: Cell<*const Model> = const { Cell::new(ptr::null()) });
loom::thread_local!(static CPU: Cell<usize> = Cell::new(0));

fn model() -> &'static Model {
    // SAFETY: `boot` keeps the model until the execution is over.
    unsafe { MODEL.get().as_ref() }.expect("a model is booted")
}

fn here() -> &'static Cpu {
    &model().cpus[CPU.with(Cell::get)]
}

impl Cpu {
    fn new(priority: u8) -> Self {
        Self {
            // SAFETY: this is its thread.
            task: unsafe { Task::new(Priority::new(priority)) },
            thread: RefCell::new(None),
            counter: Cell::new(0),
            priority: Cell::new(priority),
            is_blocked: Cell::new(false),
            halted_on: Cell::new(ptr::null()),
            unparked: AtomicBool::new(false),
            must_reschedule: Cell::new(false),
            reschedule_signal: AtomicBool::new(false),
            pending_interrupt: Cell::new(None),
            awaits: Cell::new(None),
        }
    }

    fn of(task: *const Task<Model>) -> &'static Self {
        model().cpus.iter().find(|cpu| ptr::eq(&cpu.task, task)).expect("a task of this model")
    }

    fn block(&self) {
        self.is_blocked.set(true);
        test_conditions();
        thread::park();
    }

    fn resume(&self) {
        if self.is_blocked.replace(false) {
            self.unpark_thread();
        }
    }

    fn unpark_thread(&self) {
        self.thread.borrow().as_ref().expect("it has started").unpark();
    }

    /// Idles without a tick: only a request to reschedule makes it report to RCU.
    fn idle_until(&self, irq: &IrqGuard<Model>, is_over: impl Fn() -> bool) {
        loop {
            if self.must_reschedule.replace(false) {
                self.reschedule_signal.swap(false, Acquire);
                // SAFETY: the callers have only `irq`, and are in no read section.
                unsafe { rcu::quiescent(irq) };
            } else if is_over() {
                return;
            } else if !self.must_reschedule.get() {
                self.block();
            }
        }
    }

    fn in_handler(&self, handler: impl FnOnce()) {
        self.counter.update(|counter| counter + Context::HARDIRQ);
        handler();
        self.counter.update(|counter| counter - Context::HARDIRQ);
    }

    fn run(&self, work: impl FnOnce()) {
        *self.thread.borrow_mut() = Some(thread::current());
        work();
        test_conditions();
        assert!(Model::context().is_preemptible(), "a section was left open");
        let model = model();
        if model.working.replace(model.working.get() - 1) == 1 {
            model.cpus.iter().for_each(Self::resume);
        }
        self.idle_until(&IrqGuard::enter(), || model.working.get() == 0);
        model.running.update(|running| running - 1);
    }
}

impl Model {
    /// Runs one execution of `test`, which starts on CPU 0.
    pub fn boot(priorities: &[u8], waiting: Waiting, test: impl FnOnce()) {
        let cpus = priorities.iter().copied().map(Cpu::new).collect();
        let (working, running) = (Cell::new(priorities.len()), Cell::new(priorities.len()));
        let model = Box::new(Self { shared: Shared::new(), cpus, waiting, working, running });
        MODEL.set(&raw const *model);
        test();
        for cpu in &model.cpus {
            assert!(!cpu.unparked.load(Relaxed), "a task was unparked once too often");
            assert_eq!(cpu.priority.get(), cpu.task.base_priority().get(), "a boost was left over");
        }
    }

    /// Runs `first` here and each of `others` on a CPU of its own, until all are done.
    pub fn run(first: impl FnOnce(), others: &[&dyn Fn()]) {
        let model = model();
        assert_eq!(others.len() + 1, model.cpus.len());
        for (&work, index) in others.iter().zip(1..) {
            // SAFETY: this function returns only after `work` has.
            let work = unsafe { std::mem::transmute::<&dyn Fn(), &'static dyn Fn()>(work) };
            thread::spawn(move || {
                CPU.with(|cpu| cpu.set(index));
                here().run(work);
                // Unlike a join, this gives loom no operations to permute.
                model.cpus[0].unpark_thread();
            });
        }
        here().run(first);
        while model.running.get() != 0 {
            thread::park();
        }
    }

    pub fn task(cpu: usize) -> &'static Task<Self> {
        &model().cpus[cpu].task
    }

    /// The priority that the scheduler was last told.
    pub fn priority(cpu: usize) -> u8 {
        model().cpus[cpu].priority.get()
    }

    /// Lets the others run until `cpu` sleeps or halts.
    pub fn until_blocked(cpu: usize) {
        until(|| model().cpus[cpu].is_blocked.get());
    }

    /// Runs `handler` as an interrupt on this CPU, and then the softirqs.
    pub fn interrupt(handler: impl FnOnce()) {
        let mut irq = IrqGuard::<Self>::enter();
        here().in_handler(handler);
        softirq::run_pending(&mut irq);
    }

    /// Has `cpu` run `handler` when it next turns interrupts on.
    pub fn send_interrupt(cpu: usize, handler: impl FnOnce() + 'static) {
        model().cpus[cpu].pending_interrupt.set(Some(Box::new(handler)));
    }

    /// A context switch that RCU did not ask for.
    pub fn reschedule() {
        assert!(Self::context().is_preemptible());
        // SAFETY: the caller was preemptible.
        unsafe { rcu::quiescent(&IrqGuard::<Self>::enter()) };
    }
}

/// Sets a scene: lets the others run until `condition` holds when one of them blocks or ends a
/// section, and tests it. It does not poll, because loom never finishes with two threads that do.
pub fn until(condition: impl Fn() -> bool) {
    if !condition() {
        // SAFETY: `test_conditions` takes it back before this function returns.
        let condition = unsafe {
            std::mem::transmute::<&dyn Fn() -> bool, &'static dyn Fn() -> bool>(&condition)
        };
        test_conditions();
        here().awaits.set(Some(condition));
        thread::park();
    }
}

fn test_conditions() {
    for cpu in &model().cpus {
        if cpu.awaits.get().is_some_and(|condition| condition()) {
            cpu.awaits.set(None);
            cpu.unpark_thread();
        }
    }
}

// SAFETY: a task never leaves its CPU, and lasts as long as the execution.
unsafe impl Platform for Model {
    fn shared() -> &'static Shared<Self> {
        &model().shared
    }

    fn cpu() -> CpuId {
        CpuId::wrapping(CPU.with(Cell::get))
    }

    fn online() -> CpuSet {
        CpuSet::from_bits((1 << model().cpus.len()) - 1)
    }

    fn context() -> Context {
        Context::from_counter(here().counter.get())
    }

    fn disable(level: Level) {
        here().counter.update(|counter| counter + level.unit());
    }

    unsafe fn enable(level: Level) {
        // A failed execution unwinds outside the model.
        if std::thread::panicking() {
            return;
        }
        test_conditions();
        let cpu = here();
        cpu.counter.update(|counter| counter - level.unit());
        let context = Context::from_counter(cpu.counter.get());
        if level == Level::Softirqs {
            softirq::run_pending(&mut IrqGuard::<Self>::enter());
        } else if context.depth(Level::Interrupts) == 0
            && !context.in_interrupt()
            && let Some(handler) = cpu.pending_interrupt.take()
        {
            Self::interrupt(handler);
        }
    }

    fn request_reschedule(cpu: CpuId) {
        let cpu = &model().cpus[cpu.index()];
        cpu.reschedule_signal.swap(true, Release);
        cpu.must_reschedule.set(true);
        cpu.resume();
    }

    fn reschedule_pending() -> bool {
        false
    }

    fn current() -> NonNull<Task<Self>> {
        NonNull::from(&here().task)
    }

    fn park(irq: &mut IrqGuard<Self>, deadline: Instant) {
        assert!(Self::context().is_only(Level::Interrupts), "sleeping in atomic context");
        let cpu = here();
        if deadline < LATER {
            cpu.in_handler(|| cpu.task.expire(deadline, irq));
        }
        cpu.idle_until(irq, || cpu.unparked.swap(false, Acquire));
    }

    unsafe fn unpark(task: NonNull<Task<Self>>, _: &IrqGuard<Self>) {
        let cpu = Cpu::of(task.as_ptr());
        assert!(!cpu.unparked.swap(true, Release), "a task was unparked twice");
        cpu.resume();
    }

    unsafe fn set_priority(task: &Task<Self>, priority: Priority, _: &IrqGuard<Self>) {
        Cpu::of(task).priority.set(priority.get());
    }

    fn now() -> Instant {
        Instant::ZERO
    }

    fn spin_limit() -> u32 {
        if model().waiting == Waiting::Polls { u32::MAX } else { 0 }
    }

    fn halt_while(word: &AtomicU32, value: u32) {
        // An exchange that fails reads the newest value, and neither writes nor orders anything.
        if word.compare_exchange(u32::MAX, u32::MAX, Relaxed, Relaxed) == Err(value) {
            here().halted_on.set(word);
            here().block();
            here().halted_on.set(ptr::null());
        }
    }

    fn kick(word: *const AtomicU32) -> bool {
        let halted = model().cpus.iter().filter(|cpu| cpu.halted_on.get() == word);
        let any = halted.inspect(|cpu| cpu.resume()).count() > 0;
        if any {
            reached("a kick");
        }
        any
    }

    fn rcu_stall_timeout() -> Duration {
        Duration::from_secs(1)
    }
}

/// Where `cpu` is halted, if it is.
pub fn halted_on(cpu: usize) -> Option<usize> {
    Some(model().cpus[cpu].halted_on.get().addr()).filter(|&address| address != 0)
}
