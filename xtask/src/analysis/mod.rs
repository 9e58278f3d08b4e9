//! Response-time analysis: how long each periodic process can take over a job. `docs/analysis.md` has the
//! method and its assumptions.
//!
//! [`Model`] holds what `system.toml` says. For one task, `demand` turns that into the task's own work and the
//! loads that can delay it, and `bound` solves for the response time. All times are nanoseconds, and all
//! arithmetic on them saturates.

mod bound;
mod chain;
mod costs;
mod cure;
mod demand;
mod model;
mod observe;
mod report;
mod stock;
#[cfg(test)]
mod tests;
mod timeline;
mod warnings;

use bound::{Bound, Fuel, Problem};
pub use costs::Costs;
use demand::Gap;
pub use model::Model;
pub use observe::Observations;
pub use report::{json, text};
pub use timeline::timeline;
pub use warnings::warnings;

/// How many terms the search for all bounds may evaluate. It keeps any system well under a second, also when
/// xtask is built without optimization.
const FUEL: u64 = 3_000_000;

/// The result for one periodic process.
pub struct Outcome {
    /// Its position in the model.
    task: usize,
    deadline: u64,
    /// What the bound was computed from, or what `system.toml` would have to say first.
    problem: Result<Problem, Vec<Gap>>,
    bound: Option<Bound>,
}

impl Outcome {
    pub fn is_met(&self) -> bool {
        self.response().is_some_and(|response| response <= self.deadline)
    }

    fn response(&self) -> Option<u64> {
        self.bound.map(|bound| bound.response)
    }
}

impl Model {
    /// The outcome of each periodic process, the highest first.
    pub fn analyze(&self) -> Vec<Outcome> {
        self.analyze_with(FUEL, false).collect()
    }

    /// With `stops_at_deadlines`, a task that misses its deadline gets no bound.
    fn analyze_with(&self, fuel: u64, stops_at_deadlines: bool) -> impl Iterator<Item = Outcome> {
        let (tasks, mut responses) = (self.tasks(), vec![None; self.processes.len()]);
        // The higher tasks need little, and leave the rest of their shares to the lower ones.
        let (share, mut fuel) = (fuel / tasks.len().max(1) as u64, Fuel(0));
        let analyze = move |task: usize| {
            fuel.0 += share;
            let outcome = self.outcome(task, &responses, stops_at_deadlines, &mut fuel);
            responses[task] = outcome.response();
            outcome
        };
        tasks.into_iter().map(analyze)
    }

    /// `responses` has the bounds of the processes that are known so far.
    fn outcome(
        &self,
        task: usize,
        responses: &[Option<u64>],
        stops_at_deadline: bool,
        fuel: &mut Fuel,
    ) -> Outcome {
        let deadline = self.processes[task].deadline;
        let horizon = if stops_at_deadline { deadline } else { u64::MAX };
        fuel.burn(8 * self.processes.len());
        let solve = |problem: Result<Problem, _>| {
            let bound = problem.as_ref().ok().and_then(|problem| problem.solve(horizon, fuel));
            Outcome { task, deadline, problem, bound }
        };
        let outcomes = demand::problems(self, task, responses).into_iter().map(solve);
        outcomes
            .min_by_key(|it| (it.response().unwrap_or(u64::MAX), it.problem.is_err()))
            .expect("a task has a problem")
    }
}
