//! Holds the kernel's modules to the order that the table in its `lib.rs` states.

use std::path::Path;

use anyhow::{Result, ensure};
use regex_automata::meta::Regex;

use crate::{host, portability};

/// A top-level module of the kernel.
struct Layer {
    name: String,
    /// The higher layers that it may use all the same.
    exceptions: Vec<String>,
}

/// The rows of the table, highest first.
fn layers(crate_root: &str) -> Vec<Layer> {
    let names = |cell: &str| Vec::from_iter(cell.split('`').skip(1).step_by(2).map(String::from));
    let layer = |row: &str| {
        let cells = Vec::from_iter(row.strip_prefix("//! |")?.split('|'));
        Some(Layer { name: names(cells[0]).pop()?, exceptions: names(cells.get(2)?) })
    };
    crate_root.lines().filter_map(layer).collect()
}

/// A line for each use of a higher layer, and for each module that the table lacks.
pub fn breaches(pawl: &Path) -> Result<Vec<String>> {
    let (folder, tokens) = (pawl.join("kernel/src"), portability::tokens()?);
    let read = |file: &Path| anyhow::Ok(String::from_utf8_lossy(&host::read(file)?).into_owned());
    let layers = layers(&read(&folder.join("lib.rs"))?);
    ensure!(!layers.is_empty(), "kernel/src/lib.rs has no table of layers");
    let rank = |name: &str| layers.iter().position(|layer| layer.name == name);

    let mut breaches = Vec::new();
    for file in host::files_below(&folder)? {
        let module = file.strip_prefix(&folder)?.with_extension("");
        let path = Vec::from_iter(module.iter().map(|part| part.to_string_lossy()));
        let (own, shown) = (&*path[0], host::shown(&file));
        if file.extension().is_none_or(|kind| kind != "rs") || ["lib", "main"].contains(&own) {
            continue;
        }
        let Some(own_rank) = rank(own) else {
            breaches.push(format!("{shown}: `{own}` is not in the table"));
            continue;
        };
        let depth = path.iter().filter(|&part| part != "mod").count();
        for (line, used) in names_from_root(&tokens, &read(&file)?, depth) {
            // A name that is no layer is one that `lib.rs` exports, and may come from any.
            let is_lower = rank(&used).is_some_and(|rank| rank >= own_rank);
            if !is_lower && !layers[own_rank].exceptions.contains(&used) {
                breaches
                    .push(format!("{shown}:{line}: `{own}` uses `{used}`, which is not below it"));
            }
        }
    }
    Ok(breaches)
}

/// The first name of each path from the crate's root, with its line. Such a path starts with `crate`, or
/// with `super` as often as the file's module is deep.
fn names_from_root(tokens: &Regex, source: &str, file_depth: usize) -> Vec<(usize, String)> {
    let found = tokens.find_iter(source).map(|found| (found.end(), &source[found.range()]));
    let words = Vec::from_iter(found.filter(|(_, text)| !text.starts_with('/')));
    let text = |index: usize| words.get(index).map_or("", |&(_, text)| text);
    let (mut names, mut supers, mut braces, mut inline_modules) = (Vec::new(), 0, 0, Vec::new());
    for index in 0..words.len() {
        match text(index) {
            "::" => continue,
            "{" => {
                inline_modules.extend((index >= 2 && text(index - 2) == "mod").then_some(braces));
                braces += 1;
            }
            "}" => {
                braces -= 1;
                inline_modules.pop_if(|opened_at| *opened_at == braces);
            }
            _ => {}
        }
        supers = if text(index) == "super" { supers + 1 } else { 0 };
        let is_root = text(index) == "crate" || supers == file_depth + inline_modules.len();
        if !is_root || text(index + 1) != "::" {
            continue;
        }
        // Either one name follows, or a group with one at the start of each item.
        let mut nesting = 0;
        for next in index + 2..words.len() {
            match text(next) {
                "{" => nesting += 1,
                "}" => nesting -= 1,
                name if nesting == 0 || nesting == 1 && ["{", ","].contains(&text(next - 1)) => {
                    names.push((source[..words[next].0].lines().count(), name.into()));
                }
                _ => {}
            }
            if nesting == 0 {
                break;
            }
        }
    }
    names
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_naming_a_higher_layer_is_found() {
        let table = "//! | module | its job | may also use |\n//! | --- | --- | --- |\n\
            //! | `boot` | starts `all` | |\n//! | [`high`] | | |\n//! | `port` | | `boot` |\n//! | `low` | | |";
        let port = r#"use crate::{boot, low::{high, Item}, port::Own};
            // crate::high, "crate::high"
            use crate::{low,
                high::Item};
            pub(crate) fn call() { crate::high::call(); super::high(); super::super::high::call(); }
            mod inner { use super::super::high; use super::super::super::high; }
            use crate::print;
            use crate::*;"#;
        let pawl = tempfile::tempdir().unwrap();
        for (file, source) in [
            ("lib.rs", table),
            ("port/cpu.rs", port),
            ("low/mod.rs", "use super::boot;"),
            ("high.rs", "use crate::port;"),
            ("stray.rs", ""),
        ] {
            host::write(&pawl.path().join("kernel/src").join(file), source).unwrap();
        }
        let found = breaches(pawl.path()).unwrap();
        let mut found =
            Vec::from_iter(found.iter().map(|line| line.rsplit_once("src/").unwrap().1));
        found.sort();
        assert_eq!(
            found,
            [
                "low/mod.rs:1: `low` uses `boot`, which is not below it",
                "port/cpu.rs:4: `port` uses `high`, which is not below it",
                "port/cpu.rs:5: `port` uses `high`, which is not below it",
                "port/cpu.rs:5: `port` uses `high`, which is not below it",
                "port/cpu.rs:6: `port` uses `high`, which is not below it",
                "port/cpu.rs:7: `port` uses `print`, which is not below it",
                "port/cpu.rs:8: `port` uses `*`, which is not below it",
                "stray.rs: `stray` is not in the table",
            ]
        );
    }

    #[test]
    fn the_kernel_keeps_its_own_table() {
        let pawl = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
        assert_eq!(breaches(pawl).unwrap(), [""; 0]);
    }
}
