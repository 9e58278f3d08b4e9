//! `cargo xtask cargo`.

use std::ffi::OsString;

use anyhow::{Context as _, Result, ensure};

use super::Context;
use crate::arch::Arch;
use crate::host;
use crate::setup::{Float, Need, Toolchain};

/// Run Cargo with the guest's compiler, target and flags, as in `cargo xtask cargo clippy -p NAME`
#[derive(clap::Args)]
pub struct Args {
    /// The architecture
    #[arg(long, value_enum, default_value_t)]
    arch: Arch,
    /// Compile as for a process with `float = "hardware"`
    #[arg(long)]
    hardware_float: bool,
    /// Cargo's subcommand and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "ARGS")]
    arguments: Vec<OsString>,
}

impl Args {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        context.ensure(&[Need::Compiler(self.arch)])?;
        let (subcommand, arguments) = self.arguments.split_first().context("no subcommand")?;
        let subcommand = &*subcommand.to_string_lossy();
        let float = if self.hardware_float { Float::Hardware } else { Float::Software };
        let mut cargo =
            Toolchain::find(self.arch)?.cargo(subcommand, float, &context.workspace.target)?;
        if ["build", "check", "clippy", "doc", "fix", "rustc", "rustdoc"].contains(&subcommand) {
            cargo.arg("--profile=guest");
        }
        let status = cargo.args(arguments).status().with_context(|| host::cannot_start(&cargo))?;
        ensure!(status.success(), "`cargo {subcommand}` failed");
        Ok(())
    }
}
