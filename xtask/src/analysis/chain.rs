//! What one call costs: the time in its server, in the servers that that calls, and behind their lower clients.

use std::collections::BTreeMap;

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
    /// By server and service. An entry is `None` while it is being worked out.
    known: BTreeMap<(usize, &'a str), Option<Chain>>,
    /// The results of [`of`](Self::of), since many processes make the same call.
    blocked: BTreeMap<(usize, &'a str), Chain>,
}

impl<'a> Chains<'a> {
    pub fn new(model: &'a Model, inherited: &'a [(u8, u8)], priority: u8) -> Self {
        Self { model, inherited, priority, known: BTreeMap::new(), blocked: BTreeMap::new() }
    }

    /// One such call. A server has one thread, so at most one lower call is ahead of it.
    pub fn of(&mut self, call: &'a Call) -> Chain {
        if let Some(chain) = self.blocked.get(&(call.server, &*call.service)) {
            return chain.clone();
        }
        let (server, mut chain) =
            (&self.model.processes[call.server], self.unblocked(call.server, &call.service));
        if self.inherited[call.server].0 < self.priority {
            let mut longest = 0;
            for service in
                server.services.keys().filter(|&it| !server.serves_apart || *it == call.service)
            {
                let ahead = self.unblocked(call.server, service);
                longest = longest.max(ahead.total());
                chain.absorb(&ahead);
            }
            chain.blocking = chain.blocking.saturating_add(longest);
        }
        self.blocked.insert((call.server, &call.service), chain.clone());
        chain
    }

    /// A call that its server receives at once.
    fn unblocked(&mut self, position: usize, service: &'a str) -> Chain {
        let server = &self.model.processes[position];
        let mut chain = Chain {
            cpus: server.cpus,
            servers: 1 << position,
            is_uniform: true,
            ceiling: server.ceiling,
            ..Chain::default()
        };
        match self.known.get(&(position, service)) {
            Some(Some(known)) => return known.clone(),
            Some(None) => return Chain { gaps: vec![Gap::Cycle(position)], ..chain },
            None => self.known.insert((position, service), None),
        };
        chain.service = self.model.costs.map_or(0, |costs| costs.call);
        if server.budget != 0 {
            // Its budget bounds what it takes from others, but not how long its clients wait.
            chain.stalls.push(Gap::ThrottledServer(position));
            chain.ceiling = 0;
        } else {
            match server.services[service] {
                Some(cost) => chain.service = chain.service.saturating_add(cost),
                None => chain.gaps.push(Gap::Cost(position, service.into())),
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
        self.known.insert((position, service), Some(chain.clone()));
        chain
    }
}
