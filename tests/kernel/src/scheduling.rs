//! Who runs where, and the life of threads.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use pawl_abi::info::ThreadState;
use pawl_abi::{CpuId, CpuSet, Error, Priority};
use pawl_kernel::base::cpus;
use pawl_kernel::mm::Ref;
use pawl_kernel::sched::{self, Spec, Thread};
use pawl_kernel::sync::*;
use pawl_kernel::{smp, time};

use crate::support::*;

tests![
    higher_threads_run_first_and_equals_in_order,
    round_robin_shares_a_cpu,
    no_thread_waits_while_a_cpu_runs_something_lower,
    a_displaced_thread_preempts_another_cpu,
    threads_end_in_any_state_and_leak_nothing,
    a_joined_thread_has_finished,
    two_thousand_threads_work,
    running_out_of_memory_is_an_error,
];

fn higher_threads_run_first_and_equals_in_order() {
    let events = Events::new();
    scope(|scope| {
        let events = &events;
        for (name, priority) in [('a', 1), ('b', 64), ('c', 254), ('d', 64), ('e', 63)] {
            scope.spawn(at(priority).on(cpu(0)), move || {
                events.note(name);
                sched::yield_now(&mut IrqGuard::enter());
                events.note(name);
            });
        }
    });
    events.assert("ccbdbdeeaa");
}

/// Neither gives up the CPU, and each goes on only after the other has.
fn round_robin_shares_a_cpu() {
    let turn = AtomicUsize::new(0);
    scope(|scope| {
        let turn = &turn;
        for parity in 0..2 {
            scope.spawn(Spec { quantum: Some(micros(500)), ..at(10).on(cpu(1)) }, move || {
                for round in 0..10 {
                    spin_until(|| turn.load(SeqCst) == 2 * round + parity);
                    turn.fetch_add(1, SeqCst);
                }
            });
        }
    });
    assert_eq!(turn.load(SeqCst), 20);
}

/// Whether the threads are where the rule wants them, judged by what each CPU says that it runs.
fn keep_the_rule(threads: &[Ref<Thread>], cpus: CpuSet) -> bool {
    let running = SpinLock::<_>::new([(0, Priority::IDLE); pawl_abi::MAX_CPUS]);
    smp::call(cpus, &|| {
        running.lock_irq()[this_cpu().index()] =
            (sched::current().id(), sched::current().priority())
    });
    let running = running.into_inner();
    threads.iter().all(|thread| {
        let allowed = CpuSet::from_bits(thread.info().affinity);
        match cpus.iter().find(|cpu| running[cpu.index()].0 == thread.id()) {
            Some(cpu) => allowed.contains(cpu),
            None => allowed.iter().all(|cpu| running[cpu.index()].1 >= thread.priority()),
        }
    })
}

/// Nothing ticks, and nothing else happens on those CPUs, so a breach would last for ever.
fn no_thread_waits_while_a_cpu_runs_something_lower() {
    let (others, mut random) = (cpus::online().without(CpuId::BOOT), Random(3));
    if others.is_empty() {
        return;
    }
    scope(|scope| {
        let start = |random: &mut Random| {
            let spec = Spec { affinity: random.subset(others), ..at(2 + random.below(8) as u8) };
            scope.spawn(spec, crate::arch::rest_until_killed)
        };
        let mut threads: Vec<_> = (0..others.len() + 3).map(|_| start(&mut random)).collect();
        for round in 0..300 {
            let thread = random.below(threads.len() as u64) as usize;
            let thread = &mut threads[thread];
            match random.below(5) {
                0 | 1 => thread.set_priority(Priority::new(2 + random.below(8) as u8)),
                2 | 3 => thread.set_affinity(random.subset(others)),
                _ => {
                    thread.kill();
                    thread
                        .set_priority(Priority::MAX)
                        .inspect(|()| join(thread))
                        .map(|()| *thread = start(&mut random))
                }
            }
            .unwrap_or_else(|error| panic!("round {round}: {error}"));
            until(|| keep_the_rule(&threads, others));
        }
        threads.iter().for_each(|thread| thread.kill());
    });
}

