//! The tests that Cargo runs.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};

use super::harness::Mirror;
use super::{Outcome, Verdict};
use crate::builder::Metadata;
use crate::host;
use crate::setup::host_cargo;
use crate::workspace::Workspace;

/// The feature that xtask's own slow tests need. Plain `cargo test` must work without QEMU.
const END_TO_END: &str = "end-to-end";

/// A group of Cargo's tests.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Suite {
    /// Unit, integration and documentation tests, with and without each crate's features.
    Host,
    /// The synchronization primitives under the model checker.
    Loom,
    /// xtask's own commands, against real machines.
    Tool,
    /// Some of those commands for the other architectures. It runs only if it is named.
    Ports,
}

impl Suite {
    /// The suites of the project.
    pub fn all(workspace: &Workspace) -> &'static [Self] {
        match workspace.project {
            Some(_) if workspace.is_pawl() => &[Self::Host, Self::Loom, Self::Tool, Self::Ports],
            Some(_) => &[Self::Host],
            None => &[],
        }
    }

    /// Its name.
    pub fn name(self) -> &'static str {
        match self {
            Self::Host => "host",
            Self::Loom => "loom",
            Self::Tool => "tool",
            Self::Ports => "ports",
        }
    }

    /// Runs those of its tests whose names have `filter`, and passes their output on.
    pub fn run(self, workspace: &Workspace, filter: &str) -> Result<Vec<Outcome>> {
        let mut outcomes = Vec::new();
        let (commands, _mirror) = self.commands(workspace)?;
        for mut cargo in commands {
            // These two suites share a binary, which saves linking it twice.
            match self {
                Self::Ports => cargo.arg(format!("ports::{filter}")),
                Self::Tool => cargo.args([filter, "--", "--skip=ports::"]),
                _ => cargo.args((!filter.is_empty()).then_some(filter)),
            };
            outcomes.extend(self.watch(&mut cargo)?);
        }
        // An application need not have host tests.
        let must_run = workspace.is_pawl() || !filter.is_empty();
        if must_run && outcomes.iter().all(|outcome| outcome.verdict == Verdict::Ignored) {
            outcomes.push(self.outcome(filter, Verdict::Failed("no test of the suite ran".into())));
        }
        Ok(outcomes)
    }

    /// Its runs of Cargo, and the mirror that must outlive them.
    fn commands(self, workspace: &Workspace) -> Result<(Vec<Command>, Option<Mirror>)> {
        let project = workspace.require_project()?;
        let test = |arguments: &[&str]| {
            let mut cargo = host_cargo();
            cargo.current_dir(project).args(["test", "--no-fail-fast"]).args(arguments);
            cargo.env("CARGO_TARGET_DIR", &workspace.target);
            cargo
        };
        let cargo = match self {
            Self::Host => {
                let metadata = Metadata::of(&project.join("Cargo.toml"))?;
                let runs = host_runs(&metadata, workspace.is_pawl())?;
                let mut commands = Vec::from_iter(runs.iter().map(|arguments| test(arguments)));
                let mirror =
                    if workspace.is_pawl() { None } else { Mirror::new(workspace, &metadata)? };
                if let Some(mirror) = &mirror {
                    commands.iter_mut().for_each(|cargo| mirror.apply(cargo));
                }
                return Ok((commands, mirror));
            }
            Self::Loom => {
                let mut cargo = test(&["--release", "--test", "loom"]);
                cargo.args(["--package", "pawl-sync", "--package", "pawl"]);
                cargo.env("CARGO_ENCODED_RUSTFLAGS", "--cfg=loom");
                cargo.env("CARGO_TARGET_DIR", workspace.target.join("loom"));
                cargo
            }
            Self::Tool | Self::Ports => {
                test(&["--package", "xtask", "--features", END_TO_END, "--test", "end_to_end"])
            }
        };
        Ok((vec![cargo], None))
    }

    fn watch(self, cargo: &mut Command) -> Result<Vec<Outcome>> {
        let mut child =
            cargo.stdout(Stdio::piped()).spawn().with_context(|| host::cannot_start(cargo))?;
        let mut output = String::new();
        for line in BufReader::new(child.stdout.take().context("no pipe")?).split(b'\n') {
            let line = String::from_utf8_lossy(&line?).into_owned();
            host::print(&line)?;
            output.extend([&line, "\n"]);
        }
        let (status, mut outcomes) = (child.wait()?, self.outcomes(&output));
        // A build error or a crash leaves no failed test behind.
        if !status.success() && outcomes.iter().all(|outcome| outcome.failure().is_none()) {
            let reason = format!("`{}` failed ({status})", host::command_line(cargo));
            outcomes.push(self.outcome("cargo", Verdict::Failed(reason)));
        }
        Ok(outcomes)
    }

    fn outcomes(self, output: &str) -> Vec<Outcome> {
        let outcome = |line: &str| {
            let (name, word) = line.strip_prefix("test ")?.split_once(" ... ")?;
            let name = name.trim_end().trim_end_matches(" - should panic");
            let verdict = match word.split(',').next()? {
                "ok" => Verdict::Passed,
                "ignored" => Verdict::Ignored,
                "FAILED" => Verdict::Failed(captured(output, name).unwrap_or("failed").to_owned()),
                _ => return None,
            };
            Some(self.outcome(name, verdict))
        };
        output.lines().filter_map(outcome).collect()
    }

    fn outcome(self, name: &str, verdict: Verdict) -> Outcome {
        let (suite, time) = (self.name().to_owned(), Duration::ZERO);
        let name = name.strip_prefix("ports::").filter(|_| self == Self::Ports).unwrap_or(name);
        Outcome { name: format!("{suite}::{name}"), suite, time, verdict, warning: None, log: None }
    }
}

