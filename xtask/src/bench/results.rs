//! The rows that benchmarks report, and their comparison with earlier ones.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::peers::{Figure, bound, is_worst_case, yardsticks};
use crate::arch::Arch;
use crate::error::bad_input;
use crate::host;

/// By how many percent a figure may grow before it is a regression.
const TOLERANCE: u128 = 5;

/// The figures of one benchmark.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Row {
    pub samples: u64,
    pub min: u64,
    pub median: u64,
    pub p99: u64,
    pub max: u64,
    /// Its unit, if that is not the run's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
    /// Where in the source, or under which load, the maximum arose.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub at: Option<String>,
}

/// How many samples lay from `low` to `high`.
#[derive(Debug, PartialEq)]
pub struct Bucket {
    pub low: u64,
    pub high: u64,
    pub count: u64,
}

/// All rows of a run.
#[derive(Serialize, Deserialize)]
pub struct Results {
    /// `instructions` or `nanoseconds`.
    pub unit: String,
    /// What the kernel was built for. A file's name tells.
    #[serde(skip)]
    pub arch: Arch,
    /// Whether the kernel was built for one CPU.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub uniprocessor: bool,
    #[serde(rename = "results")]
    pub rows: BTreeMap<String, Row>,
    #[serde(skip)]
    pub histograms: BTreeMap<String, Vec<Bucket>>,
}

impl Row {
    /// A row for samples taken on the host. There must be at least one.
    pub fn of(mut samples: Vec<u64>, unit: &str) -> Self {
        samples.sort_unstable();
        let at = |percent: usize| samples[(samples.len() * percent / 100).min(samples.len() - 1)];
        let (min, median, p99, max) = (at(0), at(50), at(99), at(100));
        Self {
            samples: samples.len() as u64,
            min,
            median,
            p99,
            max,
            unit: Some(unit.into()),
            at: None,
        }
    }

    /// Reads `samples=N min=N median=N p99=N max=N [unit=U] [at=TEXT]`.
    fn parse(fields: &str) -> Option<Self> {
        let (fields, at) = fields
            .split_once(" at=")
            .map_or((fields, None), |(fields, at)| (fields, Some(at.into())));
        let field =
            |key| fields.split(' ').find_map(|field| field.strip_prefix(key)?.strip_prefix('='));
        let [samples, min, median, p99, max] =
            ["samples", "min", "median", "p99", "max"].map(|key| field(key)?.parse().ok());
        let row = Self {
            samples: samples?,
            min: min?,
            median: median?,
            p99: p99?,
            max: max?,
            unit: field("unit").map(Into::into),
            at,
        };
        (row.samples > 0 && [row.min, row.median, row.p99, row.max].is_sorted()).then_some(row)
    }
}

impl Results {
    /// No rows yet.
    pub fn new(wall: bool) -> Self {
        let unit = if wall { "nanoseconds" } else { "instructions" };
        Self {
            unit: unit.into(),
            arch: Arch::default(),
            uniprocessor: false,
            rows: BTreeMap::new(),
            histograms: BTreeMap::new(),
        }
    }

    /// Reads what `--json` wrote for a run in instructions.
    pub fn load(path: &Path) -> Result<Self> {
        let file = host::shown(path);
        let results: Self = serde_json::from_slice(&host::read_input(path, 1 << 20)?)
            .map_err(|error| bad_input!("{file}: {error}"))?;
        if !results.counts_instructions() || results.rows.is_empty() {
            return Err(bad_input!("{file}: no figures in instructions"));
        }
        Ok(results)
    }

    /// Whether the figures are exact, and comparable with the peers'.
    pub fn counts_instructions(&self) -> bool {
        self.unit == "instructions"
    }

    /// Adds the rows and histograms in a guest's output.
    pub fn read(&mut self, output: &str) -> Result<()> {
        for line in output.lines() {
            let malformed = || format!("the guest printed a malformed line: {line}");
            if let Some(rest) = line.strip_prefix("bench: ") {
                let row =
                    rest.split_once(' ').and_then(|(name, rest)| Some((name, Row::parse(rest)?)));
                let (name, row) = row.with_context(malformed)?;
                ensure!(self.rows.insert(name.into(), row).is_none(), "two rows are named {name}");
            } else if let Some(rest) = line.strip_prefix("histogram: ") {
                let (name, bucket) = parse_bucket(rest).with_context(malformed)?;
                self.histograms.entry(name.into()).or_default().push(bucket);
            }
        }
        Ok(())
    }

