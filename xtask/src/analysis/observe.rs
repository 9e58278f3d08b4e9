//! What the kernel reports at the end of a run with `observe=`.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Model, Outcome};
use crate::testing::find_crashes;

/// One process's figures. Times are nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Observed {
    pub jobs: u64,
    pub missed: u64,
    pub execution: u64,
    pub response: u64,
    /// How long ago the job was released that it had not finished at the end.
    pub unfinished: u64,
}

/// What a run has shown.
pub struct Observations {
    /// The figures of each periodic process.
    figures: BTreeMap<String, Observed>,
    /// The first process that has crashed, if any has.
    pub crashed: Option<String>,
}

impl Observations {
    /// Reads the guest's output. The kernel's report comes last, so a process cannot forge it.
    pub fn read(output: &str) -> Self {
        let parse = |line: &str| {
            let mut words = line.split_once("pawl: observed ")?.1.split(' ');
            let name = words.next()?.to_owned();
            let mut field = |key| words.next()?.strip_prefix(key)?.parse().ok();
            let [jobs, missed, execution, response, unfinished] =
                ["jobs=", "missed=", "execution=", "response=", "unfinished="].map(&mut field);
            Some((
                name,
                Observed {
                    jobs: jobs?,
                    missed: missed?,
                    execution: execution?,
                    response: response?,
                    unfinished: unfinished?,
                },
            ))
        };
        let crashed = find_crashes(output.as_bytes()).into_iter().next().map(|it| it.process);
        Self { figures: output.lines().filter_map(parse).collect(), crashed }
    }

    pub(super) fn of(&self, model: &Model, outcome: &Outcome) -> Option<Observed> {
        self.figures.get(&model.processes[outcome.task].name).copied()
    }

    /// A task that starts at boot and had the time for a job, but has finished none.
    pub fn idle_task<'a>(
        &self,
        model: &'a Model,
        outcomes: &[Outcome],
        time: Duration,
    ) -> Option<&'a str> {
        let is_idle = |outcome: &&Outcome| {
            let process = &model.processes[outcome.task];
            process.starts_at_boot
                && u128::from(process.period) * 3 < time.as_nanos()
                && self.of(model, outcome).is_some_and(|seen| seen.jobs == 0)
        };
        outcomes.iter().find(is_idle).map(|outcome| &*model.processes[outcome.task].name)
    }

    /// Whether no job has been seen to miss its deadline.
    pub fn are_in_time(&self, model: &Model, outcomes: &[Outcome]) -> bool {
        outcomes.iter().all(|outcome| {
            self.of(model, outcome).is_none_or(|seen| seen.longest() <= outcome.deadline)
        })
    }
}

impl Observed {
    pub fn longest(&self) -> u64 {
        self.response.max(self.unfinished)
    }
}
