//! Finds x86 where the code should be portable.

use std::path::Path;

use anyhow::Result;
use regex_automata::meta::Regex;

use crate::host;

/// The folders whose code runs in the guest.
const GUEST_CODE: [&str; 4] = ["kernel", "services", "userland", "tests"];
/// A module with one of these names may know the architecture or the PC, as may all below it.
const FREE_MODULES: [&str; 2] = ["arch", "pc"];
/// The drivers of PC devices.
const PC_DRIVERS: [&str; 3] = ["services/console", "services/clock", "services/pci"];

const FORBIDDEN: [(&str, &[&str]); 3] = [
    ("machine instructions", &["asm", "global_asm", "naked_asm", "core::arch", "std::arch"]),
    ("an architecture conditional", &["target_arch", "target_feature", "is_x86_feature_detected"]),
    ("a crate for x86", &["x86", "x86_64", "raw_cpuid", "uart_16550"]),
];

/// Comments and literals, which are matched only to be skipped, then names and the punctuation of paths.
const TOKENS: &str = r####"(?sx) //[^\n]* | /\*.*?\*/
    | \b[bc]?r\#\#".*?"\#\# | \b[bc]?r\#".*?"\# | \b[bc]?r"[^"]*"
    | "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])'
    | \b(?:core|std)::arch\b | \w+ | :: | [{},*]"####;

/// Splits Rust source into tokens, well enough to find names in it.
pub fn tokens() -> Result<Regex> {
    Ok(Regex::new(TOKENS)?)
}

/// A line for each breach in Pawl's source.
pub fn breaches(pawl: &Path) -> Result<Vec<String>> {
    let tokens = tokens()?;
    let mut breaches = Vec::new();
    for folder in GUEST_CODE {
        for file in host::files_below(&pawl.join(folder))? {
            if file.extension().is_some_and(|kind| kind == "rs")
                && !is_free(file.strip_prefix(pawl)?)
            {
                let source = host::read(&file)?;
                for (line, cause) in scan(&tokens, &String::from_utf8_lossy(&source)) {
                    breaches.push(format!("{}:{line}: {cause}", host::shown(&file)));
                }
            }
        }
    }
    Ok(breaches)
}

fn is_free(file: &Path) -> bool {
    PC_DRIVERS.iter().any(|driver| file.starts_with(driver))
        || file.with_extension("").iter().any(|part| FREE_MODULES.iter().any(|name| part == *name))
}

fn scan(tokens: &Regex, source: &str) -> Vec<(usize, String)> {
    let breach = |found: regex_automata::Match| {
        let token = &source[found.range()];
        let (kind, _) = FORBIDDEN.iter().find(|(_, names)| names.contains(&token))?;
        Some((source[..found.end()].lines().count(), format!("`{token}` is {kind}")))
    };
    tokens.find_iter(source).filter_map(breach).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn x86_is_found_outside_arch_modules_and_pc_drivers_only() {
        let source = r##"// asm! in a comment, /* and */ x86
            const TEXT: (&str, char, &str) = ("x86 \" asm", '"', r#"a " x86_64"#);
            #[cfg(target_arch = "x86_64")]
            fn wait<'a>(_: &'a u8) { asm!("hlt"); x86::halt(); }
            use core::arch::*;"##;
        let pawl = tempfile::tempdir().unwrap();
        for file in [
            "kernel/src/sched/search.rs",
            "kernel/src/arch/x86_64/mod.rs",
            "services/console/src/main.rs",
            "userland/pawl/src/arch.rs",
            "tests/programs/src/pc.rs",
        ] {
            host::write(&pawl.path().join(file), source).unwrap();
        }
        let found = breaches(pawl.path()).unwrap();
        let found: Vec<_> =
            found.iter().map(|line| line.split_once("search.rs:").unwrap().1).collect();
        assert_eq!(
            found,
            [
                "3: `target_arch` is an architecture conditional",
                "4: `asm` is machine instructions",
                "4: `x86` is a crate for x86",
                "5: `core::arch` is machine instructions",
            ]
        );
    }
}
