//! What Cargo knows about a workspace.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use regex_automata::meta::Regex;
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
    features: Vec<String>,
}

#[derive(Deserialize)]
struct Target {
    name: String,
    kind: Vec<String>,
    src_path: PathBuf,
}

impl Metadata {
    /// Asks about the workspace that `manifest` belongs to.
    pub fn of(manifest: &Path) -> Result<Self> {
        let query = ["metadata", "--no-deps", "--format-version=1", "--manifest-path"];
        let json = host::output(host_cargo().args(query).arg(manifest))?;
        serde_json::from_str(&json).context("cannot read the output of `cargo metadata`")
    }

    /// Whether a member is known to build on the host: plain `cargo build` builds it, or it is an
    /// application's xtask.
    pub fn is_for_host(&self, package: &Package) -> bool {
        self.workspace_default_members.contains(&package.id) || package.depends_on("xtask")
    }
}

impl Package {
    /// Whether it uses the runtime, and so is meant for the guest even if it builds on the host
    /// too.
    pub fn runs_on_pawl(&self) -> bool {
        self.depends_on("pawl")
    }

    /// The features that it enables in the runtime.
    pub fn runtime_features(&self) -> BTreeSet<String> {
        let runtime = self.dependencies.iter().filter(|dependency| dependency.name == "pawl");
        runtime.flat_map(|dependency| dependency.features.clone()).collect()
    }

    /// Whether it builds C with the `cc` crate.
    pub fn has_c(&self) -> bool {
        self.dependencies.iter().any(|dependency| dependency.name == "cc")
    }

    /// Whether its source has tests. Only then need a crate that is meant for the guest build on
    /// the host.
    pub fn has_tests(&self) -> Result<bool> {
        let mark =
            Regex::new(r"(?m)^[^/\n]*#!?\[\s*(?:(?:\w+::)*test\s*\]|cfg\((?:all\()?test\b)")?;
        // A build script lies at the top, and so above the sources of other members.
        let own = self.targets.iter().filter(|target| target.kind != ["custom-build"]);
        for folder in BTreeSet::from_iter(own.filter_map(|target| target.src_path.parent())) {
            for file in host::files_below(folder)? {
                let is_rust = file.extension().is_some_and(|kind| kind == "rs");
                if is_rust && fs::read(&file).is_ok_and(|source| mark.is_match(&source)) {
                    return Ok(true);
                }
            }
        }
        Ok(!self.targets("test").is_empty())
    }

    /// The names of its targets of a kind such as `bin` or `test`.
    pub fn targets(&self, kind: &str) -> Vec<&str> {
        self.of_kind(kind).map(|target| &*target.name).collect()
    }

    /// The root source file of each of its targets of a kind.
    pub fn roots(&self, kind: &str) -> Vec<&Path> {
        self.of_kind(kind).map(|target| &*target.src_path).collect()
    }

    fn of_kind(&self, kind: &str) -> impl Iterator<Item = &Target> {
        self.targets.iter().filter(move |target| target.kind.iter().any(|one| one == kind))
    }

    fn depends_on(&self, name: &str) -> bool {
        self.dependencies.iter().any(|dependency| dependency.name == name)
    }
}
