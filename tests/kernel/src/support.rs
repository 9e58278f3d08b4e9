//! What the tests share. The thread that runs them has the highest priority, and is pinned to CPU 0.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::cell::RefCell;
use core::marker::PhantomData;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use pawl_abi::info::ThreadState;
use pawl_abi::{CpuId, Instant, Priority};
use pawl_kernel::base::cpus;
use pawl_kernel::mm::{Ref, frame};
use pawl_kernel::sched::{self, Spec, Thread, Timer};
use pawl_kernel::sync::{IrqGuard, Kernel, SpinLock, Wait};
use pawl_kernel::{smp, time};

macro_rules! println {
    ($($text:tt)*) => { pawl_kernel::print(format_args!($($text)*)) };
}

/// Lists a module's tests.
macro_rules! tests {
    ($($test:ident),* $(,)?) => {
        pub const TESTS: &[crate::Test] = &[$((stringify!($test), $test)),*];
    };
}

pub const fn micros(count: u64) -> Duration {
    Duration::from_micros(count)
}

pub const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub fn within(duration: Duration) -> Wait {
    Wait::until(time::now() + duration)
}

pub fn cpus() -> usize {
    cpus::online().len()
}

/// CPU `index`, counted round those that are online.
pub fn cpu(index: usize) -> CpuId {
    CpuId::wrapping(index % cpus())
}

pub fn this_cpu() -> CpuId {
    pawl_kernel::arch::cpu::id()
}

/// A thread that may use every CPU.
pub fn at(priority: u8) -> Spec {
    Spec::new("test", Priority::new(priority))
}

/// Threads that may borrow what outlives `'env`.
pub struct Scope<'env> {
    threads: RefCell<Vec<Ref<Thread>>>,
    borrows: PhantomData<&'env mut &'env ()>,
}

/// Runs `body`, and then waits for the threads that it has started.
pub fn scope<'env, R>(body: impl FnOnce(&Scope<'env>) -> R) -> R {
    let scope = Scope { threads: RefCell::default(), borrows: PhantomData };
    let result = body(&scope);
    scope.threads.take().iter().for_each(|thread| join(thread));
    result
}

impl<'env> Scope<'env> {
    pub fn spawn(&self, spec: Spec, body: impl FnOnce() + Send + 'env) -> Ref<Thread> {
        let body: Box<dyn FnOnce() + Send + 'env> = Box::new(body);
        // SAFETY: `scope` joins the thread before `'env` ends, and a panic never returns.
        let body: Box<dyn FnOnce() + Send> = unsafe { core::mem::transmute(body) };
        let thread = sched::spawn(spec, body).expect("there is room for a thread");
        self.threads.borrow_mut().push(thread.clone());
        thread
    }

    /// Starts a thread, and returns once that waits for something.
    pub fn spawn_blocked(&self, spec: Spec, body: impl FnOnce() + Send + 'env) -> Ref<Thread> {
        let thread = self.spawn(spec, body);
        until(|| state(&thread) == ThreadState::Blocked);
        thread
    }
}

/// Runs `body` in a thread on each CPU at once.
pub fn on_every_cpu(body: impl Fn() + Sync) {
    scope(|scope| cpus::online().iter().for_each(|cpu| drop(scope.spawn(at(10).on(cpu), &body))));
}

pub fn join(thread: &Thread) {
    thread.join(Wait::FOREVER).expect("the wait is endless");
}

pub fn state(thread: &Thread) -> ThreadState {
    ThreadState::from_raw(thread.info().state.into()).expect("the kernel gives a state")
}

/// Lets other threads run until `condition` holds. If it never does, the fixture times out.
pub fn until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        time::sleep_for(micros(100));
    }
}

/// Keeps the CPU until `condition` holds.
pub fn spin_until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        work(50);
        pawl_kernel::arch::cpu::relax();
    }
}

pub fn spin_for(duration: Duration) {
    let end = time::now() + duration;
    spin_until(|| time::now() >= end);
}

