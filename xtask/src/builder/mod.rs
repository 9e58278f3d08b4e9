//! Makes what a machine boots: kernels, system images and CD images.

mod compile;
mod iso;
mod metadata;

use std::collections::{BTreeMap, BTreeSet};
use std::env;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use compile::Binary;
pub use compile::select_guest_profile;
pub use metadata::Metadata;
use pawl_abi::image::Image;
use serde::Deserialize;

use crate::arch::Arch;
use crate::qemu::{Boot, Machine, Media, Programs};
use crate::setup::{self, Need, Toolchain};
use crate::system::{Program, System};
use crate::workspace::{Scratch, Workspace};
use crate::{executable, host};

/// Which kernel.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
pub enum KernelKind {
    /// The one that users run
    #[default]
    Stock,
    /// The one with the in-kernel tests, which needs no system
    Selftest,
}

/// A kernel, and how it is built.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, clap::Args)]
pub struct Kernel {
    /// The architecture
    #[arg(long, value_enum, default_value_t)]
    pub arch: Arch,
    /// Which kernel
    #[arg(long = "kernel", value_enum, default_value_t)]
    pub kind: KernelKind,
    /// Build the kernel with its lock checker, and the programs with overflow checks and debug
    /// assertions
    #[arg(long)]
    pub checking: bool,
    /// Build the kernel for one CPU
    #[arg(long)]
    pub uniprocessor: bool,
    /// Whether it measures how long interrupts and preemption stay off.
    #[arg(skip)]
    pub latency_probe: bool,
}

impl Kernel {
    /// The plain stock kernel for an architecture.
    pub fn stock(arch: Arch, uniprocessor: bool) -> Self {
        Self { arch, uniprocessor, ..Self::default() }
    }

    /// The same build of the in-kernel tests.
    pub fn selftest(self) -> Self {
        Self { kind: KernelKind::Selftest, ..self }
    }

    /// The options that choose its architecture and its number of CPUs, each after a space.
    pub fn options(self) -> String {
        self.arch.option() + if self.uniprocessor { " --uniprocessor" } else { "" }
    }

    /// A kernel that stands for all whose programs are built as this one's are.
    pub fn for_programs(self) -> Self {
        Self { arch: self.arch, checking: self.checking, ..Self::default() }
    }

    fn binary(self, pawl: &Path) -> Binary {
        let package = match self.kind {
            KernelKind::Stock => "pawl-kernel",
            KernelKind::Selftest => "pawl-selftest",
        };
        let features = [
            self.checking.then_some("checking"),
            self.uniprocessor.then_some("uniprocessor"),
            self.latency_probe.then_some("latency-probe"),
        ];
        Binary::kernel(
            pawl,
            self.arch,
            package,
            Vec::from_iter(features.into_iter().flatten()).join(","),
        )
    }
}

/// Builds each thing once. The files that it returns last as long as it does.
pub struct Builder<'a> {
    workspace: &'a Workspace,
    /// Whether a missing compiler may be installed without asking.
    yes: bool,
    scratch: Scratch,
    files: usize,
    toolchains: BTreeMap<Arch, Toolchain>,
    workspaces: Vec<Metadata>,
    kernels: BTreeMap<Kernel, PathBuf>,
    programs: BTreeMap<Binary, Built>,
}

/// A program's executable, as an image holds it and with its debug information.
struct Built {
    stripped: Vec<u8>,
    whole: Arc<[u8]>,
}

impl<'a> Builder<'a> {
    /// A builder that has built nothing yet.
    pub fn new(workspace: &'a Workspace, yes: bool) -> Result<Self> {
        Ok(Self {
            workspace,
            yes,
            scratch: Scratch::new(workspace)?,
            files: 0,
            toolchains: BTreeMap::new(),
            workspaces: Vec::new(),
            kernels: BTreeMap::new(),
            programs: BTreeMap::new(),
        })
    }

    /// A path that nothing else has, which ends in `name`.
    pub fn temporary(&mut self, name: &str) -> PathBuf {
        self.files += 1;
        self.scratch.join(format!("{}-{name}", self.files))
    }

    /// Puts `contents` in a file.
    pub fn store(&mut self, name: &str, contents: &[u8]) -> Result<PathBuf> {
        let path = self.temporary(name);
        host::write(&path, contents).map(|()| path)
    }

    /// The kernel's ELF file, with its debug information.
    pub fn kernel(&mut self, kernel: Kernel) -> Result<PathBuf> {
        if let Some(folder) =
            self.workspace.prebuilt.as_ref().filter(|_| kernel == Kernel::default())
        {
            return Ok(folder.join("kernel.elf"));
        }
        if !self.kernels.contains_key(&kernel) {
            let binary = kernel.binary(&self.workspace.pawl);
            let built = self.compile(kernel.arch, [binary.clone()].into())?;
            let path = self.store("kernel.elf", &built[&binary])?;
            self.kernels.insert(kernel, path);
        }
        Ok(self.kernels[&kernel].clone())
    }

