//! Runs the scheduler on simulated CPUs. Whenever one reaches for a lock, others may get in first, so
//! the seeds explore interleavings as well as operations.

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;

use pawl_abi::{CpuId, CpuSet, Priority};
use pawl_sched::{Activity, Entity, Machine, RunQueue, Scheduler, Switch};

/// What the scheduler has been told about a thread.
struct Model {
    entity: Entity,
    priority: Cell<Priority>,
    affinity: Cell<CpuSet>,
    /// It has blocked or is about to, and nobody has begun to wake it.
    wakeable: Cell<bool>,
    /// It has said that it will block, and has not tried yet.
    will_block: Cell<bool>,
    /// A CPU is changing it. The kernel serializes such changes.
    changing: Cell<bool>,
}

struct World {
    scheduler: Box<Scheduler<Cell<bool>>>,
    cpus: CpuSet,
    /// The idle threads come first.
    threads: Vec<Model>,
    running: RefCell<Vec<usize>>,
    requests: Cell<CpuSet>,
    deferred_pulls: Cell<CpuSet>,
    pulls_resumed: Cell<usize>,
    /// The CPUs that are inside the scheduler.
    busy: Cell<CpuSet>,
    interleaves: Cell<bool>,
    random: Cell<u64>,
    switches: Cell<usize>,
}

#[derive(Clone, Copy)]
struct On<'a>(&'a World, CpuId);

// SAFETY: there is one real thread, and `lock` checks the exclusion.
unsafe impl Machine for On<'_> {
    type Lock = Cell<bool>;

    fn cpu(self) -> CpuId {
        self.1
    }

    fn lock(self, lock: &Cell<bool>) {
        while self.0.interleaves.get() && self.0.busy.get().len() < 4 && self.0.below(3) == 0 {
            self.0.step();
        }
        assert!(!lock.replace(true), "a CPU reached for a lock while it held one");
    }

    unsafe fn unlock(self, lock: &Cell<bool>) {
        assert!(lock.replace(false));
    }

    fn request_reschedule(self, cpu: CpuId) {
        self.0.requests.update(|requests| requests | CpuSet::only(cpu));
    }

    fn running_priority_changed(self, _: CpuId) {}

    fn level_fell(self, _: CpuId) {}

    fn defer_pull(self, cpu: CpuId, _: Priority) {
        self.0.deferred_pulls.update(|pulls| pulls | CpuSet::only(cpu));
    }
}

impl World {
    fn new(seed: u64, cpus: usize, threads: &[(u8, CpuSet)]) -> Self {
        let cpus = CpuSet::first_n(cpus);
        let idle = cpus.iter().map(|cpu| (0, CpuSet::only(cpu)));
        let model = |(priority, affinity)| Model {
            entity: Entity::new(Priority::new(priority), affinity),
            priority: Cell::new(Priority::new(priority)),
            affinity: Cell::new(affinity),
            wakeable: Cell::new(priority != 0),
            will_block: Cell::new(false),
            changing: Cell::new(false),
        };
        let world = Self {
            scheduler: Box::new(Scheduler::new(
                [const { RunQueue::new(Cell::new(false)) }; pawl_sync::CPUS],
            )),
            cpus,
            threads: idle.chain(threads.iter().copied()).map(model).collect(),
            running: RefCell::new((0..cpus.len()).collect()),
            requests: Cell::new(CpuSet::EMPTY),
            deferred_pulls: Cell::new(CpuSet::EMPTY),
            pulls_resumed: Cell::new(0),
            busy: Cell::new(CpuSet::EMPTY),
            interleaves: Cell::new(false),
            random: Cell::new(seed),
            switches: Cell::new(0),
        };
        for cpu in cpus.iter() {
            // SAFETY: the threads' vector is never changed.
            unsafe { world.scheduler.start(On(&world, cpu), world.entity(cpu.index())) };
        }
        world
    }

    fn below(&self, bound: usize) -> usize {
        self.random.update(|state| state.wrapping_mul(6364136223846793005).wrapping_add(1));
        (self.random.get() >> 33) as usize % bound
    }

    fn some_affinity(&self) -> CpuSet {
        let one = CpuSet::only(CpuId::wrapping(self.below(self.cpus.len())));
        [one, self.cpus, one | (self.cpus & CpuSet::from_bits(self.below(256) as u64))]
            [self.below(3)]
    }

    fn entity(&self, thread: usize) -> NonNull<Entity> {
        NonNull::from(&self.threads[thread].entity)
    }

    fn running_on(&self, cpu: CpuId) -> usize {
        self.running.borrow()[cpu.index()]
    }

    fn carry_out(&self, cpu: CpuId, switch: Option<Switch>) {
        let Some(Switch { next }) = switch else { return };
        let next = (0..self.threads.len()).find(|&thread| self.entity(thread) == next).unwrap();
        assert!(!self.running.borrow().contains(&next), "thread {next} runs on two CPUs");
        self.running.borrow_mut()[cpu.index()] = next;
        self.switches.update(|switches| switches + 1);
        // SAFETY: that was the switch.
        unsafe { self.scheduler.finish_switch(On(self, cpu)) };
    }

