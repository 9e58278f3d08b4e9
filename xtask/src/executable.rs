//! What xtask reads from ELF files: their loaded part, their size and their symbols.

pub mod c_floats;
pub mod linux_calls;

use std::fmt;
use std::ops::Range;
use std::path::PathBuf;

use addr2line::gimli::{self, CfaRule, EndianSlice, LittleEndian, UnwindSection};
use anyhow::{Context, Result, anyhow};
use elf::ElfBytes;
use elf::abi::{PF_X, PT_LOAD};
use elf::segment::ProgramHeader;

use crate::host;

type Elf<'a> = ElfBytes<'a, elf::endian::LittleEndian>;
type Reader<'a> = EndianSlice<'a, LittleEndian>;

fn parse(file: &[u8]) -> Result<Elf<'_>> {
    Elf::minimal_parse(file).map_err(|error| anyhow!("not an ELF executable: {error}"))
}

fn segments(file: &[u8]) -> Result<impl Iterator<Item = ProgramHeader>> {
    Ok(parse(file)?.segments().context("an ELF file has no segments")?.into_iter())
}

fn dwarf<'a>(elf: &Elf<'a>) -> gimli::Result<gimli::Dwarf<Reader<'a>>> {
    gimli::Dwarf::load(|id| Ok(section(elf, id.name()).1))
}

/// The address and the contents of a section, which are empty if the file lacks it.
fn section<'a>(elf: &Elf<'a>, name: &str) -> (u64, Reader<'a>) {
    let header = elf.section_header_by_name(name).ok().flatten();
    let data = header.and_then(|header| elf.section_data(&header).ok());
    let address = header.map_or(0, |header| header.sh_addr);
    (address, EndianSlice::new(data.map_or(&[], |data| data.0), LittleEndian))
}

/// The file without what no loader reads: its symbols, debug information and section table.
pub fn stripped(file: &[u8]) -> Result<Vec<u8>> {
    const HEADER: u64 = 64;
    const SECTION_TABLE_OFFSET: std::ops::Range<usize> = 0x28..0x30;
    const SECTION_COUNT_AND_NAMES: std::ops::Range<usize> = 0x3c..0x40;
    let header = parse(file)?.ehdr;
    let table_end = header.e_phoff + u64::from(header.e_phnum) * u64::from(header.e_phentsize);
    let ends = segments(file)?.map(|segment| segment.p_offset.saturating_add(segment.p_filesz));
    let end = ends.fold(table_end.max(HEADER), u64::max) as usize;
    let mut stripped = file.get(..end).context("an ELF file is truncated")?.to_vec();
    stripped[SECTION_TABLE_OFFSET].fill(0);
    stripped[SECTION_COUNT_AND_NAMES].fill(0);
    Ok(stripped)
}

/// The file's segments as they lie in memory, from the first byte on. It is the form in which a
/// loader takes Linux on a board with a device tree.
pub fn flat(file: &[u8]) -> Result<Vec<u8>> {
    let (elf, mut image, mut base) = (parse(file)?, Vec::new(), None);
    for segment in segments(file)?.filter(|segment| segment.p_type == PT_LOAD) {
        let offset = segment.p_vaddr.checked_sub(*base.get_or_insert(segment.p_vaddr));
        image.resize(offset.context("an ELF file's segments are out of order")? as usize, 0);
        image.extend(elf.segment_data(&segment)?);
    }
    Ok(image)
}

/// Where a symbol lies in the [`flat`] image.
pub fn range_in_flat(file: &[u8], name: &str) -> Result<Range<u64>> {
    let (symbols, names) = parse(file)?.symbol_table()?.context("the kernel has no symbols")?;
    let symbol =
        symbols.iter().find(|symbol| names.get(symbol.st_name as usize).is_ok_and(|it| it == name));
    let first = segments(file)?.find(|segment| segment.p_type == PT_LOAD);
    let range = symbol.zip(first).and_then(|(symbol, first)| {
        let start = symbol.st_value.checked_sub(first.p_vaddr)?;
        Some(start..start.checked_add(symbol.st_size)?)
    });
    range.with_context(|| format!("the kernel has no `{name}`"))
}

