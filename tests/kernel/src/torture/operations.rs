//! What the workers and the interrupts do, and what must hold afterwards.

use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use pawl_abi::Priority;
use pawl_kernel::base::cpus;
use pawl_kernel::sched::{self, Spec};
use pawl_kernel::sync::*;
use pawl_kernel::time;
use pawl_sync::spin::{Mcs, TestAndSet, Ticket};
use pawl_sync::{WriteGuard, lock_both, rcu};

use super::WORLD;
use crate::rcu::Mortal;
use crate::support::*;

const UNITS: usize = 3;

pub struct World {
    queued: SpinLock<Pair>,
    ticket: SpinLock<Pair, Ticket>,
    mcs: SpinLock<Pair, Mcs>,
    test_and_set: SpinLock<Pair, TestAndSet>,
    rw: RwSpinLock<Pair>,
    rw_semaphore: RwSemaphore<Pair>,
    mutexes: [Mutex<Pair>; 3],
    /// Counts the updates of all the pairs above.
    bumps: AtomicU64,
    seq: SeqLock<4>,
    /// Its units are taken and given back.
    pool: Semaphore,
    units_out: AtomicUsize,
    /// Interrupts add units, and workers use them up.
    posts: Semaphore,
    posted: AtomicUsize,
    consumed: AtomicUsize,
    changed: Condvar,
    queue: WaitQueue,
    cell: RcuCell<Mortal>,
    list: RcuList<(u64, Mortal)>,
    tasklet_is_running: AtomicBool,
}

static SOFTIRQ: Softirq = Softirq::new(|| WORLD.bump(&mut WORLD.ticket.lock_bh()));
static TASKLET: Tasklet = Tasklet::new(|| {
    assert!(!WORLD.tasklet_is_running.swap(true, SeqCst), "the tasklet runs on two CPUs");
    WORLD.queue.wake();
    WORLD.read_rcu();
    WORLD.tasklet_is_running.store(false, SeqCst);
});

