//! Lists a task's own work, and all that can run in its place.

use pawl_abi::CpuSet;
use pawl_abi::syscall::PAGE_SIZE;

use super::Costs;
use super::bound::{Cause, Load, Problem};
use super::chain::Chains;
use super::model::{Model, Process};

/// What a thread may overdraw to leave a monitor (kernel/src/sched/budget.rs).
const GRACE: u64 = 100_000;
/// The instructions for each page that a call frees, during which a thread is not throttled.
const FREEING_A_PAGE: u64 = 200;
/// The instructions for one look of the supervisor at a process's watchdog.
const WATCHDOG_CHECK: u64 = 1_000;
/// The priority of what runs ahead of every thread.
const ABOVE_ALL: u16 = 256;
/// The most groups of CPUs for which a task's bound is worked out apart.
const MAX_GROUPS: usize = 4;

/// Why there is no bound, until `system.toml` says more. A number is the position of a process.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Gap {
    NoCpu(usize),
    Budget(usize),
    /// It calls a higher server, and has no period to count its calls in.
    Period(usize),
    Count(usize, String),
    Cost(usize, String),
    Rate(usize, String),
    ThrottledServer(usize),
    PeriodicServer(usize),
    Cycle(usize),
    /// The first serves from its budget, and the second can call it without limit.
    Drained(usize, usize),
}

impl Gap {
    /// How many are kept for one chain.
    pub const MOST: usize = 8;
}

/// Work that comes again and again.
#[derive(Clone, Copy)]
struct Arrivals {
    period: u64,
    jitter: u64,
    is_sequential: bool,
    /// The servers that it occupies, as in [`Chain`](super::chain::Chain).
    servers: u128,
}

impl Arrivals {
    /// Once in each period, at any moment of it.
    fn loosely(period: u64) -> Self {
        Self { period, jitter: period, is_sequential: false, servers: 0 }
    }
}

struct Survey<'a> {
    model: &'a Model,
    costs: Costs,
    inherited: &'a [(u8, u8)],
    chains: Chains<'a>,
    priority: u8,
    /// Where the task and its servers run.
    cpus: CpuSet,
    /// The servers that its calls reach.
    servers: u128,
    /// Each with the CPUs that it can run on.
    loads: Vec<(CpuSet, Load)>,
    gaps: Vec<(CpuSet, Gap)>,
}

/// The problems whose solutions each bound the task's response time. There is at least one.
///
/// A task waits only while all its CPUs run higher threads. So it is enough to look at any subset of them, and
/// at what can run there (Gujarati, Cerqueira and Brandenburg's analysis for arbitrary affinities).
pub fn problems(
    model: &Model,
    task: usize,
    responses: &[Option<u64>],
) -> Vec<Result<Problem, Vec<Gap>>> {
    let (process, inherited) = (&model.processes[task], model.inherited());
    let mut survey = Survey {
        model,
        costs: model.costs.unwrap_or_default(),
        inherited: &inherited,
        chains: Chains::new(model, &inherited, process.priority),
        priority: process.priority,
        cpus: process.cpus,
        servers: 0,
        loads: Vec::new(),
        gaps: Vec::new(),
    };
    if process.cpus.is_empty() {
        return vec![Err(vec![Gap::NoCpu(task)])];
    }
    let (own, is_uniform) = survey.own_work(task);
    for (position, other) in
        model.processes.iter().enumerate().filter(|(_, it)| !it.cpus.is_empty())
    {
        survey.add_interrupts(position, other);
        if position != task && !other.is_passive {
            survey.add_process(position, other, responses[position]);
        }
    }
    let problem = |cpus: CpuSet| {
        let meets = |others: &CpuSet| !(*others & cpus).is_empty();
        let mut gaps =
            Vec::from_iter(survey.gaps.iter().filter(|it| meets(&it.0)).map(|it| it.1.clone()));
        gaps.sort();
        gaps.dedup();
        // If its parts have different CPUs, any one of the loads may be enough to hold it up.
        let width = if is_uniform { cpus.len() as u64 } else { 1 };
        let loads: Vec<_> = survey
            .loads
            .iter()
            .filter(|it| meets(&it.0))
            .map(|it| it.1.spread_over(width))
            .collect();
        // A `Periodic` loop skips the releases that a late job has missed. So that job delays the next only through
        // what it has held up, which takes an equal priority or a server.
        let is_apart = process.calls.is_empty()
            && process.services.is_empty()
            && loads.iter().all(|load| load.priority > process.ceiling.into());
        let has_backlog = !(model.costs.is_some() && process.is_paced && is_apart);
        if gaps.is_empty() {
            Ok(Problem { own, period: process.period, loads, width, has_backlog })
        } else {
            Err(gaps)
        }
    };
    let groups = if is_uniform { survey.groups() } else { Vec::new() };
    [survey.cpus].into_iter().chain(groups).map(problem).collect()
}

