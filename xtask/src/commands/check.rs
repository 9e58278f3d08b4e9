//! `cargo xtask check`.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use super::Context;
use crate::arch::Arch;
use crate::builder::{Metadata, select_guest_profile};
use crate::setup::{Float, Need, Toolchain, host_cargo};
use crate::{host, layers, portability};

const DENY_WARNINGS: [&str; 3] = ["--", "--deny", "warnings"];
const GUEST_LINTS: &str = "lints on bare metal";

/// Check formatting, lints for host and bare metal, documentation, portability and the kernel's layers
#[derive(clap::Args)]
pub struct Args {
    /// Only lint the guest's code, for this architecture
    #[arg(long, value_enum)]
    arch: Option<Arch>,
}

impl Args {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let workspace = &context.workspace;
        let project = workspace.require_project()?;
        let arch = self.arch.unwrap_or_default();
        context.ensure(&[Need::Compiler(arch)])?;
        if workspace.is_pawl() && !arch.is_pc() {
            context.ensure(&[Need::CrossCompiler(arch)])?;
        }
        let checker =
            Checker { project, target: &workspace.target, toolchain: Toolchain::find(arch)? };

        let mut failed = Vec::new();
        let mut steps = checker.steps(workspace.is_pawl())?;
        steps.retain(|(name, _)| self.arch.is_none() || name.starts_with(GUEST_LINTS));
        for (name, mut command) in steps {
            host::progress("Checking", name);
            if host::run(&mut command).is_err() {
                failed.push(name);
            }
        }
        if workspace.is_pawl() && self.arch.is_none() {
            host::progress("Checking", "portability");
            let breaches = portability::breaches(project)?;
            for breach in &breaches {
                host::note(format_args!(
                    "error: {breach}, outside an `arch` module or a PC driver"
                ));
            }
            failed.extend((!breaches.is_empty()).then_some("portability"));

            host::progress("Checking", "the kernel's layers");
            let breaches = layers::breaches(project)?;
            for breach in &breaches {
                host::note(format_args!("error: {breach}: see kernel/src/lib.rs"));
            }
            failed.extend((!breaches.is_empty()).then_some("the kernel's layers"));
        }
        ensure!(failed.is_empty(), "these checks failed: {}", failed.join("; "));
        host::progress("Finished", "all checks");
        Ok(())
    }
}

struct Checker<'a> {
    project: &'a Path,
    target: &'a Path,
    toolchain: Toolchain,
}

impl Checker<'_> {
    fn steps(&self, is_pawl: bool) -> Result<Vec<(&'static str, Command)>> {
        let metadata = Metadata::of(&self.project.join("Cargo.toml"))?;
        let on_host = metadata.packages.iter().filter(|package| metadata.is_for_host(package));
        let on_host = Vec::from_iter(on_host.map(|package| &*package.name));
        let everything = Vec::from_iter(metadata.packages.iter().map(|package| &*package.name));
        // A host crate that the guest uses too is linted with it, as a member of the workspace.
        let guest = metadata
            .packages
            .iter()
            .filter(|package| !metadata.is_for_host(package) || package.runs_on_pawl());
        let guest = Vec::from_iter(guest.map(|package| &*package.name));

        let mut steps = vec![
            ("formatting", with(self.host("fmt"), &everything, &["--check"])),
            ("lints on the host", lint(self.host("clippy"), &on_host, &["--all-targets"])),
            (
                "lints on the host, all features",
                lint(self.host("clippy"), &on_host, &["--all-targets", "--all-features"]),
            ),
            (
                "documentation on the host",
                with(self.host("doc"), &on_host, &["--no-deps", "--all-features"]),
            ),
        ];
        if !guest.is_empty() {
            let clippy = || self.guest("clippy", Float::Software);
            steps.extend([
                (GUEST_LINTS, lint(clippy()?, &guest, &[])),
                ("lints on bare metal, all features", lint(clippy()?, &guest, &["--all-features"])),
                (
                    "documentation on bare metal",
                    with(
                        self.guest("doc", Float::Software)?,
                        &guest,
                        &["--no-deps", "--all-features"],
                    ),
                ),
            ]);
        }
        if is_pawl {
            let mut loom = self.host("clippy");
            loom.env("CARGO_ENCODED_RUSTFLAGS", "--cfg=loom")
                .env("CARGO_TARGET_DIR", self.target.join("loom"));
            steps.extend([
                (
                    "lints with hardware floating point",
                    lint(self.guest("clippy", Float::Hardware)?, &["pawl"], &[]),
                ),
                ("guest code with the host's compiler", self.type_check(&guest, &[])?),
                (
                    "guest code with the host's compiler, all features",
                    self.type_check(&guest, &["--all-features"])?,
                ),
                (
                    "lints under the model checker",
                    lint(loom, &["pawl-sync", "pawl"], &["--test", "loom"]),
                ),
            ]);
        }
        Ok(steps)
    }

    fn host(&self, subcommand: &str) -> Command {
        let mut cargo = host_cargo();
        cargo.arg(subcommand).current_dir(self.project).env("CARGO_TARGET_DIR", self.target);
        cargo.env("CARGO_ENCODED_RUSTDOCFLAGS", "-Dwarnings");
        cargo
    }

    /// The guest's compiler may be newer than the user's, and accept what that one refuses. The
    /// user's may lack the bare-metal target, so this checks for the host, but as guest code.
    fn type_check(&self, packages: &[&str], arguments: &[&str]) -> Result<Command> {
        let mut cargo = self.host("check");
        select_guest_profile(&mut cargo, self.project)?;
        cargo.env("CARGO_ENCODED_RUSTFLAGS", "--cfg=pawl_hardware_float");
        cargo.env("CARGO_TARGET_DIR", self.target.join("guest-on-host"));
        Ok(with(cargo, packages, &[&["--keep-going"], arguments].concat()))
    }

    fn guest(&self, subcommand: &str, float: Float) -> Result<Command> {
        let mut cargo = self.toolchain.cargo(subcommand, float, self.target)?;
        select_guest_profile(&mut cargo, self.project).map(|()| cargo)
    }
}

fn with(mut cargo: Command, packages: &[&str], arguments: &[&str]) -> Command {
    cargo.args(packages.iter().flat_map(|name| ["--package", name])).args(arguments);
    cargo
}

fn lint(clippy: Command, packages: &[&str], arguments: &[&str]) -> Command {
    with(clippy, packages, &[&["--keep-going"], arguments, &DENY_WARNINGS].concat())
}
