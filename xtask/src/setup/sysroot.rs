//! Builds `core` and `alloc` for bare metal, for a compiler that comes with their source but
//! without the target.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};

use crate::host::{self, FolderLock};
use crate::workspace::user_cache;

/// The sysroot for the compiler in the folder `tools`, with the libraries of `target`. They are
/// built once per user and compiler version.
pub fn cached(tools: &Path, version: &str, target: &str) -> Result<PathBuf> {
    let words = version.split(|c: char| !c.is_ascii_alphanumeric() && c != '.');
    let key: Vec<_> = words.filter(|word| !word.is_empty()).take(3).collect();
    let sysroot = user_cache()?.join(format!("sysroot-{}", key.join("-")));
    let libraries = sysroot.join("lib/rustlib").join(target).join("lib");
    let _building = FolderLock::acquire(&sysroot)?;
    if !libraries.is_dir() {
        host::progress(
            "Building",
            format_args!("core and alloc for {target} (once; a minute or two)"),
        );
        let work = sysroot.join("work");
        let built = build(tools, &work, target)?;
        // The folder appears whole or not at all, so an interrupted build is never trusted.
        libraries.parent().map_or(Ok(()), host::create_folder)?;
        fs::rename(built, &libraries).context("cannot install the sysroot")?;
        fs::remove_dir_all(work)?;
    }
    Ok(sysroot)
}

/// Builds an empty crate with the standard library's source, and gathers the libraries.
fn build(tools: &Path, work: &Path, target: &str) -> Result<PathBuf> {
    let manifest = "[package]\nname = 'empty'\nedition = '2024'\n[workspace]\n";
    host::write(&work.join("Cargo.toml"), manifest)?;
    host::write(&work.join("src/lib.rs"), "#![no_std]\n")?;
    host::run(
        Command::new(tools.join("cargo"))
            .args(["build", "--release", "--target", target, "-Zbuild-std=core,alloc"])
            .current_dir(work)
            .stdin(Stdio::null())
            .env("CARGO_TARGET_DIR", work.join("target"))
            .env("RUSTC", tools.join("rustc"))
            .env("RUSTC_BOOTSTRAP", "1")
            // Bitcode is for link-time optimization, and frame pointers for backtraces.
            .env("CARGO_ENCODED_RUSTFLAGS", "-Cembed-bitcode=yes\x1f-Cforce-frame-pointers=yes"),
    )?;
    let gathered = work.join("lib");
    for file in host::files_below(&work.join("target").join(target).join("release/deps"))? {
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        if ["libcore-", "liballoc-", "libcompiler_builtins-"]
            .iter()
            .any(|lib| name.starts_with(lib))
        {
            host::write(&gathered.join(&*name), host::read(&file)?)?;
        }
    }
    Ok(gathered)
}
