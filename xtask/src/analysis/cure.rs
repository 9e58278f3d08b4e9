//! Looks for changes to a system that would make its tasks meet their deadlines.

use std::cmp::Reverse;

use pawl_abi::syscall::MIN_INTERVAL;

use super::bound::{Cause, Fuel};
use super::{FUEL, Model, Outcome};

/// The lowest priority above all the stock processes.
const ABOVE_STOCK: usize = 201;

/// What the search for a priority order has found.
#[derive(Debug, PartialEq)]
pub enum Order {
    /// A priority for each task, the highest first.
    Found(Vec<(usize, u8)>),
    None,
    GivenUp,
}

impl Model {
    fn meets_all(&self) -> bool {
        self.analyze_with(FUEL / 4, true).all(|outcome| outcome.is_met())
    }

    fn set_priority(&mut self, task: usize, priority: u8) {
        let process = &mut self.processes[task];
        process.ceiling = process.least_ceiling.max(priority);
        process.priority = priority;
    }

    /// Tries the priorities that the tasks have now, then ones above the stock processes, and then ones above
    /// all other processes.
    pub(super) fn find_order(&self) -> Order {
        let (tasks, fuel) = (self.tasks(), &mut Fuel(FUEL / 2));
        let mut present =
            Vec::from_iter(tasks.iter().rev().map(|&task| self.processes[task].priority));
        let from = |lowest: usize| {
            Vec::from_iter((lowest.min(256 - tasks.len())..).take(tasks.len()).map(|it| it as u8))
        };
        present.dedup();
        let present = if present.len() == tasks.len() { present } else { from(present[0].into()) };
        let mut bands = vec![present];
        if self.costs.is_some() {
            let others = self.processes.iter().filter(|it| it.period == 0 || it.is_stock);
            let highest =
                others.map(|it| it.ceiling.max(it.chore.map_or(0, |it| it.priority))).max();
            let above_all = usize::from(highest.unwrap_or(0)) + 1;
            bands.extend([from(ABOVE_STOCK), from(above_all.max(ABOVE_STOCK))]);
            bands.dedup();
        }
        for levels in bands {
            if let Some(order) = self.assign(&levels, fuel) {
                return Order::Found(order);
            }
        }
        if fuel.burn(0) { Order::None } else { Order::GivenUp }
    }

    /// Gives the tasks these priorities, which rise. Shorter deadlines go first if that works. Otherwise this is
    /// Audsley's algorithm: each level, from the lowest, goes to any task that can bear all the rest above it.
    fn assign(&self, levels: &[u8], fuel: &mut Fuel) -> Option<Vec<(usize, u8)>> {
        let (mut model, mut waiting) = (self.clone(), self.tasks());
        waiting.reverse();
        waiting.sort_by_key(|&task| Reverse(self.processes[task].deadline));
        waiting.iter().zip(levels).for_each(|(&task, &level)| model.set_priority(task, level));
        if !model.meets_all() {
            let unknown = vec![None; self.processes.len()];
            // What it takes to list a task's loads, beside the processes themselves.
            let survey = 16
                * self.processes.iter().map(|it| it.calls.len() + it.services.len()).sum::<usize>();
            for &level in levels {
                waiting.iter().for_each(|&task| model.set_priority(task, levels[levels.len() - 1]));
                let bearer = waiting.iter().position(|&task| {
                    model.set_priority(task, level);
                    let is_met =
                        fuel.burn(survey) && model.outcome(task, &unknown, true, fuel).is_met();
                    if !is_met {
                        model.set_priority(task, levels[levels.len() - 1]);
                    }
                    is_met
                });
                waiting.remove(bearer?);
            }
            model.meets_all().then_some(())?;
        }
        Some(model.tasks().into_iter().map(|task| (task, model.processes[task].priority)).collect())
    }

    /// The largest budgets with which a task would meet its deadline: its own, and that of the process that
    /// delays it most. Each is a cure by itself.
    pub(super) fn find_budgets(&self, missed: &Outcome, outcomes: &[Outcome]) -> Vec<(usize, u64)> {
        let Ok(problem) = &missed.problem else { return Vec::new() };
        let culprits =
            problem.interference(missed.deadline).filter_map(|(cause, time)| match cause {
                Cause::Process(position) if self.processes[position].budget != 0 => {
                    Some((time, position))
                }
                _ => None,
            });
        let mut responses = vec![None; self.processes.len()];
        let is_above =
            |it: &&Outcome| self.processes[it.task].priority > self.processes[missed.task].priority;
        outcomes.iter().filter(is_above).for_each(|it| responses[it.task] = it.response());

        let largest = |position: usize| {
            let (mut model, mut responses) = (self.clone(), responses.clone());
            // Its own bound can rest only on those that the analysis finds before it, which leaves out some equals.
            let mut earlier = responses.clone();
            let later = outcomes.iter().skip_while(|it| it.task != position);
            later.for_each(|it| earlier[it.task] = None);
            // In whole microseconds. The first fits, or is below the least budget, and the second does not fit.
            let (mut low, mut high) =
                (MIN_INTERVAL / 1000 - 1, self.processes[position].budget.div_ceil(1000));
            while high - low > 1 {
                let middle = low + (high - low) / 2;
                model.processes[position].budget = middle * 1000;
                let fuel = &mut Fuel(FUEL / 64);
                responses[position] =
                    model.outcome(position, &earlier, true, fuel).response().filter(|_| {
                        self.processes[position].priority > self.processes[missed.task].priority
                    });
                *if model.outcome(missed.task, &responses, true, fuel).is_met() {
                    &mut low
                } else {
                    &mut high
                } = middle;
            }
            (low * 1000 >= MIN_INTERVAL).then_some((position, low * 1000))
        };
        [missed.task]
            .into_iter()
            .chain(culprits.max().map(|(_, position)| position))
            .filter_map(largest)
            .collect()
    }

    /// The tasks that are not `paced`, if all deadlines would be met were they so.
    pub(super) fn find_unpaced(&self) -> Option<Vec<usize>> {
        let (mut model, mut tasks) = (self.clone(), self.tasks());
        tasks.retain(|&task| !std::mem::replace(&mut model.processes[task].is_paced, true));
        (!tasks.is_empty() && model.meets_all()).then_some(tasks)
    }
}