    fn wake(&self, cpu: CpuId, thread: usize) {
        if self.threads[thread].wakeable.replace(false) {
            // SAFETY: once for each time that it blocks.
            unsafe { self.scheduler.wake(On(self, cpu), self.entity(thread)) };
        }
    }

    fn reschedule(&self, cpu: CpuId) {
        self.requests.update(|requests| requests.without(cpu));
        self.carry_out(cpu, self.scheduler.reschedule(On(self, cpu)));
    }

    fn announce_block(&self, cpu: CpuId) {
        let current = &self.threads[self.running_on(cpu)];
        if !current.will_block.replace(true) {
            current.wakeable.set(true);
        }
    }

    /// Blocks the running thread, after waking `next` if there is one.
    fn block(&self, cpu: CpuId, next: Option<usize>) {
        let next = next.filter(|&next| next != self.running_on(cpu));
        self.announce_block(cpu);
        self.threads[self.running_on(cpu)].will_block.set(false);
        if let Some(next) = next.filter(|&next| self.threads[next].wakeable.replace(false)) {
            // SAFETY: as in `wake`.
            let switch = unsafe {
                self.scheduler.adopt(On(self, cpu), &self.threads[next].entity);
                self.scheduler.hand_off(On(self, cpu), self.entity(next))
            };
            if switch.is_some() {
                return self.carry_out(cpu, switch);
            }
            // SAFETY: the hand-off did not wake it.
            unsafe { self.scheduler.wake(On(self, cpu), self.entity(next)) };
        }
        self.carry_out(cpu, self.scheduler.block(On(self, cpu)));
    }

    /// Has a CPU that is not busy do something.
    fn step(&self) {
        let cpu = CpuId::wrapping(self.below(self.cpus.len()));
        if self.busy.get().contains(cpu) {
            return;
        }
        self.busy.update(|busy| busy | CpuSet::only(cpu));
        let index = self.cpus.len() + self.below(self.threads.len() - self.cpus.len());
        let (thread, on) = (&self.threads[index], On(self, cpu));
        let is_idle = self.running_on(cpu) == cpu.index();
        match self.below(11) {
            0..3 => self.wake(cpu, index),
            3 if !is_idle => self.announce_block(cpu),
            4 if !is_idle => self.block(cpu, None),
            5 if !is_idle => self.block(cpu, Some(index)),
            6 if !is_idle => self.carry_out(cpu, self.scheduler.rotate(on, self.below(2) == 0)),
            7 if !thread.changing.replace(true) => {
                thread.priority.set(Priority::new([1, 2, 63, 64, 130, 255][self.below(6)]));
                if self.below(3) == 0 {
                    self.scheduler.set_base(on, &thread.entity, thread.priority.get());
                }
                self.scheduler.set_priority(on, &thread.entity, thread.priority.get());
                thread.changing.set(false);
            }
            8 if !thread.changing.replace(true) => {
                thread.affinity.set(self.some_affinity());
                self.scheduler.set_affinity(on, &thread.entity, thread.affinity.get());
                thread.changing.set(false);
            }
            9 => self.resume_a_pull(cpu),
            _ if self.requests.get().contains(cpu) => self.reschedule(cpu),
            _ => {}
        }
        self.busy.update(|busy| busy.without(cpu));
    }

    fn resume_a_pull(&self, on: CpuId) {
        if let Some(cpu) = self.deferred_pulls.get().first() {
            self.deferred_pulls.update(|pulls| pulls.without(cpu));
            self.pulls_resumed.update(|count| count + 1);
            self.scheduler.resume_pull(On(self, on), cpu);
        }
    }

    /// Delivers every request to reschedule, and does the deferred work.
    fn run_until_stable(&self) {
        self.interleaves.set(false);
        while !(self.requests.get() | self.deferred_pulls.get()).is_empty() {
            self.requests.get().iter().for_each(|cpu| self.reschedule(cpu));
            self.resume_a_pull(CpuId::BOOT);
        }
    }

    fn assert_the_rule(&self, seed: u64) {
        for (index, thread) in self.threads.iter().enumerate() {
            let (activity, affinity) =
                self.scheduler.inspect(On(self, CpuId::BOOT), &thread.entity);
            let on = self.cpus.iter().find(|&cpu| self.running_on(cpu) == index);
            let expected = match on {
                Some(_) => Activity::Running,
                None if thread.wakeable.get() && !thread.will_block.get() => Activity::Blocked,
                None => Activity::Ready,
            };
            assert_eq!((activity, affinity), (expected, thread.affinity.get()), "seed {seed}");
            assert!(on.is_none_or(|cpu| affinity.contains(cpu)), "seed {seed}: on the wrong CPU");
            for cpu in affinity.iter().filter(|_| activity == Activity::Ready) {
                let running = self.threads[self.running_on(cpu)].priority.get();
                assert!(
                    running >= thread.priority.get(),
                    "seed {seed}: {index} waits for CPU {cpu}"
                );
            }
        }
    }
}

