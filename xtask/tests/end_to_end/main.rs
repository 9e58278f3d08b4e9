//! xtask's commands against the real kernel. `cargo xtask test tool ports` runs these.

mod analysis;
mod applications;
#[path = "../common/mod.rs"]
mod common;
mod crashes;
mod diagnosis;
mod fixtures;
mod measuring;
mod ports;
mod projects;
mod running;
mod third_party;
mod uniprocessor;

use std::process::Command;

use tempfile::TempDir;

/// xtask, in a new folder whose name needs quoting everywhere.
fn xtask(arguments: &[&str]) -> (Command, TempDir) {
    let folder = tempfile::Builder::new().prefix("pawl, é ").tempdir().unwrap();
    let mut xtask = Command::new(common::XTASK);
    xtask.args(arguments).current_dir(&folder);
    (xtask, folder)
}