fn a_displaced_thread_preempts_another_cpu() {
    if cpus() < 3 {
        return;
    }
    scope(|scope| {
        let runs_on = |thread: &Thread, index| {
            state(thread) == ThreadState::Running && thread.info().cpu == index
        };
        let low = scope.spawn(at(10).on(cpu(2)), spin_until_killed);
        let both = CpuSet::only(cpu(1)) | CpuSet::only(cpu(2));
        let unpinned = scope.spawn(Spec { affinity: both, ..at(20) }, spin_until_killed);
        until(|| runs_on(&unpinned, 1) && runs_on(&low, 2));
        let pinned = scope.spawn(at(30).on(cpu(1)), spin_until_killed);
        until(|| runs_on(&pinned, 1) && runs_on(&unpinned, 2));
        [low, unpinned, pinned].iter().for_each(|thread| thread.kill());
    });
}

fn threads_end_in_any_state_and_leak_nothing() {
    let (before, mut random) = (free_memory(), Random(4));
    let (never, mutex) = (Semaphore::new(0, Order::Priority), Mutex::new(()));
    let held = mutex.lock();
    let bodies: [&(dyn Fn() + Sync); 5] = [
        &|| (),
        &spin_until_killed,
        &|| assert!(never.down_with(Wait::FOREVER.interruptible()).is_err()),
        &|| assert!(mutex.lock_with(Wait::FOREVER.interruptible()).is_err()),
        &|| {
            assert!(
                time::sleep_interruptibly(pawl_abi::Instant::NEVER, &mut IrqGuard::enter())
                    .is_err()
            )
        },
    ];
    for _ in 0..40 {
        scope(|scope| {
            let threads = bodies.map(|body| {
                scope.spawn(Spec { affinity: random.subset(cpus::online()), ..at(10) }, body)
            });
            time::sleep_for(micros(random.below(300)));
            threads.iter().for_each(|thread| thread.kill());
        });
    }
    drop(held);
    assert_eq!(free_memory(), before);
}

/// Each stack is freed at once and goes to the next thread, while the one before may still be ending.
fn a_joined_thread_has_finished() {
    for round in 0..200 {
        let finished = AtomicBool::new(false);
        scope(|scope| {
            let finished = &finished;
            scope.spawn(at(10).on(cpu(round)), move || {
                let pattern = core::hint::black_box([round; 256]);
                work(500);
                finished.store(core::hint::black_box(pattern) == [round; 256], SeqCst);
            });
        });
        assert!(finished.load(SeqCst));
        pawl_sync::rcu::barrier::<Kernel>();
    }
}

fn two_thousand_threads_work() {
    const THREADS: usize = 2000;
    let (before, gate, arrived, passed) =
        (free_memory(), Completion::new(), AtomicUsize::new(0), AtomicUsize::new(0));
    scope(|scope| {
        for index in 0..THREADS {
            scope.spawn(at(2 + (index % 200) as u8), || {
                arrived.fetch_add(1, SeqCst);
                gate.wait();
                passed.fetch_add(1, SeqCst);
            });
        }
        until(|| arrived.load(SeqCst) == THREADS);
        assert_eq!(passed.load(SeqCst), 0);
        gate.complete_all();
    });
    assert_eq!((passed.load(SeqCst), free_memory()), (THREADS, before));
}

fn running_out_of_memory_is_an_error() {
    static GATE: Completion = Completion::new();
    let (before, mut threads) = (free_memory(), Vec::new());
    let error = loop {
        match sched::spawn(at(10).on(cpu(0)), || GATE.wait()) {
            Ok(thread) => threads.push(thread),
            Err(error) => break error,
        }
    };
    println!("{} threads, then: {error}", threads.len());
    assert_eq!(error, Error::OutOfMemory);
    GATE.complete_all();
    threads.into_iter().for_each(|thread| join(&thread));
    assert_eq!(free_memory(), before);
}
