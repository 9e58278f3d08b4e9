//! What Cargo knows about a workspace.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Deserialize;

use crate::host;
use crate::setup::host_cargo;

/// A workspace.
#[derive(Deserialize)]
pub struct Metadata {
    /// The folder of its root manifest.
    pub workspace_root: PathBuf,
    /// Its members.
    pub packages: Vec<Package>,
    workspace_default_members: Vec<String>,
}

/// A member of a workspace.
#[derive(Deserialize)]
pub struct Package {
    /// Its name.
    pub name: String,
    /// Its `Cargo.toml`.
    pub manifest_path: PathBuf,
    /// Its features, and what each enables.
    pub features: BTreeMap<String, Vec<String>>,
    id: String,
    targets: Vec<Target>,
    dependencies: Vec<Dependency>,
}

#[derive(Deserialize)]
struct Dependency {
    name: String,
}

#[derive(Deserialize)]
struct Target {
    name: String,
    kind: Vec<String>,
}

impl Metadata {
    /// Asks about the workspace that `manifest` belongs to.
    pub fn of(manifest: &Path) -> Result<Self> {
        let query = ["metadata", "--no-deps", "--format-version=1", "--manifest-path"];
        let json = host::output(host_cargo().args(query).arg(manifest))?;
        serde_json::from_str(&json).context("cannot read the output of `cargo metadata`")
    }

    /// The members that plain `cargo build` builds, which are those meant for the host.
    pub fn default_members(&self) -> impl Iterator<Item = &Package> {
        self.packages.iter().filter(|package| self.workspace_default_members.contains(&package.id))
    }
}

impl Package {
    /// Whether it uses the runtime, and so is meant for the guest even if it builds on the host
    /// too.
    pub fn runs_on_pawl(&self) -> bool {
        self.dependencies.iter().any(|dependency| dependency.name == "pawl")
    }

    /// The names of its targets of a kind such as `bin` or `test`.
    pub fn targets(&self, kind: &str) -> Vec<&str> {
        let of_kind =
            self.targets.iter().filter(|target| target.kind.iter().any(|one| one == kind));
        of_kind.map(|target| &*target.name).collect()
    }
}
