//! Guards, per-CPU data, softirqs and tasklets.

use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use pawl_abi::CpuSet;
use pawl_kernel::base::cpus;
use pawl_kernel::sync::*;
use pawl_kernel::{preempt, sched, smp, time};
use pawl_sync::{Level, NoPreemption, PerCpuBox, per_cpu, softirq};

use crate::support::*;

tests![
    a_held_back_reschedule_happens_at_zero,
    interrupts_come_back_with_the_last_guard,
    a_softirq_runs_on_interrupt_exit_unless_disabled,
    softirqs_over_budget_go_to_the_thread,
    a_tasklet_runs_on_one_cpu_at_a_time,
    per_cpu_values_stay_apart,
    each_cpu_receives_its_own_calls,
];

fn a_held_back_reschedule_happens_at_zero() {
    let (events, go) = (Events::new(), Semaphore::new(0, Order::Fifo));
    scope(|scope| {
        scope.spawn_blocked(at(20).on(cpu(1)), || {
            go.down();
            events.note('H');
        });
        scope.spawn(at(10).on(cpu(1)), || {
            let guards = (
                PreemptGuard::enter(),
                SoftirqGuard::enter(),
                IrqGuard::enter(),
                PreemptGuard::enter(),
            );
            go.up();
            drop(guards.0);
            drop(guards.2);
            drop(guards.1);
            events.note('1');
            drop(guards.3);
            events.note('2');
        });
    });
    events.assert("1H2");
}

fn interrupts_come_back_with_the_last_guard() {
    static FIRED: Flag = Flag::new();
    let (outer, inner) = (IrqGuard::enter(), IrqGuard::enter());
    interrupt_soon(|_, _, _| {
        assert!(preempt::context().in_interrupt());
        FIRED.set();
    });
    drop(outer);
    spin_for(millis(2));
    assert!(!FIRED.is_set());
    drop(inner);
    spin_until(|| FIRED.is_set());
}

fn a_softirq_runs_on_interrupt_exit_unless_disabled() {
    static EVENTS: Events = Events::new();
    static SOFTIRQ: Softirq = Softirq::new(|| {
        let context = preempt::context();
        assert!(!context.in_interrupt() && context.depth(Level::Interrupts) == 0);
        assert_eq!(sched::current().name(), "init", "it runs on the interrupted thread");
        EVENTS.note('s');
    });
    let raise = || {
        let before = EVENTS.count();
        interrupt_soon(|_, _, _| {
            SOFTIRQ.raise();
            SOFTIRQ.raise();
            EVENTS.note('i');
        });
        spin_until(|| EVENTS.count() > before);
        EVENTS.note('t');
    };
    raise();
    let disabled = SoftirqGuard::enter();
    raise();
    drop(disabled);
    EVENTS.assert("istits");
}

fn softirqs_over_budget_go_to_the_thread() {
    const RUNS: usize = 1000;
    static ON_EXIT: AtomicUsize = AtomicUsize::new(0);
    static IN_THREAD: AtomicUsize = AtomicUsize::new(0);
    static SOFTIRQ: Softirq = Softirq::new(|| {
        if sched::current().name() == "softirq" { &IN_THREAD } else { &ON_EXIT }
            .fetch_add(1, SeqCst);
        if ON_EXIT.load(SeqCst) + IN_THREAD.load(SeqCst) < RUNS {
            SOFTIRQ.raise();
        }
    });
    // As on the way out of an interrupt. The guard keeps a stray one from bringing a second budget.
    let mut irq = IrqGuard::enter();
    SOFTIRQ.raise();
    softirq::run_pending(&mut irq);
    assert_eq!((ON_EXIT.load(SeqCst), IN_THREAD.load(SeqCst)), (softirq::BUDGET, 0));
    drop(irq);
    scope(|scope| drop(scope.spawn(at(1).on(cpu(0)), || ())));
    assert_eq!(ON_EXIT.load(SeqCst) + IN_THREAD.load(SeqCst), RUNS);
    assert!(IN_THREAD.load(SeqCst) > 0);
}

fn a_tasklet_runs_on_one_cpu_at_a_time() {
    static IS_RUNNING: AtomicBool = AtomicBool::new(false);
    static REQUESTS: AtomicU64 = AtomicU64::new(0);
    static SERVED: AtomicU64 = AtomicU64::new(0);
    static RUNS: AtomicU64 = AtomicU64::new(0);
    static TASKLET: Tasklet = Tasklet::new(|| {
        assert!(!IS_RUNNING.swap(true, SeqCst), "the tasklet runs on two CPUs");
        SERVED.store(REQUESTS.load(SeqCst), SeqCst);
        spin_for(micros(100));
        RUNS.fetch_add(1, SeqCst);
        IS_RUNNING.store(false, SeqCst);
    });
    let request = || {
        REQUESTS.fetch_add(1, SeqCst);
        TASKLET.schedule();
    };
    under_interrupts(micros(300), request, || until(|| RUNS.load(SeqCst) > 300));
    until(|| SERVED.load(SeqCst) == REQUESTS.load(SeqCst));
}

fn per_cpu_values_stay_apart() {
    const ROUNDS: u64 = 2000;
    static FIXED: PerCpu<AtomicU64> = per_cpu!(AtomicU64::new(0));
    let allocated = PerCpuBox::<Kernel, _>::try_new(|cpu| cpu).expect("the heap has room");
    on_every_cpu(|| {
        for round in 0..ROUNDS {
            if round % 100 == 0 {
                let next = cpu(this_cpu().index() + 1);
                sched::current().set_affinity(CpuSet::only(next)).expect("it is online");
                assert_eq!(this_cpu(), next);
            }
            let guard = PreemptGuard::enter();
            assert_eq!(*allocated.get(&guard), guard.cpu());
            // Not atomic, so it loses counts if two threads ever share a value.
            let count = FIXED.get(&guard).load(SeqCst);
            work(20);
            FIXED.get(&guard).store(count + 1, SeqCst);
        }
    });
    assert_eq!(
        FIXED.iter().map(|(_, count)| count.load(SeqCst)).sum::<u64>(),
        ROUNDS * cpus() as u64
    );
    let is_apart = |count: &AtomicU64| core::ptr::from_ref(count).addr().is_multiple_of(64);
    assert!(!pawl_sync::IS_SMP || FIXED.iter().all(|(_, count)| is_apart(count)));
}

fn each_cpu_receives_its_own_calls() {
    for target in cpus::online().iter() {
        let served = AtomicU64::new(0);
        smp::call(CpuSet::only(target), &|| {
            _ = served.fetch_add(CpuSet::only(this_cpu()).bits(), SeqCst)
        });
        assert_eq!(CpuSet::from_bits(served.load(SeqCst)), CpuSet::only(target));
    }
    let latest = AtomicU64::new(0);
    on_every_cpu(|| {
        for _ in 0..5000 {
            let seen = latest.load(SeqCst);
            let now = time::now().as_nanos();
            assert!(now >= seen, "the clock of cpu {} is behind another's", this_cpu());
            latest.fetch_max(now, SeqCst);
        }
    });
}