impl<'a> Survey<'a> {
    /// Returns the time for the job itself, for its calls and for blocking, and whether all of that has the
    /// same CPUs.
    fn own_work(&mut self, task: usize) -> ([(Cause, u64); 4], bool) {
        let process = &self.model.processes[task];
        let (mut service, mut blocking, mut is_uniform) = (0u64, 0u64, true);
        let mut gaps = Vec::from_iter((process.budget == 0).then_some(Gap::Budget(task)));
        if !process.is_paced && !process.services.is_empty() {
            let is_unlimited =
                |it: &Process| it.period == 0 && !it.is_passive && !it.cpus.is_empty();
            let all = &self.model.processes;
            let clients = (0..all.len()).filter(|&it| is_unlimited(&all[it])).collect();
            gaps.extend(self.model.find_client(clients, task).map(|it| Gap::Drained(task, it)));
        }
        for call in &process.calls {
            let (chain, count) = (self.chains.of(call), call.per_job.unwrap_or(0).into());
            service = service.saturating_add(chain.service.saturating_mul(count));
            blocking = blocking.saturating_add(chain.blocking.saturating_mul(count));
            is_uniform &= chain.is_uniform && chain.cpus == process.cpus;
            self.cpus = self.cpus | chain.cpus;
            self.servers |= chain.servers;
            gaps.extend(call.per_job.is_none().then(|| Gap::Count(task, call.service.clone())));
            gaps.extend(chain.gaps.iter().chain(&chain.stalls).cloned());
        }
        self.gaps.extend(gaps.into_iter().map(|gap| (CpuSet::ALL, gap)));
        let own = [
            (Cause::Kernel, self.costs.job),
            (Cause::Blocking, blocking),
            (Cause::OwnJob, process.budget),
            (Cause::OwnCalls, service),
        ];
        (own, is_uniform)
    }

    fn is_in_the_way(&self, priority: u16, cpus: CpuSet) -> bool {
        priority >= self.priority.into() && !(cpus & self.cpus).is_empty()
    }

    fn add(
        &mut self,
        cause: Cause,
        (priority, cpus): (u16, CpuSet),
        arrivals: Arrivals,
        cost: u64,
        extra: u64,
    ) {
        if self.is_in_the_way(priority, cpus) && cost > 0 {
            let Arrivals { period, jitter, is_sequential, servers } = arrivals;
            let is_in_server = servers & self.servers != 0;
            self.loads.push((
                cpus,
                Load { cause, priority, cost, period, jitter, extra, is_sequential, is_in_server },
            ));
        }
    }

    fn add_interrupts(&mut self, position: usize, process: &'a Process) {
        let place = (u16::from(self.inherited[position].1), process.cpus);
        for interrupt in &process.interrupts {
            let Some(rate) = interrupt.rate else {
                let mut reached = interrupt.cpus;
                if process.is_passive {
                    let chains = Vec::from_iter(process.calls.iter().map(|it| self.chains.of(it)));
                    let servers = chains.iter().map(|it| (place.0.max(it.ceiling.into()), it.cpus));
                    for (priority, cpus) in servers.chain([place]) {
                        if self.is_in_the_way(priority, cpus) {
                            reached = reached | cpus;
                        }
                    }
                }
                self.gaps.push((reached, Gap::Rate(position, interrupt.name.clone())));
                continue;
            };
            let arrivals = Arrivals::loosely((1_000_000_000 / u64::from(rate)).max(1));
            let takers =
                if interrupt.reaches_all { (interrupt.cpus & self.cpus).len() as u64 } else { 1 };
            let cost = self.costs.interrupt * takers;
            self.add(
                Cause::Interrupts(position),
                (ABOVE_ALL, interrupt.cpus),
                arrivals,
                cost,
                cost * interrupt.burst,
            );
            if !process.is_passive {
                continue;
            }
            match interrupt.cost {
                Some(0) => {}
                Some(cost) => self.add(
                    Cause::Process(position),
                    place,
                    Arrivals { servers: 1 << position, ..arrivals },
                    cost.saturating_add(self.costs.job),
                    0,
                ),
                None if self.is_in_the_way(place.0, place.1) => {
                    self.gaps.push((place.1, Gap::Cost(position, interrupt.name.clone())));
                }
                None => {}
            }
            self.add_calls(position, process, Some(arrivals));
        }
        if let Some(chore) = process.chore {
            let (place, arrivals) =
                ((chore.priority.into(), process.cpus), Arrivals::loosely(chore.period));
            self.add(Cause::Process(position), place, arrivals, chore.cost, 0);
        }
        if let Some(period) = process.watchdog {
            // The supervisor looks when the watchdog could have expired, which can be twice in a period.
            let (place, cost) = (
                (u16::from(self.inherited[position].1) + 1, CpuSet::ALL),
                self.costs.of(WATCHDOG_CHECK),
            );
            self.add(
                Cause::Watchdog(position),
                place,
                Arrivals::loosely(period),
                2 * (cost + self.costs.job),
                0,
            );
        }
    }

