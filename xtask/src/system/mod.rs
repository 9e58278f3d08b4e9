//! A `system.toml`, read and checked against the rules that the kernel applies to its image.

mod explain;
mod named;
mod schema;
mod stock;
#[cfg(test)]
mod tests;
mod timing;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use pawl_abi::image::{self, Grant, Image, Invalid, Line, Manifest, Problem};
use schema::{Name, Table};
pub use timing::{CONSOLE, Timed, interrupt_sources};

use crate::arch::Arch;
use crate::document::Document;
use crate::setup::Float;
use crate::values::Picoseconds;
use crate::workspace::Workspace;

/// The file beside the stock system that has the stock processes which that system leaves out.
const OPTIONAL: &str = "optional.toml";

/// A valid description of a system, whose programs are yet to be built.
pub struct System {
    document: Arc<Document>,
    processes: Vec<Declared<schema::Process>>,
    regions: Vec<Declared<schema::Region>>,
    /// This file's tables for stock processes, which have been applied to `processes`.
    adjustments: Vec<Declared<schema::Process>>,
    /// How long the analysis takes an instruction of the kernel to be, if the file says.
    pub instruction_time: Option<Picoseconds>,
}

/// A named table of this file, or of the stock system's.
struct Declared<T> {
    document: Arc<Document>,
    name: Name,
    keys: T,
}

/// What a process runs.
pub struct Program<'a> {
    /// The process's name.
    pub process: &'a str,
    /// The file that declares the process.
    pub document: &'a Document,
    /// Where that file names the program.
    pub span: Range<usize>,
    /// The crate's `Cargo.toml`.
    pub manifest: PathBuf,
    /// Which of its binaries, if the file says.
    pub bin: Option<&'a str>,
    /// How to compile it.
    pub float: Float,
}

impl System {
    /// Reads the system in `path`, which may take processes from the one in `stock`.
    pub fn load(path: &Path, stock: &Path) -> Result<Self> {
        let (mut system, wanted) = Self::read(path)?;
        if !wanted.is_empty() || system.processes.iter().any(|one| !one.keys.has_crate()) {
            let (mut offered, optional) =
                (Self::read(stock)?.0, Self::read(&stock.with_file_name(OPTIONAL))?.0);
            offered.processes.extend(optional.processes);
            offered.regions.extend(optional.regions);
            system.adopt(offered, &wanted)?;
        }
        system.validate()?;
        Ok(system)
    }

    /// One of the systems with which Pawl measures and stresses itself. It has grants for the devices of
    /// every board, and keeps those that `arch` can have.
    pub fn of_tests(workspace: &Workspace, name: &str, arch: Arch) -> Result<Self> {
        let path = workspace.pawl.join(format!("tests/systems/{name}.toml"));
        let mut system = Self::load(&path, &workspace.stock_system())?;
        for process in system.processes.iter_mut().filter(|_| !arch.is_pc()) {
            process.keys.drop_pc_grants();
        }
        Ok(system)
    }

    /// The program of each process, in order.
    pub fn programs(&self) -> impl Iterator<Item = Program<'_>> {
        self.processes.iter().map(|Declared { document, name, keys }| Program {
            process: name.get_ref(),
            document,
            span: keys.bin.as_ref().map_or(keys.folder.span(), Name::span),
            manifest: document.resolve(keys.folder.get_ref()).join("Cargo.toml"),
            bin: keys.bin.as_ref().map(|bin| bin.get_ref().as_str()),
            float: keys.float(),
        })
    }

    /// Refuses a grant that no board of `arch` can have.
    pub fn check_grants(&self, arch: Arch) -> Result<()> {
        // An adjustment comes first, since the stock process has a copy of it with the other file's name.
        let tables = self.adjustments.iter().chain(&self.processes).filter(|_| !arch.is_pc());
        for Declared { document, name, keys } in tables {
            for (span, grant) in keys.grants() {
                let (what, cure) = match grant {
                    Grant::Ports { .. } => ("I/O ports", "grant the device's registers as `mmio`"),
                    Grant::Interrupt { line: Line::Isa(_), .. } => {
                        ("ISA lines", "name the line by its `gsi`")
                    }
                    _ => continue,
                };
                let cause = format!("`{name}`: `{}`: {arch} has no {what}: {cure}", grant.name());
                return Err(document.error(span, cause));
            }
        }
        Ok(())
    }

    /// Packs the system with an executable for each of [`Self::programs`].
    pub fn image(&self, executables: &[&[u8]]) -> Result<Vec<u8>> {
        let (mut manifest, mut programs) = (self.manifest(), Vec::new());
        for (process, executable) in manifest.processes.iter_mut().zip(executables) {
            let index =
                programs.iter().position(|known| known == executable).unwrap_or_else(|| {
                    programs.push(*executable);
                    programs.len() - 1
                });
            process.program = index as u32;
        }
        let image = Image { manifest, programs };
        image.encode().map_err(|error| self.document.error(0..0, format_args!("no image: {error}")))
    }

    fn read(path: &Path) -> Result<(Self, Vec<Name>)> {
        let document = Arc::new(Document::load(path)?);
        let schema::File { stock, instruction_time, process, region } = document.parse()?;
        let (processes, regions) = (declare(&document, process), declare(&document, region));
        Ok((
            Self { document, processes, regions, adjustments: Vec::new(), instruction_time },
            stock,
        ))
    }

    /// The system as its image describes it, but for the programs.
    pub fn manifest(&self) -> Manifest<'_> {
        let regions = self.regions.iter().map(|Declared { name, keys, .. }| image::Region {
            name: name.get_ref(),
            size: keys.size.get_ref().0,
        });
        let processes = self.processes.iter().map(|one| one.keys.describe(one.name.get_ref(), 0));
        Manifest { regions: regions.collect(), processes: processes.collect() }
    }

    fn validate(&self) -> Result<()> {
        if self.processes.is_empty() {
            let cause = "no process is declared, and a system has from 1 to 128: add a table \
                         `[process.NAME]` with `crate = \".\"`, or list stock processes in `stock`";
            return Err(self.document.error(0..0, cause));
        }
        for Declared { name, keys, .. } in &self.processes {
            if let Some(field) = keys.zero_time() {
                let problem = Problem::OutOfRange(field);
                return Err(self.explain(Invalid { owner: name.get_ref(), grant: None, problem }));
            }
        }
        self.manifest().validate().map_err(|invalid| self.explain(invalid))?;
        self.validate_timing()?;
        for Declared { document, keys, .. } in &self.processes {
            let folder = document.resolve(keys.folder.get_ref());
            if !folder.join("Cargo.toml").is_file() {
                let cause = format!("no Cargo.toml in `{}`", crate::host::shown(&folder));
                return Err(document.error(keys.folder.span(), cause));
            }
        }
        Ok(())
    }
}

fn declare<T>(document: &Arc<Document>, table: Table<T>) -> Vec<Declared<T>> {
    let declared = |(name, keys)| Declared { document: document.clone(), name, keys };
    let mut all: Vec<_> = table.into_iter().map(declared).collect();
    all.sort_by_key(|one| one.name.span().start);
    all
}