/// The bytes of code in the file.
pub fn text_size(file: &[u8]) -> Result<u64> {
    let is_code =
        |segment: &ProgramHeader| segment.p_type == PT_LOAD && segment.p_flags & PF_X != 0;
    Ok(segments(file)?.filter(is_code).map(|segment| segment.p_filesz).sum())
}

/// A place in a function.
pub struct Frame {
    /// The function's name.
    pub function: String,
    /// The file and line, which assembly code lacks.
    pub source: Option<(PathBuf, u32)>,
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.source {
            Some((file, line)) => write!(f, "{} at {}:{line}", self.function, host::shown(file)),
            None => f.write_str(&self.function),
        }
    }
}

/// Turns addresses into functions, files and lines.
pub struct Symbols<'a> {
    elf: Elf<'a>,
    debug: addr2line::Context<Reader<'a>>,
}

impl<'a> Symbols<'a> {
    /// Reads the debug information of a file.
    pub fn new(file: &'a [u8]) -> Result<Self> {
        let elf = parse(file)?;
        Ok(Self { debug: addr2line::Context::from_dwarf(dwarf(&elf)?)?, elf })
    }

    /// The function at `address`, then each that it was inlined into. Empty if the address is
    /// unknown.
    pub fn frames(&self, address: u64) -> Vec<Frame> {
        let mut found = Vec::new();
        if let Ok(mut frames) = self.debug.find_frames(address).skip_all_loads() {
            while let Ok(Some(frame)) = frames.next() {
                let function = frame.function.as_ref().and_then(|name| name.demangle().ok());
                let function = function.map(Into::into).or_else(|| self.symbol(address));
                let source = frame.location.and_then(|at| Some((at.file?.into(), at.line?)));
                found.extend(function.map(|function| Frame { function, source }));
            }
        }
        if found.is_empty() {
            found.extend(self.symbol(address).map(|function| Frame { function, source: None }));
        }
        found
    }

    /// Whether the function has no frame when the instruction at `address` is about to run, so that its
    /// return address is on top of the stack, or in the link register. Code without unwind tables is
    /// taken to be a leaf in assembly, or no code at all.
    pub fn is_frameless(&self, address: u64) -> bool {
        fn look_up<'a, S: UnwindSection<Reader<'a>>>(
            tables: &S,
            bases: &gimli::BaseAddresses,
            address: u64,
        ) -> Option<bool> {
            /// DWARF's numbers for `rbp`, `s0` and `x29`. None is a stack pointer elsewhere.
            const FRAME_POINTERS: [u16; 3] = [6, 8, 29];
            let mut context = gimli::UnwindContext::new();
            let row =
                tables.unwind_info_for_address(bases, &mut context, address, S::cie_from_offset);
            let &CfaRule::RegisterAndOffset { register, offset } = row.ok()?.cfa() else {
                return Some(false);
            };
            // On x86-64 the return address is on top only until the first push.
            Some(if register == gimli::X86_64::RSP {
                offset == 8
            } else {
                !FRAME_POINTERS.contains(&register.0)
            })
        }
        let (start, loaded) = section(&self.elf, ".eh_frame");
        let bases = gimli::BaseAddresses::default().set_eh_frame(start);
        let debug = gimli::DebugFrame::from(section(&self.elf, ".debug_frame").1);
        look_up(&debug, &bases, address)
            .or_else(|| look_up(&gimli::EhFrame::from(loaded), &bases, address))
            .unwrap_or(true)
    }

    /// The nearest symbol before `address` in its section, which is all that assembly code has.
    fn symbol(&self, address: u64) -> Option<String> {
        let section = self.elf.section_headers()?.iter().position(|section| {
            section.sh_addr != 0 && address.wrapping_sub(section.sh_addr) < section.sh_size
        })?;
        let (symbols, names) = self.elf.symbol_table().ok()??;
        let nearest = symbols
            .iter()
            .filter(|symbol| usize::from(symbol.st_shndx) == section && symbol.st_value <= address)
            // Arm and RISC-V mark where code and data begin with symbols such as `$x`.
            .filter(|symbol| {
                names.get(symbol.st_name as usize).is_ok_and(|it| !it.starts_with(['$', '.']))
            })
            .max_by_key(|symbol| symbol.st_value)?;
        let name = addr2line::demangle_auto(names.get(nearest.st_name as usize).ok()?.into(), None);
        Some(format!("{name}+{:#x}", address - nearest.st_value))
    }
}
