//! The birth and the end of threads.
//!
//! A thread holds a reference to itself from its start, so it lives on even if nobody else knows it. It
//! cannot drop that reference while it still runs, so at its end it leaves the reference to a [`Reaper`].

use core::mem::ManuallyDrop;
use core::time::Duration;

use pawl_abi::info::name_field;
use pawl_abi::{CpuId, CpuSet, Error, Instant, Priority};
use pawl_sync::{NoPreemption, per_cpu};
use spin::Once;

use super::affinity::check_online;
use super::block::Parked;
use super::timer::interrupt;
use super::{Budget, Group, Reaper, Role, Thread, become_keeper, block, current, registry, switch};
use crate::arch::context::Context;
use crate::arch::paging::PageTable;
use crate::base::cpus;
use crate::mm::stack::KernelStack;
use crate::mm::{Account, Ref};
use crate::preempt;
use crate::sync::{IrqGuard, Kernel, PerCpu};
use crate::upcall::Upcalls;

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
            affinity: cpus::online(),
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

/// What a thread has from its process. The default is that of a kernel thread.
#[derive(Default)]
pub struct Owner {
    pub process_id: u32,
    pub page_table: Option<PageTable>,
    pub ipc: <Kernel as Upcalls>::IpcState,
    pub user: <Kernel as Upcalls>::ProcessState,
}

/// Starts a kernel thread, which ends when `body` returns.
pub fn spawn(spec: Spec, body: impl FnOnce() + Send + 'static) -> Result<Ref<Thread>, Error> {
    Ok(NewThread::new(spec, Owner::default(), Account::kernel(), Reaper::kernel(), body)?.start())
}

/// A thread that has been allocated, but not started. If it is dropped, its body is leaked.
pub struct NewThread(Ref<Thread>);

impl NewThread {
    pub fn new<F: FnOnce() + Send + 'static>(
        spec: Spec,
        owner: Owner,
        account: &'static Account,
        reaper: &Reaper,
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
            exit(Reaper::kernel())
        }
        const { assert!(size_of::<F>() <= MAX_CAPTURES && align_of::<F>() <= 64) };
        check_online(spec.affinity)?;
        if spec.priority == Priority::IDLE {
            return Err(Error::InvalidArgument);
        }
        let stack = reaper.stack(account)?;
        let place = stack.top().as_ptr::<F>().wrapping_sub(1);
        // SAFETY: the stack is unused, and its top is aligned to a page.
        let context = unsafe { Context::new(stack.top(), place.cast(), run::<F>) };
        let thread = Self::allocate(spec, owner, context, Some(stack), account)?;
        // SAFETY: as above.
        unsafe { place.write(body) };
        Ok(Self(thread))
    }

    #[inline(never)]
    fn allocate(
        spec: Spec,
        owner: Owner,
        context: Context,
        stack: Option<KernelStack>,
        account: &'static Account,
    ) -> Result<Ref<Thread>, Error> {
        let (priority, is_movable) = (spec.priority, spec.affinity.has_several());
        let thread = Ref::new_with(account, || Thread::new(spec, owner, context, stack))?;
        thread.timeout.set_priority(priority);
        thread.timeout.set_movable(is_movable);
        Ok(thread)
    }

    pub fn thread(&self) -> &Ref<Thread> {
        &self.0
    }

    /// Makes it a sibling in `group` for life, shows it to `prepare`, and starts it.
    pub fn start_in(self, group: &'static Group, prepare: impl FnOnce(&Thread)) {
        self.0.siblings.set(Some(group));
        // SAFETY: the thread is new, is about to run, and leaves the group in `exit`.
        unsafe { group.add(&self.0, Role::SIBLING) };
        prepare(&self.0);
        self.start();
    }

    fn start(self) -> Ref<Thread> {
        registry::insert(self.0.clone());
        self.0.trace_identity();
        // SAFETY: a new thread is as good as parked, and now holds a reference to itself.
        block::unpark(
            unsafe { Parked::new(Ref::into_raw(self.0.clone()).as_ref()) },
            &IrqGuard::enter(),
        );
        self.0
    }
}

/// Ends the calling thread.
pub fn exit(reaper: &'static Reaper) -> ! {
    let thread = current();
    // SAFETY: this is the task's thread.
    assert!(!unsafe { thread.task().holds_mutex() }, "a thread ended with a mutex held");
    become_keeper(None);
    thread.inherit_from_joiners();
    // SAFETY: this takes over the reference that `start` made. The reaper keeps it beyond the end.
    reaper.add(unsafe { Ref::from_raw(thread.as_ptr()) });
    // Whoever stops its process finds the thread in its group, or else with its reaper.
    thread.siblings.take().inspect(|group| group.remove(&thread, Role::SIBLING));
    registry::remove(&thread);
    // Interrupts stay off from here to the switch. So the reaper's grace period, which it begins once the
    // thread is marked as ended, outlasts the thread's last use of its stack.
    let mut irq = IrqGuard::enter();
    thread.mark_ended(&mut irq);
    block::park(&mut irq, Instant::NEVER);
    unreachable!("a thread that has ended was woken")
}

/// Makes the code that is starting this CPU its idle thread, and the CPU one that runs threads.
pub fn start_cpu() -> Result<(), Error> {
    let irq = IrqGuard::enter();
    let spec = Spec::new("idle", Priority::IDLE).on(irq.cpu());
    let idle =
        NewThread::allocate(spec, Owner::default(), Context::running(), None, Account::kernel())?;
    registry::insert(idle.clone());
    let idle = IDLE_THREADS.of(irq.cpu()).call_once(|| idle);
    // SAFETY: a CPU starts once, and the thread has just been made for it.
    unsafe { switch::start(idle, &irq) };
    cpus::mark_online(irq.cpu());
    Ok(())
}

/// The idle thread of a CPU, if that is online.
pub fn idle_thread(cpu: CpuId) -> Option<&'static Thread> {
    IDLE_THREADS.of(cpu).get().filter(|_| cpus::online().contains(cpu)).map(|thread| &**thread)
}

/// The rest of the life of the code that started this CPU.
pub fn idle() -> ! {
    // SAFETY: a CPU starts with interrupts off once, and no guard for that.
    let mut irq = ManuallyDrop::new(unsafe { IrqGuard::adopt() });
    loop {
        preempt::reschedule_if_due(&mut irq);
        interrupt::drop_stale_deadline(&irq);
        preempt::halt_until_interrupt(&mut irq);
    }
}