    /// Compiles the programs of `systems` together, which is quicker than one system at a time.
    /// They are for the architecture of `kernel`, and beside a checking one they have checks too.
    pub fn prepare<'s>(
        &mut self,
        systems: impl IntoIterator<Item = &'s System>,
        kernel: Kernel,
    ) -> Result<()> {
        let mut missing = BTreeSet::new();
        for system in systems {
            system.check_grants(kernel.arch)?;
            for program in system.programs() {
                let binary = self.binary(&program, kernel)?;
                missing.extend(binary.filter(|one| !self.programs.contains_key(one)));
            }
        }
        if !missing.is_empty() {
            for (binary, file) in self.compile(kernel.arch, missing)? {
                let stripped = executable::stripped(&file)?;
                self.programs.insert(binary, Built { stripped, whole: file.into() });
            }
        }
        Ok(())
    }

    /// The contents of the system's `system.img`.
    pub fn image(&mut self, system: &System, kernel: Kernel) -> Result<Vec<u8>> {
        self.prepare([system], kernel)?;
        let mut executables = Vec::new();
        for program in system.programs() {
            executables.push(match self.binary(&program, kernel)? {
                Some(binary) => self.programs[&binary].stripped.clone(),
                None => self.prebuilt_program(program.process)?,
            });
        }
        system.image(&Vec::from_iter(executables.iter().map(Vec::as_slice)))
    }

    /// Builds the kernel and the system, in the form that `machine` boots.
    pub fn media(
        &mut self,
        kernel: Kernel,
        system: Option<&System>,
        machine: &Machine,
    ) -> Result<Media> {
        let image = system.map(|system| self.image(system, kernel)).transpose()?;
        self.media_from_image(kernel, image.as_deref(), machine)
    }

    /// As [`Self::media`], for an image that is already packed.
    pub fn media_from_image(
        &mut self,
        kernel: Kernel,
        image: Option<&[u8]>,
        machine: &Machine,
    ) -> Result<Media> {
        machine.check_boot(kernel.arch)?;
        let (arch, kernel) = (kernel.arch, self.kernel(kernel)?);
        let flat = (!arch.is_pc())
            .then(|| self.store("kernel.img", &executable::flat(&host::read(&kernel)?)?))
            .transpose()?;
        let programs = image.and_then(|image| self.programs_in(image)).unwrap_or_default();
        let image = image.map(|image| self.store("system.img", image)).transpose()?;
        let iso = (machine.boot != Boot::Direct).then(|| self.temporary("pawl.iso"));
        if let Some(iso) = &iso {
            host::progress("Packing", "a CD image");
            iso::write(iso, &self.temporary("cd"), &kernel, image.as_deref(), &machine.cmdline)?;
        }
        Ok(Media { arch, kernel, flat, image, iso, programs })
    }

    /// Those programs of an image that this builder has compiled.
    fn programs_in(&self, image: &[u8]) -> Option<Programs> {
        let Image { manifest, programs } = Image::decode(image).ok()?;
        let built = |process: &pawl_abi::image::Process| {
            let stripped = programs[process.program as usize];
            let built = self.programs.values().find(|built| built.stripped == stripped)?;
            Some((process.name.to_owned(), built.whole.clone()))
        };
        Some(manifest.processes.iter().filter_map(built).collect())
    }

    /// What must be compiled for a process, which is nothing if a release has brought its program.
    fn binary(&mut self, program: &Program, kernel: Kernel) -> Result<Option<Binary>> {
        if self.workspace.prebuilt.is_some()
            && kernel.arch == Arch::default()
            && program.document.path() == self.workspace.stock_system()
        {
            return Ok(None);
        }
        require_rust()?;
        Binary::of(program, kernel, &mut self.workspaces).map(Some)
    }

    fn prebuilt_program(&self, process: &str) -> Result<Vec<u8>> {
        let path = self.workspace.prebuilt.as_ref().context("no release")?.join("system.img");
        let bytes = host::read(&path)?;
        let image =
            Image::decode(&bytes).map_err(|error| anyhow!("{}: {error}", path.display()))?;
        let found = image.manifest.processes.iter().find(|one| one.name == process);
        let found = found.with_context(|| format!("{} has no `{process}`", path.display()))?;
        Ok(image.programs[found.program as usize].to_vec())
    }

    fn compile(
        &mut self,
        arch: Arch,
        binaries: BTreeSet<Binary>,
    ) -> Result<BTreeMap<Binary, Vec<u8>>> {
        if !self.toolchains.contains_key(&arch) {
            require_rust()?;
            setup::ensure(&[Need::Compiler(arch)], self.yes)?;
            self.toolchains.insert(arch, Toolchain::find(arch)?);
        }
        if !arch.is_pc() && binaries.iter().any(|binary| binary.has_c) {
            setup::ensure(&[Need::CrossCompiler(arch)], self.yes)?;
        }
        compile::compile(&self.toolchains[&arch], &self.workspace.target, binaries)
    }
}

fn require_rust() -> Result<()> {
    let has_rust = env::var_os("CARGO").is_some() || host::which("cargo").is_some();
    ensure!(has_rust, "only the stock kernel and processes come built: the rest needs Rust");
    Ok(())
}
