//! How build scripts that use the `cc` crate compile C for the guest.

use std::env;
use std::process::Command;

use super::Float;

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

/// Adds the guest's flags to those that the user has set for the target.
pub(super) fn configure(cargo: &mut Command, subcommand: &str, triple: &str, float: Float) {
    for language in ["CFLAGS", "CXXFLAGS"] {
        let variable = format!("{language}_{}", triple.replace('-', "_"));
        let mut flags = env::var_os(&variable).unwrap_or_default();
        // With software floating point Rust passes an `f64` in an integer register, which GCC cannot.
        // Without SSE it refuses to return one. `executable::c_floats` finds those that it takes.
        let no_sse = float == Float::Software && !ONLY_READING.contains(&subcommand);
        for flag in FLAGS.into_iter().chain(no_sse.then_some("-mno-sse")) {
            flags.push(format!(" {flag}"));
        }
        cargo.env(variable, flags);
    }
}