/// The arguments of each `cargo test` of the host suite.
fn host_runs(metadata: &Metadata, is_pawl: bool) -> Result<Vec<Vec<&str>>> {
    let (mut together, mut runs) = (Vec::new(), Vec::new());
    for package in &metadata.packages {
        let mut alone = vec!["--package", &package.name];
        if metadata.is_for_host(package) {
            together.extend(&alone);
        } else if !is_pawl && package.has_tests()? {
            // Nothing says that the examples in this crate's documentation can run on a host.
            alone.push("--tests");
            runs.push(alone.clone());
        } else {
            continue;
        }
        let features =
            package.features.keys().filter(|&name| name != "default" && name != END_TO_END);
        let features = Vec::from_iter(features);
        // `uniprocessor` takes code away, so all features together do not cover each of them.
        if is_pawl && features.len() > 1 {
            runs.extend(features.iter().map(|name| [&alone[..], &["--features", name]].concat()));
        }
        if !features.is_empty() {
            runs.push([&alone[..], &["--all-features"]].concat());
        }
    }
    runs.insert(0, together);
    Ok(runs)
}

/// What the test harness printed about a failed test.
fn captured<'a>(output: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = output.split_once(&format!("\n---- {name} stdout ----\n"))?;
    Some(rest.split("\n---- ").next()?.split("\nfailures:\n").next()?.trim())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdicts(script: &str) -> Vec<Verdict> {
        let outcomes = Suite::Host.watch(Command::new("sh").args(["-c", script])).unwrap();
        outcomes.into_iter().map(|outcome| outcome.verdict).collect()
    }

    #[test]
    fn each_line_of_the_harness_is_an_outcome() {
        let output = "test a ... ok\ntest b   ... ignored, slow\ntest c - should panic ... FAILED\n\n\
                      failures:\n\n---- c stdout ----\nwhy\n\nfailures:\n    c\n";
        let found: Vec<_> =
            Suite::Loom.outcomes(output).into_iter().map(|one| (one.name, one.verdict)).collect();
        let failed = Verdict::Failed("why".into());
        let expected =
            [("loom::a", Verdict::Passed), ("loom::b", Verdict::Ignored), ("loom::c", failed)];
        assert_eq!(found, expected.map(|(name, verdict)| (name.to_owned(), verdict)));
    }

    #[test]
    fn a_crash_of_the_harness_is_a_failure() {
        assert!(matches!(verdicts("kill -SEGV $$")[..], [Verdict::Failed(_)]));
    }
}