type Operation = fn(&'static World, &mut Random);

pub const OPERATIONS: [(&str, Operation); 12] = [
    ("spinlocks", World::spinlocks),
    ("rw-spinlock", World::rw_spinlock),
    ("seqlock", |world, _| world.seq.update(|words| words.map(|word| word + 1))),
    ("semaphores", World::semaphores),
    ("rw-semaphore", World::rw_semaphore),
    ("mutexes", World::mutexes),
    ("condvar", World::condvar),
    ("wait-queue", World::wait_queue),
    ("rcu-read", |world, _| world.read_rcu()),
    ("rcu-update", World::update_rcu),
    ("migration", World::migrate),
    ("threads", World::spawn_and_kill),
];

/// Endless, or short enough to race with the wake-up.
fn some_wait(random: &mut Random) -> Wait {
    if random.below(2) == 0 { Wait::FOREVER } else { short_wait(random) }
}

fn short_wait(random: &mut Random) -> Wait {
    within(micros(random.below(200)))
}

/// Sometimes gives up the CPU, with whatever the caller holds.
fn dawdle(random: &mut Random) {
    match random.below(8) {
        0 => time::sleep_for(micros(random.below(100))),
        1 => sched::yield_now(&mut IrqGuard::enter()),
        _ => {}
    }
}

impl World {
    pub const fn new() -> Self {
        Self {
            queued: SpinLock::new(Pair::new()),
            ticket: SpinLock::new(Pair::new()),
            mcs: SpinLock::new(Pair::new()),
            test_and_set: SpinLock::new(Pair::new()),
            rw: RwSpinLock::new(Pair::new()),
            rw_semaphore: RwSemaphore::new(Pair::new()),
            mutexes: [const { Mutex::new(Pair::new()) }; 3],
            bumps: AtomicU64::new(0),
            seq: SeqLock::new([0; 4]),
            pool: Semaphore::new(UNITS, Order::Priority),
            units_out: AtomicUsize::new(0),
            posts: Semaphore::new(0, Order::Fifo),
            posted: AtomicUsize::new(0),
            consumed: AtomicUsize::new(0),
            changed: Condvar::new(),
            queue: WaitQueue::new(),
            cell: RcuCell::new(),
            list: RcuList::new(),
            tasklet_is_running: AtomicBool::new(false),
        }
    }

    fn bump(&self, pair: &mut Pair) {
        pair.bump();
        self.bumps.fetch_add(1, SeqCst);
    }

    pub fn interrupt(&self) {
        self.bump(&mut self.queued.lock_irq());
        self.rw.read_irq().get();
        let words = self.seq.read();
        assert!(words.iter().all(|&word| word == words[0]), "the seqlock was read torn");
        self.read_rcu();
        self.posted.fetch_add(1, SeqCst);
        self.posts.up();
        SOFTIRQ.raise();
        TASKLET.schedule();
    }

    fn spinlocks(&self, random: &mut Random) {
        match random.below(4) {
            0 => self.bump(&mut self.queued.lock_irq()),
            1 => self.bump(&mut self.ticket.lock_bh()),
            2 => self.bump(&mut self.test_and_set.lock()),
            _ => {
                let mut outer = self.mcs.lock();
                self.queued.try_lock_irq().into_iter().for_each(|mut inner| self.bump(&mut inner));
                self.bump(&mut outer);
            }
        }
    }

    fn rw_spinlock(&self, random: &mut Random) {
        if random.below(3) == 0 {
            self.bump(&mut self.rw.write_irq())
        } else {
            _ = self.rw.read_irq().get()
        }
    }

    fn semaphores(&self, random: &mut Random) {
        if self.pool.down_with(some_wait(random)).is_ok() {
            assert!(self.units_out.fetch_add(1, SeqCst) < UNITS, "a unit was doubled");
            if self.posts.down_with(short_wait(random)).is_ok() {
                self.consumed.fetch_add(1, SeqCst);
            }
            dawdle(random);
            self.units_out.fetch_sub(1, SeqCst);
            self.pool.up();
        }
    }

    fn rw_semaphore(&self, random: &mut Random) {
        let reading = if random.below(3) == 0 {
            self.rw_semaphore.write_with(some_wait(random)).map(|mut pair| {
                dawdle(random);
                self.bump(&mut pair);
                (pair.get(), WriteGuard::downgrade(pair))
            })
        } else {
            self.rw_semaphore.read_with(some_wait(random)).map(|pair| (pair.get(), pair))
        };
        if let Ok((seen, pair)) = reading {
            dawdle(random);
            assert_eq!(pair.get(), seen, "a writer got in beside a reader");
        }
    }

    /// Nested, so that boosts ripple along chains while waits are given up.
    fn mutexes(&self, random: &mut Random) {
        let first = random.below(2) as usize;
        if random.below(4) == 0 {
            let (mut a, mut b) = lock_both(&self.mutexes[2], &self.mutexes[first]);
            self.bump(&mut a);
            self.bump(&mut b);
        } else if let Ok(mut outer) = self.mutexes[first].lock_with(some_wait(random)) {
            if let Ok(mut inner) = self.mutexes[first + 1].lock_with(some_wait(random)) {
                dawdle(random);
                self.bump(&mut inner);
            }
            self.bump(&mut outer);
        }
        let me = sched::current();
        assert_eq!(me.priority(), me.task().base_priority(), "a boost outlasted its mutex");
    }

    fn condvar(&self, random: &mut Random) {
        let mut pair = self.mutexes[2].lock();
        match random.below(3) {
            0 => _ = self.changed.wait_with(&mut pair, short_wait(random)),
            1 => self.changed.notify_one(),
            _ => self.changed.notify_all(),
        }
        self.bump(&mut pair);
    }

    /// Interrupts keep coming, so only a lost wake-up makes the endless wait last.
    fn wait_queue(&self, random: &mut Random) {
        let seen = self.posted.load(SeqCst);
        let has_moved = || self.posted.load(SeqCst) != seen;
        match random.below(8) {
            0 => _ = self.queue.wait_until(some_wait(random), has_moved),
            1 => _ = self.queue.wait_exclusive_until(some_wait(random), has_moved),
            _ => _ = self.queue.wake_all(),
        }
    }

    fn read_rcu(&self) {
        let reading = rcu::read::<Kernel>();
        self.cell.get(&reading).into_iter().for_each(Mortal::visit);
        self.list.iter(&reading).take(2).for_each(|(_, value)| value.visit());
    }

    fn update_rcu(&self, random: &mut Random) {
        let (old, key) = (self.cell.replace(Mortal::boxed()), random.below(u64::MAX));
        self.list.push((key, Mortal::new())).expect("the heap has room");
        if random.below(16) == 0 {
            drop(old.map(rcu::Retired::reclaim));
            assert!(self.list.remove(|(other, _)| *other == key).is_some());
        } else {
            assert!(self.list.retire(|(other, _)| *other == key));
        }
    }

    fn migrate(&self, random: &mut Random) {
        let (me, cpus) = (sched::current(), random.subset(cpus::online()));
        me.set_affinity(cpus).expect("they are online");
        assert!(cpus.contains(this_cpu()), "a thread runs outside its affinity");
        me.set_priority(Priority::new(5 + random.below(10) as u8)).expect("it is a priority");
    }

    fn spawn_and_kill(&'static self, random: &mut Random) {
        if random.below(8) != 0 {
            return dawdle(random);
        }
        let started = Completion::new();
        scope(|scope| {
            let child =
                scope.spawn(Spec { affinity: random.subset(cpus::online()), ..at(20) }, || {
                    started.complete();
                    let interruptible = Wait::FOREVER.interruptible();
                    while let Ok(mut pair) = self.mutexes[0].lock_with(interruptible) {
                        self.bump(&mut pair);
                        if self.changed.wait_with(&mut pair, interruptible).is_err() {
                            break;
                        }
                    }
                });
            _ = started.wait_with(some_wait(random));
            child
                .set_priority(Priority::new(5 + random.below(20) as u8))
                .expect("it is a priority");
            child.set_affinity(random.subset(cpus::online())).expect("they are online");
            child.kill();
        });
    }

    /// Checks the sums once all is quiet, and returns the number of interrupts.
    pub fn audit(&self) -> usize {
        let mut updates: u64 = self.mutexes.iter().map(|mutex| mutex.lock().get()).sum();
        updates += self.rw_semaphore.read().get();
        updates += self.queued.lock_irq().get();
        updates += self.ticket.lock_bh().get();
        updates += self.mcs.lock().get();
        updates += self.test_and_set.lock().get();
        updates += self.rw.read_irq().get();
        assert_eq!(updates, self.bumps.load(SeqCst), "an update was lost");
        assert_eq!(self.pool.available(), UNITS, "a unit was lost or doubled");
        let posted = self.posted.load(SeqCst);
        assert_eq!(
            self.posts.available() + self.consumed.load(SeqCst),
            posted,
            "a post was lost or doubled"
        );
        posted
    }
}
