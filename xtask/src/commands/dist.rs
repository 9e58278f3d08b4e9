//! `cargo xtask dist`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context as _, Result};

use super::Context;
use crate::builder::Kernel;
use crate::error::bad_input;
use crate::host;
use crate::setup::host_cargo;
use crate::workspace::{RELEASE_PREBUILT, RELEASE_SOURCE, Workspace};

/// What stands beside the command.
const MANUAL: [&str; 4] = ["README.md", "LICENSE-APACHE", "LICENSE-MIT", "docs"];
/// What `pawl new` depends on, and `pawl` builds other kernels from. It is listed, so that nothing
/// else that lies in a checkout is ever shipped.
const SOURCE: [&str; 10] = [
    "Cargo.toml",
    "Cargo.lock",
    ".cargo",
    ".rustfmt.toml",
    "kernel",
    "services",
    "userland",
    "xtask",
    "tests",
    "ci",
];

/// Build a release archive, whose `pawl` command needs only QEMU
#[derive(clap::Args)]
pub struct Args {
    /// The folder to write to [default: target/dist]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

impl Args {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let workspace = &context.workspace;
        if !workspace.is_pawl() {
            return Err(bad_input!(
                "`dist` works in a checkout of Pawl; `build` packs an application"
            ));
        }
        let triple = host::output(Command::new("rustc").args(["--print", "host-tuple"]))?;
        let name = format!("pawl-{}-{}", env!("CARGO_PKG_VERSION"), triple.trim());
        let out = self.out.unwrap_or_else(|| workspace.target.join("dist"));
        let archive = out.join(format!("{name}.tar.gz"));
        host::check_writable(&archive)?;

        let mut builder = context.builder(Kernel::default().arch, &[])?;
        let staging = builder.temporary("dist");
        let top = staging.join(&name);
        let image =
            builder.image(&context.system(&workspace.stock_system())?, Kernel::default())?;
        host::write(&top.join(RELEASE_PREBUILT).join("system.img"), image)?;
        copy(&builder.kernel(Kernel::default())?, &top.join(RELEASE_PREBUILT).join("kernel.elf"))?;
        copy(&build_command(workspace, triple.trim())?, &top.join("pawl"))?;
        for part in MANUAL {
            copy(&workspace.pawl.join(part), &top.join(part))?;
        }
        for part in SOURCE.iter().chain(&MANUAL) {
            copy(&workspace.pawl.join(part), &top.join(RELEASE_SOURCE).join(part))?;
        }

        host::progress("Packing", &name);
        let packed = staging.join("archive");
        let mut tar = Command::new("tar");
        tar.args(["--owner=0", "--group=0", "--numeric-owner", "-czf", "archive", &name]);
        host::run(tar.current_dir(&staging))?;
        copy(&packed, &archive)?;
        host::print(host::shown(&archive))
    }
}

fn build_command(workspace: &Workspace, triple: &str) -> Result<PathBuf> {
    let mut cargo = host_cargo();
    cargo.args(["build", "--release", "--package", "xtask", "--target", triple]);
    cargo.env("CARGO_TARGET_DIR", &workspace.target).env("CARGO_PROFILE_RELEASE_STRIP", "true");
    host::run(cargo.current_dir(&workspace.pawl))?;
    Ok(workspace.target.join(triple).join("release/xtask"))
}

/// Copies a file or a folder, with permissions.
fn copy(from: &Path, to: &Path) -> Result<()> {
    if from.is_dir() {
        let files = host::files_below(from)?;
        return files.iter().try_for_each(|file| copy(file, &to.join(file.strip_prefix(from)?)));
    }
    to.parent().map_or(Ok(()), host::create_folder)?;
    fs::copy(from, to).map(drop).with_context(|| format!("cannot copy {}", host::shown(from)))
}
