//! `cargo xtask analyze`.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use pawl_abi::MAX_CPUS;

use super::{Context, patience};
use crate::analysis::{self, Costs, Model, Observations};
use crate::arch::Arch;
use crate::builder::Kernel;
use crate::error::bad_input;
use crate::host;
use crate::qemu::{Ending, Guest, Machine, Options};
use crate::system::System;
use crate::values::Seconds;

/// Compute each periodic process's worst-case response time, and fail unless every deadline is met
#[derive(clap::Args)]
pub struct Args {
    /// The system [default: the project's]
    #[arg(long, value_name = "FILE")]
    system: Option<PathBuf>,
    /// The architecture, whose kernel's costs are counted
    #[arg(long, value_enum, default_value_t)]
    arch: Arch,
    /// The kernel that is built for one CPU
    #[arg(long)]
    uniprocessor: bool,
    /// Take each process as a textbook task that costs its budget, and all else as free
    #[arg(long)]
    ideal: bool,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    /// Draw the worst-case timelines in this file
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "timeline.svg")]
    svg: Option<PathBuf>,
    /// Also run the system for this much guest time under icount, and show what its jobs have taken
    #[arg(long, value_name = "SECONDS")]
    observe: Option<Seconds>,
    #[command(flatten)]
    machine: Machine,
}

impl Args {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let system =
            context.system(&self.system.clone().unwrap_or(context.workspace.default_system()))?;
        system.check_grants(self.arch)?;
        let cpus = self.machine.cpus().filter(|&cpus| cpus <= MAX_CPUS);
        let cpus = cpus.ok_or_else(|| {
            bad_input!("`--smp {}` is not from 1 to {MAX_CPUS} CPUs", self.machine.smp)
        })?;
        let cpus = if self.uniprocessor { 1 } else { cpus };
        self.svg.iter().try_for_each(|path| host::check_writable(path))?;

        let costs = (!self.ideal)
            .then(|| Costs::new(self.arch, cpus, system.instruction_time))
            .transpose()?;
        let model = Model::new(&system, cpus, costs);
        let outcomes = model.analyze();
        let observations =
            self.observe.map(|time| self.observe(context, &system, time.0)).transpose()?;
        let report = if self.json { analysis::json } else { analysis::text };
        host::print(report(&model, &outcomes, observations.as_ref()))?;
        if let Some(path) = &self.svg {
            host::write(path, analysis::timeline(&model, &outcomes))?;
            host::progress("Wrote", host::shown(path));
        }
        ensure!(
            outcomes.iter().all(|outcome| outcome.is_met()),
            "not every deadline is sure to be met"
        );
        let Some((seen, time)) = observations.zip(self.observe) else { return Ok(()) };
        if let Some(name) = &seen.crashed {
            bail!("`{name}` has crashed, so the figures are not those of a working system");
        }
        ensure!(seen.are_in_time(&model, &outcomes), "a job has missed its deadline");
        match seen.idle_task(&model, &outcomes, time.0) {
            Some(name) => bail!("`{name}` has finished no job, so the run says nothing of it"),
            None => Ok(()),
        }
    }

    fn observe(&self, context: &Context, system: &System, time: Duration) -> Result<Observations> {
        let cmdline = format!("{} observe={}", self.machine.cmdline, time.as_millis());
        let machine = Machine { icount: true, cmdline, ..self.machine.clone() };
        let mut builder = context.builder(self.arch, &machine.needs(self.arch))?;
        let media =
            builder.media(Kernel::stock(self.arch, self.uniprocessor), Some(system), &machine)?;
        host::progress("Observing", format_args!("{} s of guest time", time.as_secs_f64()));
        let options = Options {
            serial: Box::new(io::sink()),
            timeout: Some(patience(time, true)),
            debugger: None,
        };
        let mut guest = Guest::start(&machine, &media, options)?;
        let ending = guest.wait()?;
        let output = guest.transcript.text().into_owned();
        let is_trouble = |line: &&str| line.starts_with("ERROR ") || line.starts_with("WARN ");
        output.lines().filter(is_trouble).take(10).for_each(|line| host::note(line.escape_debug()));
        if ending != Ending::PoweredOff {
            return Err(guest.failure(ending));
        }
        let has_tasks = system.manifest().processes.iter().any(|process| process.period != 0);
        ensure!(
            !has_tasks || output.contains("pawl: observed "),
            "the system has powered off before the time was up"
        );
        Ok(Observations::read(&output))
    }
}
