//! Loads a static ELF executable.

use elf::abi::{EM_AARCH64, EM_RISCV, EM_X86_64, ET_EXEC, PF_W, PF_X, PT_INTERP, PT_LOAD, PT_TLS};
use elf::endian::LittleEndian;
use elf::file::{Class, ELF64_EHDR_TAILSIZE, FileHeader, parse_ident};
use elf::segment::SegmentTable;
use pawl_abi::Error;

use crate::arch::paging::{ELF_MACHINE, FLUSH_INSTRUCTIONS, USER_END};
use crate::base::{Access, VirtAddr, cpus};
use crate::mm::AddressSpace;
use crate::smp;

const IDENT_SIZE: usize = elf::abi::EI_NIDENT;
const SEGMENT_SIZE: usize = 56;

fn part(program: &[u8], offset: u64, length: u64) -> Option<&[u8]> {
    program.get(offset.try_into().ok()?..)?.get(..length.try_into().ok()?)
}

fn header(program: &[u8]) -> Option<FileHeader<LittleEndian>> {
    let (ident, tail) = program.get(..IDENT_SIZE + ELF64_EHDR_TAILSIZE)?.split_at(IDENT_SIZE);
    FileHeader::parse_tail(parse_ident(ident).ok()?, tail).ok()
}

/// The entry point and the segments. The section headers are never read.
fn parse(program: &[u8]) -> Option<(u64, SegmentTable<'_, LittleEndian>)> {
    let header = header(program)?;
    let segments = part(program, header.e_phoff, u64::from(header.e_phnum) * SEGMENT_SIZE as u64)?;
    let is_ours = header.class == Class::ELF64
        && header.e_type == ET_EXEC
        && header.e_machine == ELF_MACHINE
        && usize::from(header.e_phentsize) == SEGMENT_SIZE
        && header.e_entry < USER_END as u64;
    is_ours.then(|| (header.e_entry, SegmentTable::new(LittleEndian, Class::ELF64, segments)))
}

/// The names of the program's architecture and of the kernel's, if the program is for another port.
pub fn foreign_architecture(program: &[u8]) -> Option<[&'static str; 2]> {
    const NAMES: [(u16, &str); 3] =
        [(EM_X86_64, "x86_64"), (EM_RISCV, "riscv64"), (EM_AARCH64, "aarch64")];
    let name = |machine| NAMES.iter().find(|(known, _)| *known == machine).map(|&(_, name)| name);
    let machine = Some(header(program)?.e_machine).filter(|&machine| machine != ELF_MACHINE)?;
    Some([name(machine)?, name(ELF_MACHINE)?])
}

/// Copies a program into an empty address space, and returns its entry point.
pub fn load(program: &[u8], space: &AddressSpace) -> Result<VirtAddr, Error> {
    let (entry, segments) = parse(program).ok_or(Error::BadProgram)?;
    for segment in segments.iter().filter(|segment| segment.p_memsz > 0) {
        match segment.p_type {
            PT_LOAD => {
                let contents =
                    part(program, segment.p_offset, segment.p_filesz).ok_or(Error::BadProgram)?;
                let (writable, executable) =
                    (segment.p_flags & PF_W != 0, segment.p_flags & PF_X != 0);
                let access = Access { writable, executable, ..Access::USER_DATA };
                space.load_segment(segment.p_vaddr, segment.p_memsz, contents, access)?;
            }
            PT_INTERP | PT_TLS => return Err(Error::BadProgram),
            _ => {}
        }
    }
    if let Some(flush) = FLUSH_INSTRUCTIONS {
        smp::call(cpus::online(), &flush);
    }
    Ok(VirtAddr::new(entry as usize))
}
