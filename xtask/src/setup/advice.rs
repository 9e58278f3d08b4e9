//! Explains why third-party crates and C do not build for the guest, or would not work there.

use std::collections::BTreeSet;
use std::io::{self, IsTerminal, Write};
use std::process::{Command, Stdio};
use std::{env, mem, thread};

use anyhow::{Context, Result, bail, ensure};

use super::Float;
use crate::arch::Arch;
use crate::executable::{c_floats, linux_calls};
use crate::host;

const SOFTWARE_FLOAT: &str = "Rust and C disagree about where a `float` or `double` is passed when \
    floating point is done in software: give the process `float = \"hardware\"` in system.toml";
const NOT_LINUX: &str = "with `float = \"hardware\"` a program is compiled for a Linux target, so \
    crates see `target_os = \"linux\"`, but Pawl has no C library, no `std` and other system calls: \
    turn off the crate's default features, or use it in a process with software floating point";
const NO_STD: &str = "Pawl has no `std`: most crates do without it if you give them \
    `default-features = false` in Cargo.toml";
const NO_LIBC: &str = "Pawl has no C library beyond `memcpy`, `memmove`, `memset`, `memcmp`, `strlen` \
    and the runtime's feature `malloc`: define the other functions in your program";
const NO_C_COMPILER: &str = "a crate needs a C compiler: install `gcc`, or for another architecture \
    `gcc-riscv64-linux-gnu` or `gcc-aarch64-linux-gnu`";

/// The runtime's features, and how the names of the symbols that each supplies begin.
const FEATURES: [(&str, &[&str]); 3] = [
    ("async", &["__pender", "_embassy_time_"]),
    ("critical-section", &["_critical_section_"]),
    ("getrandom", &["__getrandom_v03_custom"]),
];
const MALLOC: [&str; 5] = ["malloc", "calloc", "realloc", "aligned_alloc", "free"];

/// Runs a build for the guest, and returns its standard output. Its messages pass through, and the
/// error says what to do about those that are known.
pub fn build(cargo: &mut Command, arch: Arch, float: Float) -> Result<Vec<u8>> {
    keep_terminal_style(cargo);
    let spawned = cargo.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child = spawned.with_context(|| host::cannot_start(cargo))?;
    let mut stream = child.stderr.take().context("no pipe")?;
    let mut messages = Vec::new();
    let output = thread::scope(|scope| {
        scope.spawn(|| {
            while let Ok(Some(bytes)) = host::read_some(&mut stream) {
                // The build goes on even if nobody reads its messages.
                let _ = io::stderr().write_all(&bytes);
                messages.extend(bytes);
            }
        });
        child.wait_with_output()
    })?;
    if !output.status.success() {
        let advice = for_failure(&String::from_utf8_lossy(&messages), arch.poses_as_linux(float));
        bail!(
            "the build failed{}",
            String::from_iter(advice.iter().flat_map(|it| ["\nhelp: ", it]))
        );
    }
    Ok(output.stdout)
}

/// Cargo writes to a pipe here, and would leave out its colours and its progress bar.
fn keep_terminal_style(cargo: &mut Command) {
    if !io::stderr().is_terminal() || env::var_os("TERM").is_none_or(|name| name == "dumb") {
        return;
    }
    let is_unset = |name| env::var_os(name).is_none();
    if is_unset("CARGO_TERM_COLOR") && is_unset("NO_COLOR") {
        cargo.env("CARGO_TERM_COLOR", "always");
    }
    // SAFETY: zeros are a valid size, and the call writes only that.
    let columns = unsafe {
        let mut size: libc::winsize = mem::zeroed();
        libc::ioctl(libc::STDERR_FILENO, libc::TIOCGWINSZ, &raw mut size);
        size.ws_col
    };
    if is_unset("CARGO_TERM_PROGRESS_WHEN") && columns > 0 {
        cargo.env("CARGO_TERM_PROGRESS_WHEN", "always");
        cargo.env("CARGO_TERM_PROGRESS_WIDTH", columns.to_string());
    }
}

fn for_failure(messages: &str, poses_as_linux: bool) -> BTreeSet<String> {
    let no_libc: &[&str] = if poses_as_linux { &[NO_LIBC, NOT_LINUX] } else { &[NO_LIBC] };
    let mut advice = BTreeSet::new();
    let undefined = messages.split("undefined symbol: ").skip(1);
    for symbol in undefined.filter_map(|rest| rest.split(char::is_whitespace).next()) {
        let supplies = |starts: &[&str]| starts.iter().any(|start| symbol.starts_with(start));
        let feature = FEATURES.iter().find(|(_, starts)| supplies(starts)).map(|(name, _)| *name);
        match feature.or(MALLOC.contains(&symbol).then_some("malloc")) {
            Some(name) => {
                advice.extend([format!("enable the feature `{name}` of `pawl` in Cargo.toml")])
            }
            None => advice.extend(no_libc.iter().map(|&text| text.into())),
        }
    }
    for (sign, texts) in [
        ("unable to find library -l", no_libc),
        ("with SSE disabled", &[SOFTWARE_FLOAT]),
        ("is incompatible with the use of floating-point types", &[SOFTWARE_FLOAT]),
        ("failed to find tool", &[NO_C_COMPILER]),
        ("can't find crate for `std`", &[NO_STD]),
    ] {
        advice.extend(texts.iter().filter(|_| messages.contains(sign)).map(|&text| text.into()));
    }
    // `std` has a panic handler of its own.
    if poses_as_linux && messages.contains("duplicate lang item") {
        advice.insert(NOT_LINUX.into());
    }
    advice
}

/// Refuses an executable that has linked, but would go wrong without a word.
pub fn check(name: &str, file: &[u8], arch: Arch, float: Float) -> Result<()> {
    let (found, fault, advice) = match float {
        // Rust and C have the same ABI for software floating point there.
        Float::Software if arch == Arch::Riscv64 => return Ok(()),
        Float::Hardware if !arch.poses_as_linux(float) => return Ok(()),
        Float::Software => (c_floats::find(file), "passes floating point to C", SOFTWARE_FLOAT),
        Float::Hardware => (linux_calls::find(file), "makes Linux's system calls", NOT_LINUX),
    };
    let found = Vec::from_iter(found.with_context(|| format!("cannot inspect `{name}`"))?);
    ensure!(found.is_empty(), "`{name}` {fault}, through {}\nhelp: {advice}", found.join(", "));
    Ok(())
}

#[test]
fn each_missing_symbol_leads_to_its_feature() {
    let advice = |symbols: &[&str], poses_as_linux| {
        let lines =
            symbols.iter().map(|name| format!("lld: error: undefined symbol: {name}\n>>> "));
        Vec::from_iter(for_failure(&String::from_iter(lines), poses_as_linux))
    };
    let enable = |name| format!("enable the feature `{name}` of `pawl` in Cargo.toml");
    let symbols = ["free", "_embassy_time_now", "__pender", "_critical_section_1_0_acquire"];
    assert_eq!(advice(&symbols, true), ["async", "critical-section", "malloc"].map(enable));
    assert_eq!(advice(&["freeaddrinfo"], false), [NO_LIBC]);
    assert_eq!(advice(&["getpid"], true), [NO_LIBC, NOT_LINUX]);
    assert!(for_failure("error[E0308]: mismatched types", true).is_empty());
}
