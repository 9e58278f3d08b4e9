//! The command line, with a module for each command.

mod cargo;

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::setup::{self, Need};
use crate::workspace::Workspace;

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
    Cargo(cargo::Args),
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
}

impl Cli {
    /// Runs the command.
    pub fn run(self) -> Result<()> {
        let context = &Context { workspace: Workspace::locate()?, yes: self.yes };
        match self.command {
            Command::Cargo(args) => args.run(context),
        }
    }
}
