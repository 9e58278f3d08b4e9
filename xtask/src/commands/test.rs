//! `cargo xtask test`.

use std::collections::BTreeSet;
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Instant;

use anyhow::Result;
use clap::builder::NonEmptyStringValueParser;

use super::Context;
use crate::arch::Arch;
use crate::error::bad_input;
use crate::host;
use crate::setup::Need;
use crate::testing::{self, Case, Prepared, Report, Suite};
use crate::workspace::Workspace;

/// Run tests: on the host, under the model checker, and fixtures in QEMU
#[derive(clap::Args)]
pub struct Args {
    /// A fixture file, a folder of them, part of a fixture's name, or a suite: `host`, `loom`,
    /// `tool` or `ports`, with `::FILTER` for some of its tests [default: everything]
    #[arg(value_name = "FILTER or FILE.toml", value_parser = NonEmptyStringValueParser::new())]
    wanted: Vec<String>,
    /// Only the fixtures with this tag, or with any of several
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<String>,
    /// Leave out the fixtures whose names have this, or the suite of this name
    #[arg(long, value_name = "FILTER")]
    skip: Vec<String>,
    /// Only the fixture with this whole name
    #[arg(long, value_name = "NAME")]
    exact: Option<String>,
    /// Run the fixtures for this architecture, and those that name none, on it
    #[arg(long, value_enum)]
    arch: Option<Arch>,
    /// Run the fixtures on this machine type, whatever they say
    #[arg(long, value_name = "TYPE")]
    machine: Option<String>,
    /// Run the fixtures that need only one CPU, on the kernel that is built for one
    #[arg(long)]
    uniprocessor: bool,
    /// Print the tests' names, and run nothing
    #[arg(long)]
    list: bool,
    /// Run each test this often
    #[arg(long, value_name = "N", default_value = "1")]
    repeat: NonZero<u16>,
    /// Run this many fixtures at a time [default: the number of cores]
    #[arg(long, short, value_name = "N")]
    jobs: Option<NonZero<usize>>,
    /// Write the outcomes as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
}

#[derive(Default)]
struct Selection<'a> {
    /// Each suite, with its filter.
    suites: Vec<(Suite, &'a str)>,
    cases: Vec<Case>,
    filtered_out: usize,
}

impl Args {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let Selection { suites, cases, filtered_out } = self.select(&context.workspace)?;
        let mut fixtures = Prepared::new(&context.workspace, cases)?;
        if self.list {
            suites
                .iter()
                .try_for_each(|(suite, _)| host::print(format_args!("{}: suite", suite.name())))?;
            return fixtures
                .cases()
                .iter()
                .try_for_each(|case| host::print(format_args!("{}: test", case.name)));
        }
        if let Some(path) = &self.junit {
            host::check_writable(path)?;
            // If this run gets no further than a build error, an older pass must not speak for it.
            if path.is_file() {
                host::write(path, "")?;
            }
        }

        let mut needs: Vec<_> =
            fixtures.cases().iter().flat_map(|case| case.machine.needs(case.kernel.arch)).collect();
        if suites.iter().any(|&(suite, _)| suite == Suite::Tool) {
            needs.extend([Need::Qemu(Arch::X86_64), Need::Grub]);
        }
        if suites.iter().any(|&(suite, _)| suite == Suite::Ports) {
            for arch in [Arch::Riscv64, Arch::Aarch64] {
                needs.extend([Need::Qemu(arch), Need::Compiler(arch)]);
            }
        }
        let arch = fixtures.cases().first().map_or(Arch::default(), |case| case.kernel.arch);
        let mut builder = (!needs.is_empty()).then(|| context.builder(arch, &needs)).transpose()?;
        if let Some(builder) = &mut builder {
            fixtures.build(builder)?;
        }