#[test]
fn no_thread_waits_while_a_cpu_that_it_may_use_runs_something_lower() {
    let (mut switches, mut pulls_resumed) = (0, 0);
    for seed in 0..400 {
        let cpus = 1 + seed as usize % pawl_sync::CPUS.min(6);
        // A crowd on two of the CPUs makes the others search long for a thread to pull.
        let crowd = if seed % 7 == 0 { 40 } else { 0 };
        let mut threads = vec![(2, CpuSet::first_n(cpus)); 2 + seed as usize % 11];
        threads.extend(vec![(64, CpuSet::first_n(cpus.min(2))); crowd]);
        let world = World::new(seed, cpus, &threads);
        for _ in 0..300 {
            world.interleaves.set(true);
            (0..=world.below(4)).for_each(|_| world.step());
            world.run_until_stable();
            world.assert_the_rule(seed);
        }
        switches += world.switches.get();
        pulls_resumed += world.pulls_resumed.get();
    }
    assert!(switches > 50_000, "only {switches} switches were explored");
    assert!(pulls_resumed > 100 || !pawl_sync::IS_SMP, "only {pulls_resumed} pulls were resumed");
}

const CPU_0: CpuId = CpuId::BOOT;
const ONLY_0: CpuSet = CpuSet::only(CPU_0);

#[test]
fn equals_run_in_order_of_arrival_and_a_preempted_one_keeps_its_place() {
    let world = World::new(0, 1, &[(5, ONLY_0), (5, ONLY_0), (5, ONLY_0), (9, ONLY_0)]);
    let mut order = Vec::new();
    let mut note = || {
        world.run_until_stable();
        order.push(world.running_on(CPU_0));
    };
    [2, 1, 3].into_iter().for_each(|thread| world.wake(CPU_0, thread));
    note();
    world.wake(CPU_0, 4);
    note();
    world.block(CPU_0, None);
    note();
    for _ in 0..3 {
        world.carry_out(CPU_0, world.scheduler.rotate(On(&world, CPU_0), true));
        note();
    }
    assert_eq!(order, [2, 4, 2, 1, 3, 2]);
}

#[test]
fn a_hand_off_does_not_pass_an_equal_that_waits() {
    let world = World::new(0, 1, &[(5, ONLY_0); 3]);
    world.wake(CPU_0, 1);
    world.wake(CPU_0, 2);
    world.run_until_stable();
    world.block(CPU_0, Some(3));
    assert_eq!(world.running_on(CPU_0), 2);
}

#[test]
#[cfg_attr(feature = "uniprocessor", ignore = "it needs several CPUs")]
fn a_displaced_thread_preempts_another_cpu() {
    let cpu_1 = CpuId::wrapping(1);
    let world = World::new(0, 2, &[(1, CpuSet::only(cpu_1)), (5, CpuSet::first_n(2)), (9, ONLY_0)]);
    for (thread, expected) in [(2, [0, 2]), (3, [3, 2]), (4, [4, 3])] {
        world.wake(CPU_0, thread);
        world.run_until_stable();
        assert_eq!(*world.running.borrow(), expected);
    }
}

/// The order in which the threads of one CPU run until all have blocked.
fn order_of_running(world: &World) -> Vec<usize> {
    let next = || {
        world.run_until_stable();
        let thread = Some(world.running_on(CPU_0)).filter(|&thread| thread != 0)?;
        world.block(CPU_0, None);
        Some(thread)
    };
    std::iter::from_fn(next).collect()
}

#[test]
fn a_boost_leaves_a_thread_in_its_place_among_its_equals() {
    for boosted in 1..=4 {
        // Above the fifth thread it runs while it is boosted, and below that it does not.
        for boosts in [&[6][..], &[9], &[6, 9, 6]] {
            let world = World::new(0, 1, &[5, 5, 5, 5, 7].map(|priority| (priority, ONLY_0)));
            (1..=5).for_each(|thread| world.wake(CPU_0, thread));
            for &priority in boosts.iter().chain(&[5]) {
                let entity = &world.threads[boosted].entity;
                world.scheduler.set_priority(On(&world, CPU_0), entity, Priority::new(priority));
                world.run_until_stable();
            }
            assert_eq!(order_of_running(&world), [5, 1, 2, 3, 4], "{boosted} by {boosts:?}");
        }
    }
}

#[test]
fn a_thread_that_wakes_or_yields_while_boosted_goes_behind_its_equals() {
    for yields in [false, true] {
        let world = World::new(0, 1, &[(5, ONLY_0); 3]);
        let set = |priority| {
            let entity = &world.threads[1].entity;
            world.scheduler.set_priority(On(&world, CPU_0), entity, Priority::new(priority));
            world.run_until_stable();
        };
        if yields {
            [1, 2].into_iter().for_each(|thread| world.wake(CPU_0, thread));
            set(9);
            world.carry_out(CPU_0, world.scheduler.rotate(On(&world, CPU_0), true));
        } else {
            set(9);
            [2, 1].into_iter().for_each(|thread| world.wake(CPU_0, thread));
        }
        world.wake(CPU_0, 3);
        set(5);
        assert_eq!(order_of_running(&world), [2, 1, 3], "yields: {yields}");
    }
}