pub fn spin_until_killed() {
    spin_until(|| sched::current().is_killed());
}

/// Takes time, and does nothing.
#[inline(never)]
pub fn work(rounds: u32) {
    (0..rounds).for_each(|round| _ = core::hint::black_box(round));
}

/// The free memory, once ended threads have been freed.
pub fn free_memory() -> usize {
    pawl_sync::rcu::barrier::<Kernel>();
    frame::free_bytes()
}

/// Notes the order in which things happen.
pub struct Events(SpinLock<([u8; 32], usize)>);

impl Events {
    pub const fn new() -> Self {
        Self(SpinLock::new(([0; 32], 0)))
    }

    pub fn note(&self, event: char) {
        let (events, count) = &mut *self.0.lock_irq();
        events[*count] = event as u8;
        *count += 1;
    }

    pub fn count(&self) -> usize {
        self.0.lock_irq().1
    }

    #[track_caller]
    pub fn assert(&self, expected: &str) {
        let (events, count) = *self.0.lock_irq();
        assert_eq!(core::str::from_utf8(&events[..count]), Ok(expected));
    }
}

/// Starts a timer that runs `action` in a real interrupt on this CPU, as soon as it can.
pub fn interrupt_soon(action: fn(&Timer, Instant, &mut IrqGuard)) {
    Box::leak(Box::new(Timer::new(action))).start(Instant::ZERO);
}

/// Runs `handler` in timer interrupts on every CPU, at about `interval`, for the time of `body`.
pub fn under_interrupts<R>(interval: Duration, handler: fn(), body: impl FnOnce() -> R) -> R {
    type Job = (Duration, fn());
    static JOB: SpinLock<Option<Job>> = SpinLock::new(None);
    static TIMERS: pawl_kernel::sync::PerCpu<Timer> =
        pawl_sync::per_cpu!(Timer::new(|_, _, _| tick()));
    fn tick() {
        let job = *JOB.lock_irq();
        if let Some((interval, handler)) = job {
            handler();
            TIMERS.of(this_cpu()).start(time::now() + interval);
        }
    }
    *JOB.lock_irq() = Some((interval, handler));
    smp::call(cpus::online(), &|| TIMERS.of(this_cpu()).start(Instant::ZERO));
    let result = body();
    *JOB.lock_irq() = None;
    smp::call(cpus::online(), &|| _ = TIMERS.of(this_cpu()).cancel(&IrqGuard::enter()));
    result
}

pub struct Flag(AtomicBool);

impl Flag {
    pub const fn new() -> Self {
        Self(AtomicBool::new(false))
    }

    pub fn set(&self) {
        self.0.store(true, SeqCst);
    }

    pub fn is_set(&self) -> bool {
        self.0.load(SeqCst)
    }
}

/// A seeded generator: SplitMix64.
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ mixed >> 31) % bound
    }

    /// Some of `cpus`, at least one.
    pub fn subset(&mut self, cpus: pawl_abi::CpuSet) -> pawl_abi::CpuSet {
        let one = cpus.iter().skip(self.below(cpus.len() as u64) as usize).take(1).collect();
        if self.below(2) == 0 {
            one
        } else {
            (cpus & pawl_abi::CpuSet::from_bits(self.below(u64::MAX))) | one
        }
    }
}

/// Data that is torn for a while in each update, so that a breach of exclusion shows.
#[derive(Default)]
pub struct Pair(u64, u64);

impl Pair {
    pub const fn new() -> Self {
        Self(0, 0)
    }

    #[track_caller]
    pub fn get(&self) -> u64 {
        let first = *core::hint::black_box(&self.0);
        work(5);
        assert_eq!(first, *core::hint::black_box(&self.1), "a writer was not excluded");
        first
    }

    #[track_caller]
    pub fn bump(&mut self) {
        let next = self.get() + 1;
        *core::hint::black_box(&mut self.0) = next;
        work(20);
        *core::hint::black_box(&mut self.1) = next;
    }
}
