//! The command line, with a module for each command.

mod analyze;
mod bench;
mod build;
mod cargo;
mod check;
mod dist;
mod madt;
mod new;
mod run;
mod test;
mod torture;
mod trace;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::arch::Arch;
use crate::builder::{Builder, Kernel, KernelKind};
use crate::qemu::Machine;
use crate::setup::{self, Need};
use crate::system::System;
use crate::workspace::Workspace;
use crate::{analysis, host};

/// Builds, runs, tests and measures Pawl
#[derive(Parser)]
#[command(name = "pawl", version)]
pub struct Cli {
    /// Install missing tools without asking
    #[arg(long, short, global = true)]
    yes: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Run(run::Args),
    Test(test::Args),
    Build(build::Args),
    Analyze(analyze::Args),
    Check(check::Args),
    Madt(madt::Args),
    Torture(torture::Args),
    Bench(bench::Args),
    Trace(trace::Args),
    New(new::Args),
    Dist(dist::Args),
    Cargo(cargo::Args),
}

impl Cli {
    /// Runs the command.
    pub fn run(self) -> Result<()> {
        let context = &Context { workspace: Workspace::locate()?, yes: self.yes };
        match self.command {
            Command::Run(args) => args.run(context),
            Command::Test(args) => args.run(context),
            Command::Build(args) => args.run(context),
            Command::Analyze(args) => args.run(context),
            Command::Check(args) => args.run(context),
            Command::Madt(args) => args.run(),
            Command::Torture(args) => args.run(context),
            Command::Bench(args) => args.run(context),
            Command::Trace(args) => args.run(context),
            Command::New(args) => args.run(context),
            Command::Dist(args) => args.run(context),
            Command::Cargo(args) => args.run(context),
        }
    }
}

/// What every command starts from.
struct Context {
    workspace: Workspace,
    yes: bool,
}

impl Context {
    /// Installs whatever of `needs` is missing.
    fn ensure(&self, needs: &[Need]) -> Result<()> {
        setup::ensure(needs, self.yes)
    }

    /// A builder, once `needs` are met. The compiler is installed with them so that the user is
    /// asked once, except in a release, which may well do without.
    fn builder(&self, arch: Arch, needs: &[Need]) -> Result<Builder<'_>> {
        let compiler = self.workspace.prebuilt.is_none().then_some(Need::Compiler(arch));
        self.ensure(&[needs, compiler.as_slice()].concat())?;
        Builder::new(&self.workspace, self.yes)
    }

    fn system(&self, path: &Path) -> Result<System> {
        System::load(path, &self.workspace.stock_system())
    }
}

/// Warns of a system that needs more CPU time or memory than the machine has.
fn warn_if_too_large(system: &System, kernel: Kernel, cpus: Option<usize>, machine: &Machine) {
    let cpus = if kernel.uniprocessor { Some(1) } else { cpus };
    for warning in analysis::warnings(&system.manifest(), cpus, machine.memory_size()) {
        host::note(format_args!("warning: {warning}"));
    }
}

/// How long the host waits for work that takes `guest_time`, before it calls the guest hung.
/// Counting instructions, a second is a billion of them.
fn patience(guest_time: Duration, icount: bool) -> Duration {
    Duration::from_secs(120) + guest_time * if icount { 300 } else { 2 }
}

/// The options that choose what is built.
#[derive(clap::Args)]
struct Software {
    /// The system [default: the project's]
    #[arg(long, value_name = "FILE")]
    system: Option<PathBuf>,
    #[command(flatten)]
    kernel: Kernel,
}

impl Software {
    fn system(&self, context: &Context) -> Result<Option<System>> {
        let default =
            (self.kernel.kind == KernelKind::Stock).then(|| context.workspace.default_system());
        self.system.clone().or(default).map(|path| context.system(&path)).transpose()
    }
}
