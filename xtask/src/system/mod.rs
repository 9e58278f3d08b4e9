//! A `system.toml`, read and checked against the rules that the kernel applies to its image.

mod schema;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Error, Result};
use pawl_abi::image::{self, Grant, Image, Invalid, Manifest, Problem};
use pawl_abi::syscall::{MAX_STACK, MIN_INTERVAL, PAGE_SIZE};
use schema::{Name, Table};

use crate::document::Document;
use crate::setup::Float;

/// A valid description of a system, whose programs are yet to be built.
pub struct System {
    document: Arc<Document>,
    processes: Vec<Declared<schema::Process>>,
    regions: Vec<Declared<schema::Region>>,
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
        if !wanted.is_empty() {
            system.adopt(Self::read(stock)?.0, &wanted)?;
        }
        system.validate()?;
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
            float: keys.float,
        })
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
        let schema::File { stock, process, region } = document.parse()?;
        let (processes, regions) = (declare(&document, process), declare(&document, region));
        Ok((Self { document, processes, regions }, stock))
    }

    /// Puts the `wanted` processes of `stock`, and their regions, before this system's own.
    fn adopt(&mut self, mut stock: Self, wanted: &[Name]) -> Result<()> {
        let offered: Vec<_> = stock.processes.iter().map(|one| &**one.name.get_ref()).collect();
        if let Some(name) = wanted.iter().find(|name| !offered.contains(&&**name.get_ref())) {
            let cause = format!("no stock process `{name}`; there are {}", offered.join(", "));
            return Err(self.document.error(name.span(), cause));
        }
        stock.processes.retain(|process| wanted.contains(&process.name));
        stock.regions.retain(|region| {
            stock.processes.iter().any(|process| process.keys.regions.contains_key(&region.name))
        });
        // A stock process takes the span of its name in `stock`, where the user can mend a problem.
        for process in &mut stock.processes {
            process.name =
                wanted.iter().find(|name| **name == process.name).unwrap_or(&process.name).clone();
        }
        self.processes.splice(..0, stock.processes);
        self.regions.splice(..0, stock.regions);
        Ok(())
    }

    fn manifest(&self) -> Manifest<'_> {
        let regions = self.regions.iter().map(|Declared { name, keys, .. }| image::Region {
            name: name.get_ref(),
            size: keys.size.get_ref().0,
        });
        let processes = self.processes.iter().map(|one| one.keys.describe(one.name.get_ref(), 0));
        Manifest { regions: regions.collect(), processes: processes.collect() }
    }

    fn validate(&self) -> Result<()> {
        for Declared { name, keys, .. } in &self.processes {
            if let Some(field) = keys.zero_time() {
                let problem = Problem::OutOfRange(field);
                return Err(self.explain(Invalid { owner: name.get_ref(), grant: None, problem }));
            }
        }
        self.manifest().validate().map_err(|invalid| self.explain(invalid))?;
        for Declared { document, keys, .. } in &self.processes {
            let folder = document.resolve(keys.folder.get_ref());
            if !folder.join("Cargo.toml").is_file() {
                let cause = format!("no Cargo.toml in `{}`", crate::host::shown(&folder));
                return Err(document.error(keys.folder.span(), cause));
            }
        }
        Ok(())
    }

    fn explain(&self, invalid: Invalid) -> Error {
        let span = self.locate(invalid).unwrap_or_default();
        match remedy(invalid) {
            Some(remedy) => self.document.error(span, format_args!("{invalid}: {remedy}")),
            None => self.document.error(span, invalid),
        }
    }

    /// Where this system's own file breaks a rule. Of two that clash, the later is at fault.
    fn locate(&self, Invalid { owner, grant, problem }: Invalid) -> Option<Range<usize>> {
        let is_own = |document| Arc::ptr_eq(document, &self.document);
        let region =
            self.regions.iter().rfind(|one| one.name.get_ref() == owner && is_own(&one.document));
        if let (Some(region), None, Problem::OutOfRange("size")) = (region, grant, problem) {
            return Some(region.keys.size.span());
        }
        let Some(process) = self.processes.iter().rfind(|one| one.name.get_ref() == owner) else {
            return region.map(|region| region.name.span());
        };
        let key = match (grant, problem) {
            (Some(grant), _) => {
                process.keys.grants().into_iter().rfind(|(_, one)| *one == grant).map(|(at, _)| at)
            }
            (None, Problem::OutOfRange(field)) => process.keys.span_of(field),
            (None, Problem::ClaimedBy(_)) => process.keys.span_of("privileges"),
            (None, _) => None,
        };
        key.filter(|_| is_own(&process.document)).or(Some(process.name.span()))
    }
}

fn declare<T>(document: &Arc<Document>, table: Table<T>) -> Vec<Declared<T>> {
    let declared = |(name, keys)| Declared { document: document.clone(), name, keys };
    let mut all: Vec<_> = table.into_iter().map(declared).collect();
    all.sort_by_key(|one| one.name.span().start);
    all
}

/// What would keep the rule.
fn remedy(invalid: Invalid) -> Option<String> {
    let field = match (invalid.problem, invalid.grant) {
        (Problem::OutOfRange(field), _) => field,
        (Problem::Unknown, Some(Grant::Call(name))) => {
            return Some(format!("add the process that serves `{name}`, or list it in `stock`"));
        }
        (Problem::ClaimedBy(_), None) => return Some("only one process may supervise".into()),
        (Problem::Unsupervised, _) => return Some("list \"supervisor\" in `stock`".into()),
        _ => return None,
    };
    let range = match field {
        "ceiling" => "at least the priority".to_owned(),
        "period" => format!("at least {MIN_INTERVAL}ns"),
        "budget" => format!("from {MIN_INTERVAL}ns to the period, which it needs"),
        "its period" => format!("at least {}ms", image::MIN_WATCHDOG / 1_000_000),
        "stack" => format!("from {}KiB to {}MiB", PAGE_SIZE >> 10, MAX_STACK >> 20),
        "memory" => "more than the stack".to_owned(),
        "size" => format!("from 1 to {}GiB", image::MAX_MAPPING >> 30),
        "address" => format!("a multiple of {PAGE_SIZE}"),
        "the ISA line" => "from 0 to 15".to_owned(),
        "the length of args" => format!("at most {}", image::MAX_ARGUMENTS),
        "the number of grants" => format!("at most {}", image::MAX_GRANTS),
        "the number of regions" => format!("at most {}", image::MAX_REGIONS),
        "the number of processes" => format!("from 1 to {}", image::MAX_PROCESSES),
        _ => return None,
    };
    Some(format!("it must be {range}"))
}
