//! Finds C functions to which a program with software floating point would pass garbage.
//!
//! Rust then passes an `f64` in an integer register, and C looks for it elsewhere. GCC refuses to
//! return one (see `setup::c_compiler`), but takes one without a word. So this reads the signatures
//! in the debug information.

use std::collections::BTreeSet;

use addr2line::gimli::{self, AttributeValue, UnitOffset};
use anyhow::Result;

use super::{Reader, dwarf, parse};

type Unit<'a> = gimli::UnitRef<'a, Reader<'a>>;
type Entry<'a> = gimli::DebuggingInformationEntry<Reader<'a>>;

/// A larger struct is passed in memory by both (System V ABI for x86-64, 3.2.3).
const LARGEST_IN_REGISTERS: u64 = 16;
/// How deep types are followed, in case the debug information has a cycle.
const MAX_DEPTH: usize = 64;

/// Names each function or function pointer in the program's C that passes a floating-point value.
pub fn find(file: &[u8]) -> Result<BTreeSet<String>> {
    let elf = parse(file)?;
    let mut linked = BTreeSet::new();
    if let Some((symbols, names)) = elf.symbol_table()? {
        linked.extend(symbols.iter().filter_map(|one| names.get(one.st_name as usize).ok()));
    }
    let (dwarf, mut found) = (dwarf(&elf)?, BTreeSet::new());
    let mut headers = dwarf.units();
    while let Some(header) = headers.next()? {
        let unit = dwarf.unit(header)?;
        let unit = unit.unit_ref(&dwarf);
        let mut entries = unit.entries();
        let language = entries.next_dfs()?.and_then(|root| root.attr_value(gimli::DW_AT_language));
        if language == Some(AttributeValue::Language(gimli::DW_LANG_Rust)) {
            continue;
        }
        let source = unit.name.map(|name| name.to_string_lossy()).unwrap_or_default();
        while let Some(entry) = entries.next_dfs()? {
            let text =
                |name| Some(unit.attr_string(entry.attr_value(name)?).ok()?.to_string_lossy());
            let what = match entry.tag() {
                gimli::DW_TAG_subroutine_type => "a function pointer".into(),
                // Rust cannot name a static function, and the linker has dropped the unused ones.
                gimli::DW_TAG_subprogram if entry.has_attr(gimli::DW_AT_external) => {
                    match text(gimli::DW_AT_linkage_name).or_else(|| text(gimli::DW_AT_name)) {
                        Some(name) if linked.contains(&*name) => format!("`{name}`"),
                        _ => continue,
                    }
                }
                _ => continue,
            };
            if holds_float(unit, entry, MAX_DEPTH)? {
                found.insert(format!("{what} in {source}"));
            }
        }
    }
    Ok(found)
}

/// Whether a type has a floating-point value in it, or a function in its result or parameters.
fn holds_float<'a>(unit: Unit<'a>, entry: &Entry<'a>, depth: usize) -> Result<bool> {
    let size = entry.attr_value(gimli::DW_AT_byte_size).and_then(|size| size.udata_value());
    match entry.tag() {
        gimli::DW_TAG_base_type => {
            return Ok(matches!(
                entry.attr_value(gimli::DW_AT_encoding),
                Some(AttributeValue::Encoding(gimli::DW_ATE_float | gimli::DW_ATE_complex_float))
            ));
        }
        gimli::DW_TAG_pointer_type
        | gimli::DW_TAG_reference_type
        | gimli::DW_TAG_rvalue_reference_type => return Ok(false),
        _ if depth == 0 || size > Some(LARGEST_IN_REGISTERS) => return Ok(false),
        _ => {}
    }
    for part in parts(unit, entry)? {
        if holds_float(unit, &unit.entry(part)?, depth - 1)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// An entry's own type, and its fields or parameters.
fn parts<'a>(unit: Unit<'a>, entry: &Entry<'a>) -> Result<Vec<UnitOffset>> {
    const PARTS: [gimli::DwTag; 3] =
        [gimli::DW_TAG_member, gimli::DW_TAG_inheritance, gimli::DW_TAG_formal_parameter];
    let mut parts = Vec::new();
    if let Some(AttributeValue::UnitRef(offset)) = entry.attr_value(gimli::DW_AT_type) {
        parts.push(offset);
    }
    let mut tree = unit.entries_tree(Some(entry.offset()))?;
    let mut children = tree.root()?.children();
    while let Some(child) = children.next()? {
        parts.extend(PARTS.contains(&child.entry().tag()).then(|| child.entry().offset()));
    }
    Ok(parts)
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;
    use crate::host;

    #[test]
    fn floats_are_found_wherever_they_are_passed_by_value() {
        let source = "
            typedef const float real;
            struct pair { int tag; struct { real parts[1]; } inner; };
            struct large { double parts[3]; };
            int plain(int n, double x) { return x > n; }
            int nested(struct pair pair) { return pair.tag; }
            int calls_back(void (*callback)(double)) { callback(1); return 0; }
            __attribute__((noinline)) static int private(double x) { return x > 1; }
            int pointed(double *x, struct pair *pair) { return private(*x) + pair->tag; }
            int in_memory(struct large large) { return large.parts[0]; }
            int unused(double x) { return x > 2; }
            void *_start[] = { plain, nested, calls_back, pointed, in_memory };";
        let folder = tempfile::tempdir().unwrap();
        host::write(&folder.path().join("a.c"), source).unwrap();
        let flags = "-g -O2 -nostdlib -static -ffunction-sections -Wl,--gc-sections a.c";
        host::output(Command::new("cc").args(flags.split(' ')).current_dir(&folder)).unwrap();
        let found = find(&host::read(&folder.path().join("a.out")).unwrap()).unwrap();
        let expected = ["`nested` in a.c", "`plain` in a.c", "a function pointer in a.c"];
        assert_eq!(Vec::from_iter(found), expected);
    }
}
