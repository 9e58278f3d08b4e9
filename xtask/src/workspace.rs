//! Where things are: Pawl's source, the project being worked on, and what is built from them.

use std::path::{Path, PathBuf};
use std::{env, fs, process};

use anyhow::{Context, Result, ensure};

use crate::host::{self, FolderLock};

/// The folder of a release archive that holds Pawl's source.
pub const RELEASE_SOURCE: &str = "source";
/// The folder of a release archive that holds the stock kernel and system.
pub const RELEASE_PREBUILT: &str = "boot";

/// The folders that one run of xtask works with.
pub struct Workspace {
    /// Pawl's source.
    pub pawl: PathBuf,
    /// What the commands apply to: Pawl's source again, or an application. The `pawl` command of a
    /// release also works outside any project.
    pub project: Option<PathBuf>,
    /// The stock `kernel.elf` and `system.img`, if this is a release.
    pub prebuilt: Option<PathBuf>,
    /// Where builds and logs go.
    pub target: PathBuf,
}

impl Workspace {
    /// Finds the folders from how this program was started.
    pub fn locate() -> Result<Self> {
        let program = env::current_exe().context("cannot find this program's own file")?;
        let prebuilt = Some(program.with_file_name(RELEASE_PREBUILT))
            .filter(|folder| folder.join("kernel.elf").is_file());
        let (home, project) = if prebuilt.is_some() {
            (program.with_file_name(RELEASE_SOURCE), enclosing_project(&env::current_dir()?))
        } else {
            // `cargo run` names the running package's folder. That beats the folder compiled in,
            // which is stale once a checkout has been moved or copied with its `target`.
            let running = env::var_os("CARGO_MANIFEST_DIR").map(PathBuf::from);
            let compiled = Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("");
            let project = running.and_then(|package| enclosing_project(&package));
            (compiled.clone(), project.or(Some(compiled)))
        };
        // Inside a checkout, its code is what the user means to run.
        let checkout = project.clone().filter(|project| is_pawl(project));
        let prebuilt = prebuilt.filter(|_| checkout.is_none());
        let pawl = checkout.unwrap_or(home);
        ensure!(is_pawl(&pawl), "Pawl's source is no longer in {}", pawl.display());
        let target = match (env::var_os("CARGO_TARGET_DIR"), &project) {
            (Some(target), _) if !target.is_empty() => std::path::absolute(target)?,
            (_, Some(project)) => project.join("target"),
            (_, None) => user_cache()?.join("target"),
        };
        Ok(Self { pawl, project, prebuilt, target })
    }

    /// Whether the project is Pawl itself, and not an application.
    pub fn is_pawl(&self) -> bool {
        self.project.as_ref() == Some(&self.pawl)
    }

    /// The project, for a command that makes no sense without one.
    pub fn require_project(&self) -> Result<&Path> {
        self.project.as_deref().ok_or_else(|| {
            crate::error::bad_input!("this folder is in no project; `pawl new DIR` creates one")
        })
    }

    /// How the user starts this program.
    pub fn invocation(&self) -> &'static str {
        if self.prebuilt.is_some() { "pawl" } else { "cargo xtask" }
    }

    /// The description of the stock system.
    pub fn stock_system(&self) -> PathBuf {
        self.pawl.join("userland/system.toml")
    }

    /// The system to use where none is named: the application's, or else the stock one.
    pub fn default_system(&self) -> PathBuf {
        match &self.project {
            Some(project) if !self.is_pawl() => project.join("system.toml"),
            _ => self.stock_system(),
        }
    }

    /// Where xtask's own products go.
    pub fn output(&self) -> PathBuf {
        self.target.join("pawl")
    }
}

fn is_pawl(folder: &Path) -> bool {
    ["kernel/abi/Cargo.toml", "xtask/Cargo.toml"].iter().all(|file| folder.join(file).is_file())
}

fn enclosing_project(start: &Path) -> Option<PathBuf> {
    let is_application = |folder: &Path| {
        ["system.toml", "Cargo.toml"].iter().all(|file| folder.join(file).is_file())
    };
    start.ancestors().find(|folder| is_pawl(folder) || is_application(folder)).map(Path::to_owned)
}

/// The folder for what all of this user's projects share.
pub fn user_cache() -> Result<PathBuf> {
    env::var_os("XDG_CACHE_HOME")
        .map(PathBuf::from)
        .filter(|folder| folder.is_absolute())
        .or_else(|| env::home_dir().map(|home| home.join(".cache")))
        .map(|cache| cache.join("pawl"))
        .context("cannot find a folder for caches: set HOME or XDG_CACHE_HOME")
}

/// A folder for the files that only this run needs, so that runs side by side cannot boot each
/// other's kernels. It goes when dropped, or with the next run if this one is killed.
pub struct Scratch {
    folder: PathBuf,
    _in_use: FolderLock,
}

impl Scratch {
    /// Makes the folder.
    pub fn new(workspace: &Workspace) -> Result<Self> {
        let parent = workspace.output().join("scratch");
        let _sweeping = FolderLock::acquire(&parent)?;
        for entry in fs::read_dir(&parent)?.flatten() {
            if FolderLock::try_acquire(&entry.path()).is_some() {
                let _ = fs::remove_dir_all(entry.path());
            }
        }
        let folder = parent.join(process::id().to_string());
        host::create_folder(&folder)?;
        Ok(Self { _in_use: FolderLock::acquire(&folder)?, folder })
    }

    /// A path in the folder.
    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.join(name)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.folder);
    }
}
