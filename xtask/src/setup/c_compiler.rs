//! How build scripts that use the `cc` crate compile C for the guest.

use std::env;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use super::Float;
use crate::arch::Arch;
use crate::host;

/// What every program's C needs, whatever the defaults of the host's compiler.
const FLAGS: [&str; 4] = [
    // The protector's canary is thread-local, and both checks report through a C library.
    "-fno-stack-protector",
    "-U_FORTIFY_SOURCE",
    // For backtraces, and for the check of floating-point arguments.
    "-g",
    "-fno-omit-frame-pointer",
];

/// Cargo's subcommands that link nothing. They run with software floating point even for a program
/// that has hardware, whose C must not fail them.
const ONLY_READING: [&str; 5] = ["check", "clippy", "doc", "fix", "rustdoc"];

/// The cross compilers for Linux serve, because distributions have them for both architectures.
fn cross_tool(arch: Arch, tool: &str) -> String {
    format!("{arch}-linux-gnu-{tool}")
}

fn variable(name: &str, arch: Arch, float: Float) -> String {
    format!("{name}_{}", arch.target(float).replace('-', "_"))
}

/// Whether there is a C compiler for `arch`, or the user has named one.
pub(super) fn is_installed(arch: Arch) -> bool {
    let is_named = |float| env::var_os(variable("CC", arch, float)).is_some();
    [Float::Software, Float::Hardware].into_iter().any(is_named)
        || host::which(&cross_tool(arch, "gcc")).is_some()
}

/// Adds the guest's flags to those that the user has set for the target.
pub(super) fn configure(
    cargo: &mut Command,
    subcommand: &str,
    arch: Arch,
    float: Float,
    target: &Path,
) -> Result<()> {
    // With software floating point Rust passes an `f64` in an integer register, which GCC can do only
    // on RISC-V. Without the other registers it refuses to return one. `executable::c_floats` finds
    // those that it takes.
    let integers_only = match arch {
        _ if float == Float::Hardware || ONLY_READING.contains(&subcommand) => None,
        Arch::X86_64 => Some("-mno-sse"),
        Arch::Riscv64 => None,
        Arch::Aarch64 => Some("-mgeneral-regs-only"),
    };
    let own = match (arch, float) {
        // Atomics would otherwise call into a C library.
        (Arch::Aarch64, _) => Some("-mno-outline-atomics"),
        // `cc` takes every bare-metal RISC-V target for one with software floating point.
        (Arch::Riscv64, Float::Hardware) => Some("-mabi=lp64d"),
        _ => None,
    };
    for language in ["CFLAGS", "CXXFLAGS"] {
        let variable = variable(language, arch, float);
        let mut flags = env::var_os(&variable).unwrap_or_default();
        for flag in FLAGS.into_iter().chain(integers_only).chain(own) {
            flags.push(format!(" {flag}"));
        }
        cargo.env(variable, flags);
    }
    if !arch.is_pc() {
        for (name, tool) in [("CC", "gcc"), ("CXX", "g++"), ("AR", "ar")] {
            let variable = variable(name, arch, float);
            cargo.env(&variable, env::var_os(&variable).unwrap_or(cross_tool(arch, tool).into()));
        }
    }
    if (arch, float) == (Arch::Riscv64, Float::Software) {
        // The C library's headers include a list of its unimplemented functions for the ABI in use, and
        // distributions ship only the one for hardware floating point.
        let (folder, header) = (target.join("guest/include"), "gnu/stubs-lp64.h");
        if !folder.join(header).exists() {
            host::write(&folder.join(header), "")?;
        }
        let others = env::var_os("CPATH").unwrap_or_default();
        let others = env::split_paths(&others).filter(|path| path != Path::new(""));
        cargo.env("CPATH", env::join_paths(others.chain([folder]))?);
    }
    Ok(())
}