    /// `response` is its own bound, if that is known.
    fn add_process(&mut self, position: usize, process: &'a Process, response: Option<u64>) {
        let Process { period, budget, cpus, .. } = *process;
        let place = (self.inherited[position].1.into(), cpus);
        let (cost, mut of_calls) = (
            budget.saturating_add(self.costs.job),
            (period != 0).then(|| Arrivals::loosely(period)),
        );
        if budget == 0 {
            // What a server does for a call is counted with its client, which also knows what it lacks.
            if self.is_in_the_way(process.ceiling.into(), cpus) {
                self.gaps.push((cpus, Gap::Budget(position)));
            }
        } else if process.is_paced && process.services.is_empty() {
            // A job that is pinned beside the task, and never waits elsewhere, cannot put its work off. Any other
            // can, but not beyond its own response time.
            let stays = |call| {
                Some(self.chains.of(call)).is_some_and(|it| it.cpus == cpus && it.stalls.is_empty())
            };
            let is_prompt = process.calls.iter().all(stays) && process.priority >= self.priority;
            let jitter = match response.filter(|&response| response <= period) {
                _ if is_prompt && cpus == self.cpus && !cpus.has_several() => 0,
                Some(response) => response.saturating_sub(cost),
                None => period,
            };
            let arrivals = Arrivals { period, jitter, is_sequential: true, servers: 0 };
            self.add(Cause::Process(position), place, arrivals, cost, 0);
            of_calls = Some(Arrivals {
                jitter: if jitter == 0 { 0 } else { jitter.saturating_add(cost) },
                ..arrivals
            });
        } else {
            // The budget is refilled at fixed times. So a process can spend one at the end of a period, and the
            // next straight after. Each of its CPUs can then overdraw, and the others by a whole budget.
            let freeing = self.costs.of(process.memory / PAGE_SIZE as u64 * FREEING_A_PAGE);
            let count = cpus.len() as u64;
            let extra = freeing
                .max(GRACE)
                .saturating_mul(count)
                .saturating_add(budget.saturating_mul(count - 1));
            let jitter = if cpus.has_several() { period } else { period - budget };
            self.add(
                Cause::Process(position),
                place,
                Arrivals { jitter, ..Arrivals::loosely(period) },
                cost,
                extra,
            );
        }
        self.add_calls(position, process, of_calls);
    }

    /// The time that servers spend for a process, at its priority or at their own.
    fn add_calls(&mut self, position: usize, process: &'a Process, arrivals: Option<Arrivals>) {
        for call in &process.calls {
            let chain = self.chains.of(call);
            let place = (self.inherited[position].1.max(chain.ceiling).into(), chain.cpus);
            if !self.is_in_the_way(place.0, place.1) {
                continue;
            }
            let gap = match (arrivals, call.per_job) {
                (Some(arrivals), Some(count)) => {
                    self.add(
                        Cause::CallsOf(position),
                        place,
                        Arrivals { servers: chain.servers, ..arrivals },
                        chain.total().saturating_mul(count.into()),
                        0,
                    );
                    None
                }
                (Some(_), None) => Some(Gap::Count(position, call.service.clone())),
                (None, _) if process.ceiling >= self.priority => Some(Gap::Budget(position)),
                // What it does at a higher client's priority is counted with that client.
                (None, _) if chain.ceiling < self.priority => continue,
                (None, _) => Some(Gap::Period(position)),
            };
            if let Some(gap) = gap {
                self.gaps.push((place.1, gap));
            }
            // A process without a budget has to get one before its calls matter.
            if arrivals.is_some() && !chain.gaps.is_empty() {
                self.gaps.extend(chain.gaps.iter().map(|gap| (place.1, gap.clone())));
            }
        }
    }

    /// The largest groups of the task's CPUs, short of all, on each of which the same loads can run.
    fn groups(&self) -> Vec<CpuSet> {
        let mut groups = vec![self.cpus];
        for others in self.loads.iter().map(|it| it.0).chain(self.gaps.iter().map(|it| it.0)) {
            let split = |group: &CpuSet| {
                [*group & others, CpuSet::from_bits(group.bits() & !others.bits())]
            };
            if groups.iter().any(|group| split(group).iter().all(|part| !part.is_empty())) {
                groups = groups.iter().flat_map(split).filter(|part| !part.is_empty()).collect();
            }
        }
        groups.retain(|&group| group != self.cpus);
        groups.sort_by_key(|group| std::cmp::Reverse(group.len()));
        groups.truncate(MAX_GROUPS);
        groups
    }
}