    /// Keeps the rows whose names have `filter`.
    pub fn retain(&mut self, filter: &str) {
        self.rows.retain(|name, _| name.contains(filter));
    }

    /// A line for each row of `committed` that has vanished or become slower. Worst cases count
    /// beside medians where they are what a row is for. Those under the hardest loads move with the
    /// timing of everything, so they are held to their bounds instead.
    pub fn regressions(&self, committed: &Self) -> Vec<String> {
        let mut lines = Vec::new();
        for (name, old) in &committed.rows {
            let Some(new) = self.rows.get(name) else {
                lines.push(format!("{name} is missing"));
                continue;
            };
            if is_worst_case(name) {
                let bound = bound(name).map(|bound| bound + self.arch.clock_allowance());
                let broken = bound.filter(|&bound| new.max > bound);
                lines.extend(broken.map(|bound| format!("{name} is {}, above {bound}", new.max)));
                continue;
            }
            let is_bound =
                old.at.is_some() || yardsticks(name).any(|one| one.figure == Figure::Max);
            for figure in
                [Some(Figure::Median), is_bound.then_some(Figure::Max)].into_iter().flatten()
            {
                let (old, new) = (figure.of(old), figure.of(new));
                if u128::from(new) * 100 > u128::from(old) * (100 + TOLERANCE) {
                    lines.push(format!("{} grew from {old} to {new}", figure.label(name)));
                }
            }
        }
        lines
    }
}

fn parse_bucket(text: &str) -> Option<(&str, Bucket)> {
    let [name, low, high, count] = Vec::from_iter(text.split(' '))[..] else { return None };
    let bucket =
        Bucket { low: low.parse().ok()?, high: high.parse().ok()?, count: count.parse().ok()? };
    (bucket.low <= bucket.high).then_some((name, bucket))
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    /// Results with a median and a maximum for each name.
    pub fn results(rows: &[(&str, u64, u64)]) -> Results {
        let mut results = Results::new(false);
        for (name, median, max) in rows {
            results
                .read(&format!("bench: {name} samples=9 min=0 median={median} p99={max} max={max}"))
                .unwrap();
        }
        results
    }

    #[test]
    fn the_guests_lines_become_json() {
        let mut results = Results::new(false);
        let output = "pawl: 1 cpus online\nbench: a samples=5 min=1 median=2 p99=3 max=4\n\
                      bench: b samples=1 min=7 median=7 p99=7 max=7 unit=bytes at=a \"b\".rs:9\n\
                      histogram: a 0 9 5\n";
        results.read(output).unwrap();
        let expected = serde_json::json!({ "unit": "instructions", "results": {
            "a": { "samples": 5, "min": 1, "median": 2, "p99": 3, "max": 4 },
            "b": { "samples": 1, "min": 7, "median": 7, "p99": 7, "max": 7, "unit": "bytes", "at": "a \"b\".rs:9" },
        }});
        assert_eq!(serde_json::to_value(&results).unwrap(), expected);
        assert_eq!(results.histograms["a"], [Bucket { low: 0, high: 9, count: 5 }]);
    }

    #[test]
    fn a_line_that_makes_no_sense_is_an_error() {
        for line in [
            "bench: b samples=5 min=1 median=2",
            "bench: b samples=0 min=0 median=0 p99=0 max=0",
            "bench: b samples=5 min=3 median=2 p99=3 max=4",
            "bench: a samples=5 min=1 median=2 p99=3 max=4",
            "histogram: a 9 0 5",
        ] {
            assert!(results(&[("a", 1, 1)]).read(line).is_err(), "{line}");
        }
    }

    #[test]
    fn a_worst_case_is_held_to_its_bound() {
        let old = results(&[("stolen.in_job", 300, 300), ("inversion.map", 20_000, 20_000)]);
        let new = results(&[("stolen.in_job", 1600, 1600), ("inversion.map", 15_001, 15_001)]);
        assert_eq!(new.regressions(&old), ["inversion.map is 15001, above 15000"]);
    }

    #[test]
    fn more_than_five_percent_is_a_regression() {
        let old = results(&[
            ("a", 100, 100),
            ("b", 100, 100),
            ("gone", 1, 1),
            ("timer.lateness", 100, 200),
        ]);
        let new = results(&[
            ("a", 105, 999),
            ("b", 106, 106),
            ("new", 1, 1),
            ("timer.lateness", 90, 211),
        ]);
        assert_eq!(
            new.regressions(&old),
            [
                "b grew from 100 to 106",
                "gone is missing",
                "timer.lateness (max) grew from 200 to 211"
            ]
        );
    }
}
