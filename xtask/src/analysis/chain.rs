//! What one call costs: the time in its server, in the servers that that calls, and behind their lower clients.

use std::rc::Rc;

use pawl_abi::CpuSet;

use super::demand::Gap;
use super::model::{Call, Model};

/// One call, with all that it leads to.
#[derive(Clone, Default)]
pub struct Chain {
    /// The time for the call itself.
    pub service: u64,
    /// The time for lower clients' calls that the servers have begun, and must finish first.
    pub blocking: u64,
    /// Where all that runs.
    pub cpus: CpuSet,
    /// A bit for the position of each of its servers.
    pub servers: u128,
    /// Whether all its servers have exactly those CPUs.
    pub is_uniform: bool,
    /// The highest priority that one of them has of its own.
    pub ceiling: u8,
    /// Why its cost is not known.
    pub gaps: Vec<Gap>,
    /// Why nobody knows how long it waits, whatever it costs.
    pub stalls: Vec<Gap>,
}

impl Chain {
    pub fn total(&self) -> u64 {
        self.service.saturating_add(self.blocking)
    }

    fn absorb(&mut self, other: &Self) {
        self.servers |= other.servers;
        self.is_uniform &= other.is_uniform && other.cpus == self.cpus;
        (self.cpus, self.ceiling) = (self.cpus | other.cpus, self.ceiling.max(other.ceiling));
        for (own, others) in [(&mut self.gaps, &other.gaps), (&mut self.stalls, &other.stalls)] {
            if others.is_empty() {
                continue;
            }
            own.extend(others.iter().cloned());
            own.sort();
            own.dedup();
            own.truncate(Gap::MOST);
        }
    }
}

/// The chains of a system, as a task of one priority sees them.
pub struct Chains<'a> {
    model: &'a Model,
    inherited: &'a [(u8, u8)],
    priority: u8,
    /// The entry of each process's first service in the next two lists.
    first_entries: Vec<usize>,
    /// The results of [`unblocked`](Self::unblocked). While one is being worked out, it is that of a cycle.
    unblocked: Vec<Option<Rc<Chain>>>,
    /// The results of [`of`](Self::of), since many processes make the same call.
    blocked: Vec<Option<Rc<Chain>>>,
}

impl<'a> Chains<'a> {
    pub fn new(model: &'a Model, inherited: &'a [(u8, u8)], priority: u8) -> Self {
        let (mut first_entries, mut count) = (Vec::with_capacity(model.processes.len()), 0);
        for process in &model.processes {
            first_entries.push(count);
            count += process.services.len();
        }
        let (unblocked, blocked) = (vec![None; count], vec![None; count]);
        Self { model, inherited, priority, first_entries, unblocked, blocked }
    }

    /// One such call. A server has one thread, so at most one lower call is ahead of it.
    pub fn of(&mut self, call: &Call) -> Rc<Chain> {
        let entry = self.first_entries[call.server] + call.index;
        if let Some(chain) = &self.blocked[entry] {
            return chain.clone();
        }
        let (server, mut chain) =
            (&self.model.processes[call.server], self.unblocked(call.server, call.index));
        if self.inherited[call.server].0 < self.priority {
            let (chain, mut longest) = (Rc::make_mut(&mut chain), 0);
            let services = if server.serves_apart {
                call.index..call.index + 1
            } else {
                0..server.services.len()
            };
            for index in services {
                let ahead = self.unblocked(call.server, index);
                longest = longest.max(ahead.total());
                chain.absorb(&ahead);
            }
            chain.blocking = chain.blocking.saturating_add(longest);
        }
        self.blocked[entry].insert(chain).clone()
    }

    /// A call that its server receives at once.
    fn unblocked(&mut self, position: usize, index: usize) -> Rc<Chain> {
        let (server, entry) =
            (&self.model.processes[position], self.first_entries[position] + index);
        if let Some(chain) = &self.unblocked[entry] {
            return chain.clone();
        }
        let mut chain = Chain {
            cpus: server.cpus,
            servers: 1 << position,
            is_uniform: true,
            ceiling: server.ceiling,
            ..Chain::default()
        };
        if !server.calls.is_empty() {
            let cycle = Chain { gaps: vec![Gap::Cycle(position)], ..chain.clone() };
            self.unblocked[entry] = Some(Rc::new(cycle));
        }
        chain.service = self.model.costs.map_or(0, |costs| costs.call);
        if server.budget != 0 {
            // Its budget bounds what it takes from others, but not how long its clients wait.
            chain.stalls.push(Gap::ThrottledServer(position));
            chain.ceiling = 0;
        } else {
            match &server.services[index] {
                (_, Some(cost)) => chain.service = chain.service.saturating_add(*cost),
                (service, None) => chain.gaps.push(Gap::Cost(position, service.clone())),
            }
            chain.gaps.extend((server.period != 0).then_some(Gap::PeriodicServer(position)));
            chain.stalls.extend(server.cpus.is_empty().then_some(Gap::NoCpu(position)));
            for call in &server.calls {
                let (inner, count) = (self.of(call), call.per_job.unwrap_or(0).into());
                chain.gaps.extend(
                    call.per_job.is_none().then(|| Gap::Count(position, call.service.clone())),
                );
                chain.service = chain.service.saturating_add(inner.service.saturating_mul(count));
                chain.blocking =
                    chain.blocking.saturating_add(inner.blocking.saturating_mul(count));
                chain.absorb(&inner);
            }
        }
        self.unblocked[entry].insert(Rc::new(chain)).clone()
    }
}
