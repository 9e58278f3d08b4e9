//! A system, as the analysis sees it.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use pawl_abi::board::Device;
use pawl_abi::image::Grant;
use pawl_abi::{CpuSet, Delivery};

use super::{Costs, stock};
use crate::system::{CONSOLE, System, Timed, interrupt_sources};

#[derive(Clone)]
pub struct Model {
    pub(super) processes: Vec<Process>,
    pub(super) cpus: usize,
    /// `None` if the kernel, interrupts and stock services are taken as free.
    pub(super) costs: Option<Costs>,
}

#[derive(Clone, Default)]
pub(super) struct Process {
    pub name: String,
    pub is_stock: bool,
    pub starts_at_boot: bool,
    pub priority: u8,
    pub ceiling: u8,
    pub has_ceiling: bool,
    /// Its ceiling, if that is above the priority that it is declared with, or else 0.
    pub least_ceiling: u8,
    /// Those of its CPUs that the machine has. Without any, it never starts.
    pub cpus: CpuSet,
    /// Each of these two is 0 if it has none.
    pub period: u64,
    pub budget: u64,
    pub deadline: u64,
    pub memory: u64,
    pub watchdog: Option<u64>,
    pub is_paced: bool,
    /// Whether it runs only for its calls and interrupts.
    pub is_passive: bool,
    /// Its services, each with the cost of one call if that is stated.
    pub services: Vec<(String, Option<u64>)>,
    /// Whether each service has a thread of its own, so that a call to one holds up no other.
    pub serves_apart: bool,
    /// Those that it may make after its start.
    pub calls: Vec<Call>,
    /// Whether it says how many lines it prints.
    pub counts_lines: bool,
    pub interrupts: Vec<Interrupt>,
    /// What a passive stock process does by itself, at the priority that it is declared with.
    pub chore: Option<Chore>,
}

#[derive(Clone)]
pub(super) struct Call {
    pub service: String,
    /// The position of its server.
    pub server: usize,
    /// The position of the service among its server's.
    pub index: usize,
    pub per_job: Option<u32>,
}

#[derive(Clone)]
pub(super) struct Interrupt {
    pub name: String,
    pub cpus: CpuSet,
    /// Whether each of those CPUs takes every interrupt.
    pub reaches_all: bool,
    /// The most in a second.
    pub rate: Option<u32>,
    /// How many can come ahead of that rate.
    pub burst: u64,
    /// What its driver does about one.
    pub cost: Option<u64>,
}

#[derive(Clone, Copy)]
pub(super) struct Chore {
    pub priority: u8,
    pub cost: u64,
    pub period: u64,
}

impl Model {
    /// Without `costs`, each process is a textbook task.
    pub fn new(system: &System, cpus: usize, costs: Option<Costs>) -> Self {
        let (declared, online) = (Vec::from_iter(system.timed()), CpuSet::first_n(cpus));
        let mut servers = BTreeMap::new();
        for (position, Timed { process, .. }) in declared.iter().enumerate() {
            let served = process.grants.iter().filter(|grant| matches!(grant, Grant::Serve(_)));
            let names = served.map(Grant::name).zip(0..);
            servers.extend(names.map(|(name, index)| (name, (position, index))));
        }
        let watched = declared.iter().filter(|it| it.process.watchdog().is_some()).count();
        let describe = |declared: &Timed| {
            let mut process = Process::new(declared, online, &servers);
            match costs {
                Some(costs) if process.is_stock => {
                    stock::describe(&mut process, declared, watched, &costs)
                }
                Some(_) => {}
                None => process.idealize(),
            }
            // A PC's clock is granted without its interrupt line.
            if costs.is_some_and(|costs| costs.arch.is_pc())
                && declared.process.grants.contains(&Grant::Device(Device::Rtc))
                && !declared.interrupt_rates.contains_key(Device::Rtc.name())
            {
                process.interrupts.retain(|interrupt| interrupt.name != Device::Rtc.name());
            }
            process.calls.retain(|call| call.per_job != Some(0));
            process.interrupts.retain(|interrupt| interrupt.rate != Some(0));
            process
        };
        Self { processes: declared.iter().map(describe).collect(), cpus, costs }
    }

    /// The positions of the periodic processes, the highest first.
    pub(super) fn tasks(&self) -> Vec<usize> {
        let is_task = |&position: &usize| {
            self.processes[position].period != 0 && !self.processes[position].is_stock
        };
        let mut tasks = Vec::from_iter((0..self.processes.len()).filter(is_task));
        tasks.sort_by_key(|&task| Reverse(self.processes[task].priority));
        tasks
    }

