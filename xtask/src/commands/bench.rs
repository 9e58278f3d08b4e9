//! `cargo xtask bench`.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use super::Context;
use crate::arch::Arch;
use crate::bench::{self, Results, Session};
use crate::builder::Kernel;
use crate::error::bad_input;
use crate::host;
use crate::setup::Need;

/// The figures that `--check` holds a run of `kernel` against.
fn baseline(kernel: Kernel) -> String {
    let arch = if kernel.arch.is_pc() { String::new() } else { format!("-{}", kernel.arch) };
    format!("ci/bench{arch}{}.json", if kernel.uniprocessor { "-uniprocessor" } else { "" })
}

/// Measure the kernel's paths in guest instructions, beside seL4 and Linux
#[derive(clap::Args)]
pub struct Args {
    /// Only the rows whose names have this
    #[arg(value_parser = parse_filter)]
    filter: Option<String>,
    /// Write the figures as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Draw comparison.svg, timer-lateness.svg and worst-lateness.svg in this folder
    #[arg(long, value_name = "DIR")]
    svg: Option<PathBuf>,
    /// Measure nanoseconds, with the CPUs running in parallel
    #[arg(long)]
    wall: bool,
    /// The architecture. The figures of another than x86_64 are in ci/bench-ARCH.json
    #[arg(long, value_enum, default_value_t)]
    arch: Arch,
    /// Measure the kernel that is built for one CPU, whose figures are in ci/bench-uniprocessor.json
    #[arg(long)]
    uniprocessor: bool,
    /// Fail if a figure is more than 5% above the one in ci/bench.json, or a worst case above its bound
    #[arg(long, conflicts_with = "wall")]
    check: bool,
}

impl Args {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let (workspace, filter) = (&context.workspace, self.filter.as_deref().unwrap_or_default());
        let kernel = Kernel::stock(self.arch, self.uniprocessor);
        let committed = self
            .check
            .then(|| Results::load(&workspace.pawl.join(baseline(kernel))))
            .transpose()?;
        let picture = self.svg.as_ref().map(|folder| folder.join("comparison.svg"));
        self.json.iter().chain(&picture).try_for_each(|path| host::check_writable(path))?;

        let builder = context.builder(self.arch, &[Need::Qemu(self.arch)])?;
        let mut session = Session { workspace, builder, filter, wall: self.wall, kernel };
        let mut results = session.measure()?;
        // Taken before the rows that depend on the host are added, so that two runs write the same file.
        let exact = serde_json::to_string_pretty(&results)?;
        session.time_boots(&mut results)?;
        session.measure_network(&mut results)?;
        if results.rows.is_empty() {
            return Err(bad_input!("no benchmark's name has `{filter}`"));
        }
        host::print(bench::table(&results))?;
        if let Some(path) = &self.json {
            let json = if self.wall { serde_json::to_string_pretty(&results)? } else { exact };
            host::write(path, json + "\n")?;
        }
        if let Some(folder) = &self.svg {
            draw(&results, folder)?;
        }
        committed.map_or(Ok(()), |committed| check(&results, kernel, committed, filter))
    }
}

fn parse_filter(text: &str) -> Result<String, &'static str> {
    let is_name = text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    (is_name && text.len() <= 64).then(|| text.to_owned()).ok_or("no benchmark's name has that")
}

fn draw(results: &Results, folder: &Path) -> Result<()> {
    let comparison = bench::comparison(results).filter(|_| results.counts_instructions());
    for (name, picture) in [
        ("comparison.svg", comparison),
        ("timer-lateness.svg", bench::lateness(results)),
        ("worst-lateness.svg", bench::crowds(results)),
    ] {
        match picture {
            Some(picture) => host::write(&folder.join(name), picture)?,
            None => host::note(format_args!("warning: this run has no figures for {name}")),
        }
    }
    Ok(())
}

fn check(results: &Results, kernel: Kernel, mut committed: Results, filter: &str) -> Result<()> {
    let (file, option) = (baseline(kernel), kernel.options());
    committed.retain(filter);
    if committed.rows.is_empty() {
        return Err(bad_input!("{file} has no row whose name has `{filter}`"));
    }
    let regressions = results.regressions(&committed);
    if !regressions.is_empty() {
        bail!(
            "regressions against {file}:\n    {}\n\
             If they are intended, run `cargo xtask bench{option} --json {file}` and commit the file.",
            regressions.join("\n    ")
        );
    }
    host::print(format_args!("\nno regression in the {} rows of {file}", committed.rows.len()))
}