        let mut report = Report::default();
        for &(suite, filter) in &suites {
            for _ in 0..self.repeat.get() {
                report.0.extend(suite.run(&context.workspace, filter)?);
            }
        }
        if !fixtures.cases().is_empty() {
            report.0.extend(self.run_fixtures(&fixtures, filtered_out)?.0);
        }
        if !suites.is_empty() {
            report.total()?;
        }
        report.conclude(self.junit.as_deref())
    }

    fn run_fixtures(&self, fixtures: &Prepared, filtered_out: usize) -> Result<Report> {
        let (repeat, started) = (usize::from(self.repeat.get()), Instant::now());
        let jobs =
            self.jobs.or_else(|| thread::available_parallelism().ok()).map_or(1, NonZero::get);
        let count = fixtures.cases().len() * repeat;
        host::print(format_args!("\nrunning {count} test{}", if count == 1 { "" } else { "s" }))?;
        let mut report = Report::default();
        fixtures.run(repeat, jobs, |outcome| report.announce(outcome))?;
        report.summarize(filtered_out, started.elapsed()).map(|()| report)
    }

    fn select(&self, workspace: &Workspace) -> Result<Selection<'_>> {
        let mut selection = Selection::default();
        let mut filters = Vec::new();
        for word in &self.wanted {
            let (head, filter) = word.split_once("::").unwrap_or((word, ""));
            if is_fixture(Path::new(word)) || word.contains('/') {
                let mut cases = load(Path::new(word))?;
                // A file that is named runs even if all its tests ask for several CPUs.
                if Path::new(word).is_file() && cases.iter().all(|case| case.needs_smp) {
                    cases.iter_mut().for_each(|case| case.needs_smp = false);
                }
                selection.cases.extend(cases);
            } else if let Some(&suite) =
                Suite::all(workspace).iter().find(|suite| suite.name() == head)
            {
                selection.suites.push((suite, filter));
            } else {
                filters.push(&**word);
            }
        }
        if self.wanted.is_empty()
            && self.tags.is_empty()
            && self.exact.is_none()
            && !self.uniprocessor
            && self.arch.is_none_or(Arch::is_pc)
        {
            let suites = Suite::all(workspace).iter().filter(|&&suite| suite != Suite::Ports);
            selection.suites.extend(suites.map(|&suite| (suite, "")));
        }
        if self.wanted.is_empty() || !filters.is_empty() {
            let folder = workspace.require_project()?.join("tests/fixtures");
            let mut all = if folder.is_dir() { load(&folder)? } else { Vec::new() };
            // A mistyped filter must not hide behind another that matches.
            if let Some(idle) =
                filters.iter().find(|&filter| !all.iter().any(|case| case.name.contains(filter)))
            {
                return Err(bad_input!(
                    "no fixture's name has `{idle}`; for host tests, try `host::{idle}`"
                ));
            }
            // Pawl's own fixtures for the other architectures run only on request.
            let is_broad = filters.is_empty() && self.exact.is_none() && self.arch.is_none();
            selection.filtered_out += keep(&mut all, |case| {
                (filters.is_empty() || filters.iter().any(|filter| case.name.contains(filter)))
                    && (case.kernel.arch.is_pc() || !(is_broad && workspace.is_pawl()))
            });
            selection.cases.extend(all);
        }
        self.narrow(selection)
    }

    /// Applies the options.
    fn narrow<'a>(&self, mut selection: Selection<'a>) -> Result<Selection<'a>> {
        let Selection { suites, cases, filtered_out } = &mut selection;
        if let Some(tag) =
            self.tags.iter().find(|tag| !cases.iter().any(|case| case.fixture.tags.contains(tag)))
        {
            return Err(bad_input!("no fixture has the tag `{tag}`"));
        }
        let mut seen = BTreeSet::new();
        cases
            .retain(|case| seen.insert((case.fixture.path.canonicalize().ok(), case.name.clone())));
        *filtered_out += keep(cases, |case| {
            (self.tags.is_empty() || self.tags.iter().any(|tag| case.fixture.tags.contains(tag)))
                && self.exact.as_ref().is_none_or(|name| *name == case.name)
                && !self.skip.iter().any(|filter| case.name.contains(filter))
                && !(self.uniprocessor && case.needs_smp)
                && self.arch.is_none_or(|arch| !case.names_arch || case.kernel.arch == arch)
        });
        for Case { kernel, .. } in cases.iter_mut() {
            kernel.uniprocessor |= self.uniprocessor;
            kernel.arch = self.arch.unwrap_or(kernel.arch);
        }
        suites.retain(|(suite, _)| !self.skip.iter().any(|name| name == suite.name()));
        if let Some(board) = &self.machine {
            cases.iter_mut().for_each(|case| case.machine.board = Some(board.clone()));
        }
        if suites.is_empty() && cases.is_empty() {
            return Err(bad_input!("no test matches"));
        }
        Ok(selection)
    }
}

/// The tests of a fixture file, or of all in a folder.
fn load(path: &Path) -> Result<Vec<Case>> {
    if !path.is_dir() {
        return testing::load(path);
    }
    let mut cases = Vec::new();
    gather(path, &mut vec![path.canonicalize()?], &mut cases)?;
    if cases.is_empty() {
        return Err(bad_input!("{} has no fixture", host::shown(path)));
    }
    Ok(cases)
}

/// Adds the tests below a folder. `seen` has the folders that links have led to.
fn gather(folder: &Path, seen: &mut Vec<PathBuf>, cases: &mut Vec<Case>) -> Result<()> {
    for file in host::files_below(folder)? {
        // Editors and macOS leave hidden files with the same ending.
        let is_hidden =
            file.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        if is_hidden {
            continue;
        }
        if file.is_dir() {
            // It is a link, which may lead back to a folder above it.
            let target = file.canonicalize()?;
            if !seen.contains(&target) {
                seen.push(target);
                gather(&file, seen, cases)?;
            }
        } else if is_fixture(&file) {
            cases.extend(testing::load(&file)?);
        }
    }
    Ok(())
}

fn is_fixture(file: &Path) -> bool {
    file.extension().is_some_and(|kind| kind.eq_ignore_ascii_case("toml"))
}

/// Keeps the cases that are wanted, and counts the others.
fn keep(cases: &mut Vec<Case>, is_wanted: impl Fn(&Case) -> bool) -> usize {
    let before = cases.len();
    cases.retain(is_wanted);
    before - cases.len()
}
