//! `cargo xtask new`.

use std::fs;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context as _, Result};
use pawl_abi::image::MAX_NAME;

use super::Context;
use crate::error::bad_input;
use crate::host;

macro_rules! templates {
    ($($path:literal from $template:literal,)*) => {
        [$(($path, include_str!(concat!("../../template/", $template)))),*]
    };
}

/// The files of a new project. No template is called `Cargo.toml`, or Cargo would try to read it.
const FILES: [(&str, &str); 11] = templates! {
    "Cargo.toml" from "manifest.toml",
    "README.md" from "README.md",
    "system.toml" from "system.toml",
    "src/main.rs" from "main.rs",
    "tests/fixtures/ticks.toml" from "fixture.toml",
    "xtask/Cargo.toml" from "xtask-manifest.toml",
    "xtask/src/main.rs" from "xtask-main.rs",
    ".cargo/config.toml" from "cargo-config.toml",
    ".github/workflows/ci.yml" from "ci.yml",
    ".vscode/settings.json" from "vscode-settings.json",
    ".gitignore" from "gitignore",
};

/// Names that Cargo refuses for a binary, or that the project has other uses for.
const RESERVED: [&str; 9] =
    ["build", "deps", "examples", "incremental", "test", "core", "alloc", "std", "project-xtask"];

/// Create an application project outside the checkout
#[derive(clap::Args)]
pub struct Args {
    /// A folder that is empty, or does not exist yet
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Depend on Pawl by this git URL, and not by its path on this machine
    #[arg(long, value_name = "URL")]
    git: Option<String>,
}

impl Args {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let pawl = context.workspace.pawl.canonicalize()?;
        let folder = resolve(&self.folder)
            .map_err(|error| bad_input!("{}: {error}", self.folder.display()))?;
        if folder.starts_with(&pawl) {
            return Err(bad_input!(
                "{} is inside Pawl's checkout; choose a folder outside it",
                folder.display()
            ));
        }
        if folder.exists()
            && fs::read_dir(&folder).map_or(true, |mut entries| entries.next().is_some())
        {
            return Err(bad_input!("{} exists and is not an empty folder", folder.display()));
        }

        let lock = String::from_utf8(host::read(&pawl.join("Cargo.lock"))?)?;
        let stock = context.system(&context.workspace.stock_system())?;
        let name = package_name(&folder, |name| {
            RESERVED.contains(&name)
                || lock.contains(&format!("\nname = \"{name}\"\n"))
                || stock.programs().any(|program| program.process == name)
        });
        let url = self.git.as_deref().map(git_url).transpose()?;
        let source = |package: &str| match &url {
            Some(url) => Ok(format!("git = {}", toml_string(url))),
            None => pawl
                .join(package)
                .to_str()
                .map(|path| format!("path = {}", toml_string(path)))
                .context("Cargo needs a path in UTF-8"),
        };
        let (runtime, xtask) = (source("userland/pawl")?, source("xtask")?);

        host::check_writable(&folder.join("Cargo.toml"))?;
        for (path, template) in FILES {
            let text = template
                .replace("@NAME@", &name)
                .replace("@RUNTIME@", &runtime)
                .replace("@XTASK@", &xtask);
            host::write(&folder.join(path), text)?;
        }
        // Cargo drops what the project does not need, and keeps the versions that Pawl is tested
        // with.
        host::write(&folder.join("Cargo.lock"), lock)?;
        host::progress("Created", format_args!("`{name}`: try `cargo xtask run` in its folder"));
        host::print(folder.display())
    }
}

/// The absolute path without links, of which the end need not exist.
fn resolve(path: &Path) -> std::io::Result<PathBuf> {
    let mut resolved = PathBuf::new();
    for part in std::path::absolute(path)?.components() {
        if part == Component::ParentDir {
            resolved.pop();
        } else {
            resolved.push(part);
            resolved = resolved.canonicalize().unwrap_or(resolved);
        }
    }
    Ok(resolved)
}

/// A name that suits both a package and a process, as close to the folder's as can be.
fn package_name(folder: &Path, is_taken: impl Fn(&str) -> bool) -> String {
    const SUFFIX: &str = "-app";
    let folder = folder.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    let words = folder.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let joined = Vec::from_iter(words.filter(|word| !word.is_empty())).join("-");
    let name = joined.trim_start_matches(|c: char| !c.is_ascii_alphabetic());
    match name[..name.len().min(MAX_NAME - SUFFIX.len())].trim_end_matches('-') {
        "" => "app".to_owned(),
        name if is_taken(name) => format!("{name}{SUFFIX}"),
        name => name.to_owned(),
    }
}

/// What Cargo needs for the ways in which git names a repository.
fn git_url(given: &str) -> Result<String> {
    if given.contains("://") {
        return Ok(given.to_owned());
    }
    if let Ok(folder) = Path::new(given).canonicalize() {
        let encode = |&byte: &u8| match byte {
            b'/' | b'-' | b'.' | b'_' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => {
                char::from(byte).into()
            }
            _ => format!("%{byte:02X}"),
        };
        let path = folder.as_os_str().as_encoded_bytes().iter().map(encode);
        return Ok(format!("file://{}", String::from_iter(path)));
    }
    match given.split_once(':') {
        Some((server, path)) if server.contains('@') => Ok(format!("ssh://{server}/{path}")),
        _ => Err(bad_input!("`{given}` is neither a URL nor a folder")),
    }
}

/// JSON's escapes are TOML's too.
fn toml_string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_folder_gives_a_valid_name() {
        for (folder, expected) in [
            ("/x/My Robot", "my-robot"),
            ("/x/2026 arm_v2.1", "arm_v2-1"),
            ("/x/機械", "app"),
            ("/x/shell", "shell-app"),
            ("/x/a-very-long-name-that-goes-on-and-on", "a-very-long-name-that-goes-o"),
        ] {
            assert_eq!(package_name(Path::new(folder), |name| name == "shell"), expected);
        }
    }

    #[test]
    fn git_addresses_become_urls() {
        assert_eq!(git_url("https://example.org/pawl").unwrap(), "https://example.org/pawl");
        assert_eq!(
            git_url("git@example.org:a/pawl.git").unwrap(),
            "ssh://git@example.org/a/pawl.git"
        );
        let folder = tempfile::Builder::new().suffix(" #1").tempdir().unwrap();
        let url = git_url(folder.path().to_str().unwrap()).unwrap();
        assert!(url.starts_with("file:///") && url.ends_with("%20%231"), "{url}");
        assert!(git_url("no such folder").is_err());
    }
}
