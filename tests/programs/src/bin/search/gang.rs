//! The threads that carry out a [`Plan`].

use pawl::Result;
use pawl::prelude::*;
use pawl::sync::{Mutex, Semaphore};
use pawl::thread::{self, Builder, Thread};
use pawl::time::{Duration, Instant, Periodic};
use pawl_test_programs::*;

use crate::board::Board;
use crate::scene::{Home, MOST_THREADS, Patience, Plan, Policy, Rest, US};
use crate::work::{Locks, Mailbox};

pub struct Gang {
    pub plan: Plan,
    pub locks: Vec<Locks>,
    /// There may be fewer than the plan's objects, since they take handles.
    pub mailboxes: Vec<Mailbox>,
    /// A lock for each thread.
    pub links: Vec<Mutex<()>>,
    pub threads: Mutex<Vec<Thread>>,
    gate: Semaphore,
    board: &'static Board,
}

/// One thread of a gang.
pub struct Member {
    pub gang: &'static Gang,
    /// The leader takes a new one for each piece of work.
    pub index: usize,
    pub is_leader: bool,
    pub random: Random,
}

impl Gang {
    /// Starts the threads of one process's gangs. They wait for [`release`](Self::release).
    pub fn hire_all(plans: Vec<Plan>, board: &'static Board) -> Result<Vec<&'static Self>> {
        let threads: usize = plans.iter().map(|plan| plan.size).sum();
        let spare = (MOST_THREADS as usize - threads) / plans.len().max(1);
        let most_mailboxes = (spare / Mailbox::HANDLES).max(2);
        plans.into_iter().map(|plan| Self::hire(plan, most_mailboxes, board)).collect()
    }

    fn hire(plan: Plan, most_mailboxes: usize, board: &'static Board) -> Result<&'static Self> {
        let mailboxes = (0..plan.objects.min(most_mailboxes)).map(|_| Mailbox::new());
        let gang = leak(Self {
            locks: (0..plan.objects).map(|_| Locks::default()).collect(),
            mailboxes: mailboxes.collect::<Result<_>>()?,
            links: (0..plan.size).map(|_| Mutex::new(())).collect(),
            threads: Mutex::new(Vec::with_capacity(plan.size)),
            gate: Semaphore::new(0),
            board,
            plan,
        });
        let mut random = gang.plan.random.clone();
        for index in 0..gang.plan.size {
            let mut member = Member { gang, index, is_leader: false, random: random.fork() };
            let thread = member.builder().spawn(move || member.follow())?.thread();
            gang.threads.lock().push(thread);
        }
        Ok(gang)
    }

    /// Starts the leader, which lets the others go.
    pub fn release(&'static self) {
        let random = Random(!self.plan.random.0);
        start(at(self.plan.leader), move || {
            Member { gang: self, index: 0, is_leader: true, random }.lead()
        });
    }

    /// The next instant that all its threads have in common.
    pub fn next_beat(&self) -> Instant {
        let (now, period) = (Instant::BOOT.elapsed().as_nanos(), self.plan.period.as_nanos());
        Instant::BOOT + Duration::from_nanos((now as u64 + 1).next_multiple_of(period as u64))
    }

    fn open_gate(&self) {
        (0..self.plan.size).for_each(|_| self.gate.release());
    }
}

impl Member {
    fn follow(mut self) {
        let Gang { plan, gate, board, .. } = self.gang;
        gate.acquire();
        let mut clock = Periodic::new(plan.period).expect("the period is long enough");
        loop {
            match plan.rest {
                Rest::Together => thread::sleep_until(self.gang.next_beat()),
                Rest::Periodic => _ = clock.wait(),
                Rest::Scattered => thread::sleep(2 * self.part_of_period()),
                Rest::Gate => gate.acquire(),
                Rest::Never => thread::yield_now(),
            }
            for work in &plan.script {
                board.count_step();
                work.follow(&mut self);
            }
            // Under icount, this is what gives the other CPUs their turn.
            arch::relax();
        }
    }

    fn lead(mut self) {
        let Gang { plan, board, .. } = self.gang;
        self.gang.open_gate();
        loop {
            if matches!(plan.rest, Rest::Gate) {
                self.gang.open_gate();
            }
            thread::sleep(self.part_of_period());
            for work in &plan.script {
                self.index = self.random.below(plan.size as u64) as usize;
                board.count_step();
                work.lead(&mut self);
            }
        }
    }

    /// A builder for a thread like those of the gang.
    pub fn builder(&mut self) -> Builder {
        let (plan, builder) = (&self.gang.plan, at(self.priority()).stack_size(8 << 10));
        let slice = 10 * US + Duration::from_nanos(self.random.magnitude(100_000));
        match plan.policy {
            Policy::RoundRobin => builder.round_robin(slice),
            // Where the process has a budget, its threads share that one.
            Policy::Budget if plan.home != Home::Budgeted => {
                builder.budget(slice, plan.period.max(2 * slice))
            }
            _ => builder,
        }
    }

    /// One of the gang's priorities.
    pub fn priority(&mut self) -> u8 {
        let range = &self.gang.plan.priorities;
        range.start() + self.random.below(range.len() as u64) as u8
    }

    pub fn part_of_period(&mut self) -> Duration {
        Duration::from_nanos(self.random.below(self.gang.plan.period.as_nanos() as u64))
    }

    /// Whether it may wait for good. The leader and a few others keep the gang going.
    pub fn may_stall(&self) -> bool {
        !self.is_leader && self.index >= 4
    }

    /// When to give up a wait that begins now.
    pub fn deadline(&mut self) -> Instant {
        let may_stall = self.may_stall();
        let limit = match self.gang.plan.patience {
            Patience::Together => return self.gang.next_beat(),
            Patience::Endless if may_stall => return Instant::NEVER,
            Patience::Endless => return self.gang.next_beat() + 2 * self.gang.plan.period,
            Patience::Scattered if may_stall && self.random.one_in(16) => 1 << 52,
            Patience::Scattered => 4 * self.gang.plan.period.as_micros() as u64,
        };
        let nanos = 1000 * self.random.magnitude(limit) + self.random.below(1000);
        Instant::now() + Duration::from_nanos(nanos)
    }

    pub fn timeout(&mut self) -> Duration {
        match self.deadline() {
            Instant::NEVER => Duration::MAX,
            deadline => deadline - Instant::now(),
        }
    }

    pub fn locks(&self) -> &'static Locks {
        &self.gang.locks[self.index % self.gang.locks.len()]
    }

    /// Its own mailbox, or one that many places further.
    pub fn mailbox(&self, further: usize) -> &'static Mailbox {
        &self.gang.mailboxes[(self.index + further) % self.gang.mailboxes.len()]
    }

    /// Has the leader do `step` once in the place of each thread.
    pub fn for_each(&mut self, mut step: impl FnMut(&mut Self)) {
        for index in 0..self.gang.plan.size {
            self.index = index;
            step(self);
        }
    }
}
