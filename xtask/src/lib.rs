//! The commands that build, run, test and measure Pawl.
//!
//! The interface is the command line, which `docs/commands.md` describes. This is a library so that
//! an application's own `cargo xtask` can be one call to [`main`].

mod analysis;
mod arch;
mod bench;
mod builder;
mod commands;
mod document;
mod error;
mod executable;
mod host;
mod layers;
mod perfetto;
mod portability;
mod qemu;
mod setup;
mod system;
mod testing;
mod values;
mod workspace;
mod xml;

use std::process::ExitCode;

use clap::Parser;

/// Runs the command that the process's arguments name.
///
/// The status is 0 on success, 2 for wrong usage or a bad input file, and 1 for any other failure.
pub fn main() -> ExitCode {
    match commands::Cli::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            host::note(format_args!("error: {error:#}"));
            ExitCode::from(if error.is::<error::BadInput>() { 2 } else { 1 })
        }
    }
}
