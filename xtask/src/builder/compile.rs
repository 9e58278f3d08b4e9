//! Compiles binaries for the guest, with as few runs of Cargo as possible.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde::Deserialize;

use super::Metadata;
use crate::arch::Arch;
use crate::builder::Kernel;
use crate::document::Document;
use crate::host::{self, FolderLock};
use crate::setup::{Float, Toolchain, advice};
use crate::system::Program;

/// One executable.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Binary {
    batch: Batch,
    package: String,
    name: String,
    /// Whether the package builds C with the `cc` crate.
    pub has_c: bool,
}

/// What binaries must have in common to be built by one run of Cargo.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Batch {
    arch: Arch,
    workspace: PathBuf,
    float: Float,
    features: String,
    /// What the package asks of the runtime. Cargo would give it to every package in the run, and the
    /// stock services would then depend on what is built beside them.
    runtime_features: BTreeSet<String>,
    /// Whether the code has overflow checks and debug assertions.
    checking: bool,
    /// The package, if another in the workspace has a binary of the same name. Built together, the
    /// two would overwrite each other.
    alone: Option<String>,
}

impl Binary {
    /// The binary of a kernel package in Pawl's workspace.
    pub fn kernel(pawl: &Path, arch: Arch, package: &str, features: String) -> Self {
        let batch = Batch {
            arch,
            workspace: pawl.into(),
            float: Float::Software,
            features,
            runtime_features: BTreeSet::new(),
            checking: false,
            alone: Some(package.into()),
        };
        Self { batch, package: package.into(), name: package.into(), has_c: false }
    }

    /// The binary that a process runs beside `kernel`. `known` keeps the workspaces met so far.
    pub fn of(program: &Program, kernel: Kernel, known: &mut Vec<Metadata>) -> Result<Self> {
        let refuse = |cause: String| program.document.error(program.span.clone(), cause);
        let manifest = program.manifest.canonicalize()?;
        let member = |workspace: &Metadata| {
            workspace.packages.iter().position(|one| one.manifest_path == manifest)
        };
        let index = known.iter().take_while(|workspace| member(workspace).is_none()).count();
        if index == known.len() {
            known.push(Metadata::of(&manifest).map_err(|error| refuse(format!("{error:#}")))?);
        }
        let workspace = &known[index];
        let package =
            member(workspace).ok_or_else(|| refuse("this is a workspace, not a crate".into()))?;
        let package = &workspace.packages[package];
        let name = match (program.bin, &package.targets("bin")[..]) {
            (Some(name), all) if all.contains(&name) => name,
            (None, &[name]) => name,
            (_, []) => return Err(refuse(format!("`{}` has no binary", package.name))),
            (_, all) => return Err(refuse(format!("`bin` must be one of {}", all.join(", ")))),
        };
        let namesakes = workspace.packages.iter().filter(|one| one.targets("bin").contains(&name));
        let batch = Batch {
            arch: kernel.arch,
            workspace: workspace.workspace_root.clone(),
            float: program.float,
            features: String::new(),
            runtime_features: package.runtime_features(),
            checking: kernel.checking,
            alone: (namesakes.count() > 1).then(|| package.name.clone()),
        };
        Ok(Self { batch, package: package.name.clone(), name: name.into(), has_c: package.has_c() })
    }
}

/// Builds `binaries` below `target`, and returns the contents of each.
pub fn compile(
    toolchain: &Toolchain,
    target: &Path,
    binaries: BTreeSet<Binary>,
) -> Result<BTreeMap<Binary, Vec<u8>>> {
    let binaries = Vec::from_iter(binaries);
    let mut built = BTreeMap::new();
    for group in binaries.chunk_by(|one, other| one.batch == other.batch) {
        let Batch { workspace, float, features, checking, .. } = &group[0].batch;
        let mut cargo = toolchain.cargo("build", *float, target)?;
        if *checking {
            select_checking_profile(&mut cargo, workspace)?;
        } else {
            select_guest_profile(&mut cargo, workspace)?;
        }
        cargo.args(["--message-format=json-render-diagnostics", "--features", features]);
        for binary in group {
            cargo.args(["--package", &binary.package, "--bin", &binary.name]);
        }
        // Builds with other features land at the same path, so none may run until this one is read.
        let _building = FolderLock::acquire(target)?;
        let executables = executables(&advice::build(&mut cargo, toolchain.arch(), *float)?);
        for binary in group {
            let path = executables.iter().find(|path| path.ends_with(&binary.name));
            let path = path.with_context(|| format!("Cargo did not build `{}`", binary.name))?;
            let file = host::read(path)?;
            advice::check(&binary.name, &file, toolchain.arch(), *float)?;
            built.insert(binary.clone(), file);
        }
    }
    Ok(built)
}

/// Makes `cargo` work in `workspace` with the `guest` profile, and supplies that if it has none.
pub fn select_guest_profile(cargo: &mut Command, workspace: &Path) -> Result<()> {
    enter(cargo.arg("--profile=guest"), workspace)
}

/// The same with checks on top. A profile has a folder of its own, so neither build undoes the other.
fn select_checking_profile(cargo: &mut Command, workspace: &Path) -> Result<()> {
    for setting in ["inherits='guest'", "overflow-checks=true", "debug-assertions=true"] {
        cargo.arg(format!("--config=profile.guest-checking.{setting}"));
    }
    enter(cargo.arg("--profile=guest-checking"), workspace)
}

fn enter(cargo: &mut Command, workspace: &Path) -> Result<()> {
    #[derive(Deserialize)]
    struct Manifest {
        #[serde(default)]
        profile: BTreeMap<String, serde::de::IgnoredAny>,
    }
    cargo.current_dir(workspace);
    let manifest: Manifest = Document::load(&workspace.join("Cargo.toml"))?.parse()?;
    if !manifest.profile.contains_key("guest") {
        let settings = [
            ("INHERITS", "release"),
            ("PANIC", "abort"),
            ("LTO", "fat"),
            ("CODEGEN_UNITS", "1"),
            ("DEBUG", "true"),
        ];
        cargo.envs(settings.map(|(key, value)| (format!("CARGO_PROFILE_GUEST_{key}"), value)));
    }
    Ok(())
}

fn executables(messages: &[u8]) -> Vec<PathBuf> {
    #[derive(Deserialize)]
    struct Artifact {
        executable: PathBuf,
    }
    let lines = messages.split(|&byte| byte == b'\n');
    lines
        .filter_map(|line| serde_json::from_slice(line).ok())
        .map(|one: Artifact| one.executable)
        .collect()
}