    /// One of `clients` whose calls can reach `server`, through any chain.
    pub(super) fn find_client(&self, clients: Vec<usize>, server: usize) -> Option<usize> {
        let mut origins = vec![None; self.processes.len()];
        let mut callers = Vec::from_iter(clients.into_iter().map(|client| (client, client)));
        while let Some((origin, caller)) = callers.pop() {
            for call in &self.processes[caller].calls {
                if origins[call.server].is_none() {
                    origins[call.server] = Some(origin);
                    callers.push((origin, call.server));
                }
            }
        }
        origins[server]
    }

    /// For each process, the lowest priority among those whose calls can reach it, and the highest at which it
    /// can run, with what it inherits.
    pub(super) fn inherited(&self) -> Vec<(u8, u8)> {
        let mut levels =
            Vec::from_iter(self.processes.iter().map(|process| (u8::MAX, process.ceiling)));
        loop {
            let before = levels.clone();
            for (position, client) in
                self.processes.iter().enumerate().filter(|(_, it)| !it.cpus.is_empty())
            {
                let (lowest, highest) = levels[position];
                let starts_calls = !client.is_passive || !client.interrupts.is_empty();
                let lowest = if starts_calls { lowest.min(client.priority) } else { lowest };
                for call in &client.calls {
                    let server = &mut levels[call.server];
                    *server = (server.0.min(lowest), server.1.max(highest));
                }
            }
            if levels == before {
                return levels;
            }
        }
    }
}

impl Process {
    fn new(declared: &Timed, online: CpuSet, servers: &BTreeMap<&str, (usize, usize)>) -> Self {
        let Timed { process, costs, calls_per_job, interrupt_rates, .. } = declared;
        let cpus = process.cpus & online;
        let named = |is_wanted: fn(&&Grant) -> bool| {
            process.grants.iter().filter(is_wanted).map(Grant::name)
        };
        let mut called = Vec::from_iter(named(|grant| matches!(grant, Grant::Call(_))));
        if calls_per_job.contains_key(CONSOLE) && !called.contains(&CONSOLE) {
            called.push(CONSOLE);
        }
        // Without a console the kernel prints, in the writer's own time.
        let call = |name: &str| {
            let &(server, index) = servers.get(name)?;
            Some(Call {
                service: name.into(),
                server,
                index,
                per_job: calls_per_job.get(name).copied(),
            })
        };
        let interrupt = |(name, route): (&str, pawl_abi::image::Route)| Interrupt {
            name: name.into(),
            cpus: match route.delivery {
                _ if !route.cpus.is_empty() => route.cpus & online,
                Delivery::Fixed => cpus.iter().take(1).collect(),
                _ => cpus,
            },
            reaches_all: route.delivery == Delivery::Fixed,
            rate: interrupt_rates.get(name).copied(),
            burst: 0,
            cost: costs.get(name).copied(),
        };
        let service = |name: &str| (name.to_owned(), costs.get(name).copied());
        Self {
            name: process.name.into(),
            is_stock: declared.is_stock,
            starts_at_boot: process.autostart,
            priority: process.priority.get(),
            ceiling: process.ceiling.get(),
            has_ceiling: declared.has_ceiling,
            least_ceiling: if process.ceiling > process.priority {
                process.ceiling.get()
            } else {
                0
            },
            cpus,
            period: process.period,
            budget: process.budget,
            deadline: declared.deadline.unwrap_or(process.period),
            memory: process.memory,
            watchdog: process.watchdog(),
            is_paced: declared.is_paced,
            is_passive: process.period == 0 && !costs.is_empty(),
            services: named(|grant| matches!(grant, Grant::Serve(_))).map(service).collect(),
            serves_apart: false,
            calls: called.into_iter().filter_map(call).collect(),
            counts_lines: calls_per_job.contains_key(CONSOLE),
            interrupts: interrupt_sources(process).into_iter().map(interrupt).collect(),
            chore: None,
        }
    }

    fn idealize(&mut self) {
        (self.ceiling, self.is_paced, self.watchdog) = (self.priority, true, None);
        self.least_ceiling = 0;
        self.calls.clear();
        self.services.clear();
        self.interrupts.clear();
        self.is_passive |= self.is_stock;
    }
}
