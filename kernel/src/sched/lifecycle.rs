//! The birth and the end of threads.
//!
//! A running thread holds a reference to itself. An RCU callback drops that and frees the stack: after
//! a grace period the thread has left its stack, and no timer or waker can still be looking at it.

use core::mem::{ManuallyDrop, offset_of};
use core::ptr::NonNull;
use core::time::Duration;

use pawl_abi::info::name_field;
use pawl_abi::{CpuId, CpuSet, Error, Instant, Priority};
use pawl_sync::rcu::{self, Callback};
use pawl_sync::{NoPreemption, per_cpu};
use spin::Once;

use super::thread::check_online;
use super::{Budget, Thread, current, preempt, registry, roaming, switch};
use crate::arch::context::Context;
use crate::mm::stack::KernelStack;
use crate::mm::{Account, Ref};
use crate::object::UserThread;
use crate::sync::{IrqGuard, Kernel, PerCpu, PreemptGuard};
use crate::{smp, time, trace};

/// The most bytes that a thread's closure may capture. They lie on its stack.
const MAX_CAPTURES: usize = 1024;

static IDLE_THREADS: PerCpu<Once<Ref<Thread>>> = per_cpu!(Once::new());

/// How a thread is to be scheduled.
#[derive(Clone)]
pub struct Spec {
    /// Its name, padded with zeros.
    pub name: [u8; 16],
    /// At least [`Priority::MIN`].
    pub priority: Priority,
    /// Online CPUs, at least one.
    pub affinity: CpuSet,
    /// How long it runs before its equals get a turn, or `None` for FIFO.
    pub quantum: Option<Duration>,
    /// What limits its time in user mode.
    pub budget: Option<Ref<Budget>>,
}

impl Spec {
    /// A FIFO thread that may use every CPU.
    pub fn new(name: &str, priority: Priority) -> Self {
        Self {
            name: name_field(name),
            priority,
            affinity: smp::online(),
            quantum: None,
            budget: None,
        }
    }

    /// The same, pinned to `cpu`.
    #[must_use]
    pub fn on(self, cpu: CpuId) -> Self {
        Self { affinity: CpuSet::only(cpu), ..self }
    }
}

/// Starts a kernel thread, which ends when `body` returns.
pub fn spawn(spec: Spec, body: impl FnOnce() + Send + 'static) -> Result<Ref<Thread>, Error> {
    // Only the very first thread is started where that cannot sleep.
    if preempt::context().is_preemptible() {
        pace_spawning();
    }
    Ok(NewThread::new(spec, UserThread::none(), Account::kernel(), body)?.start())
}

/// Returns once the memory of every thread that has ended is free.
pub fn reap_now() {
    if rcu::pending::<Kernel>() > 0 {
        roaming(rcu::barrier::<Kernel>);
    }
}

/// Keeps ended threads from piling up while the thread that frees them does not get to run.
pub fn pace_spawning() {
    if rcu::pending::<Kernel>() >= rcu::MAX_PENDING {
        reap_now();
    }
}

/// A thread that has all it needs, and has not run. Dropping it forgets its body.
///
/// Each thread ends in a callback, so whoever makes threads calls [`pace_spawning`].
pub struct NewThread(Ref<Thread>);

impl NewThread {
    pub fn new<F: FnOnce() + Send + 'static>(
        spec: Spec,
        user: UserThread,
        account: &'static Account,
        body: F,
    ) -> Result<Self, Error> {
        unsafe extern "C" fn run<F: FnOnce()>(body: *mut u8) -> ! {
            // SAFETY: a switch has just begun this thread, with one guard's worth of interrupts off,
            // and `new` left the body at this address.
            unsafe {
                let irq = IrqGuard::adopt();
                switch::finish_switch(&irq);
                drop(irq);
                body.cast::<F>().read()();
            }
            exit()
        }
        const { assert!(size_of::<F>() <= MAX_CAPTURES && align_of::<F>() <= 64) };
        check_online(spec.affinity)?;
        if spec.priority == Priority::IDLE {
            return Err(Error::InvalidArgument);
        }
        let stack = KernelStack::new(account)?;
        let place = stack.top().as_ptr::<F>().wrapping_sub(1);
        // SAFETY: the stack is new, and its top is aligned to a page.
        let context = unsafe { Context::new(stack.top(), place.cast(), run::<F>) };
        let thread = Self::allocate(spec, user, context, Some(stack), account)?;
        // SAFETY: as above.
        unsafe { place.write(body) };
        Ok(Self(thread))
    }

    #[inline(never)]
    fn allocate(
        spec: Spec,
        user: UserThread,
        context: Context,
        stack: Option<KernelStack>,
        account: &'static Account,
    ) -> Result<Ref<Thread>, Error> {
        Ref::new_with(account, || Thread::new(spec, user, context, stack))
    }

    pub fn thread(&self) -> &Ref<Thread> {
        &self.0
    }

    pub fn start(self) -> Ref<Thread> {
        registry::insert(&self.0);
        trace::introduce(&self.0);
        // SAFETY: a new thread is as good as parked, and now holds a reference to itself.
        unsafe { switch::unpark(Ref::into_raw(self.0.clone()), &IrqGuard::enter()) };
        self.0
    }
}

/// Ends the calling thread.
pub fn exit() -> ! {
    unsafe fn reap(callback: NonNull<Callback>) {
        // SAFETY: the callback is a thread's, and this takes over the reference that `start` made.
        let thread = unsafe {
            Ref::<Thread>::from_raw(callback.byte_sub(offset_of!(Thread, reaper)).cast())
        };
        drop(thread.stack.take());
    }
    let thread = current();
    // SAFETY: this is the task's thread.
    assert!(!unsafe { thread.task().holds_mutex() }, "a thread ended with a mutex held");
    // From here to the switch is one step. Whoever sees that the thread has ended finds its callback.
    let preemption = PreemptGuard::enter();
    // SAFETY: a thread ends once, and its own reference keeps it until the callback.
    unsafe {
        rcu::call_raw::<Kernel>(thread.as_ptr().byte_add(offset_of!(Thread, reaper)).cast(), reap)
    };
    registry::remove(&thread);
    thread.ended.complete_all();
    let mut irq = IrqGuard::enter();
    drop(preemption);
    switch::park(&mut irq, Instant::NEVER);
    unreachable!("a thread that has ended was woken")
}

/// Makes the code that is starting this CPU its idle thread, and the CPU one that runs threads.
pub fn start_cpu() -> Result<(), Error> {
    let irq = IrqGuard::enter();
    let spec = Spec::new("idle", Priority::IDLE).on(irq.cpu());
    let idle =
        NewThread::allocate(spec, UserThread::none(), Context::running(), None, Account::kernel())?;
    registry::insert(&idle);
    // SAFETY: the reference is never dropped.
    unsafe { switch::start(Ref::into_raw(idle.clone()), &irq) };
    IDLE_THREADS.get(&irq).call_once(|| idle);
    smp::mark_online(irq.cpu());
    Ok(())
}

/// The idle thread of an online CPU.
pub fn idle_thread(cpu: CpuId) -> Option<&'static Thread> {
    IDLE_THREADS.of(cpu).get().map(|thread| &**thread)
}

/// The rest of the life of the code that started this CPU.
pub fn idle() -> ! {
    // SAFETY: a CPU starts with interrupts off once, and no guard for that.
    let mut irq = ManuallyDrop::new(unsafe { IrqGuard::adopt() });
    loop {
        preempt::reschedule_if_due(&mut irq);
        time::drop_stale_deadline(&irq);
        preempt::halt_until_interrupt(&mut irq);
    }
}
