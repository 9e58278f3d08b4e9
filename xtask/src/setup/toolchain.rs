//! The compiler for guest code, and how Cargo must be called for it.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};

use super::{c_compiler, sysroot};
use crate::arch::Arch;
use crate::host;

/// The linker that rustup's toolchains come with.
const BUNDLED_LINKER: &str = "rust-lld";

/// How a program does floating-point arithmetic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Float {
    /// With integer instructions.
    #[default]
    Software,
    /// In the CPU's floating-point and vector registers.
    Hardware,
}

/// A compiler that is ready to build for the guest.
pub struct Toolchain {
    arch: Arch,
    /// `None` if the user's own compiler has the target.
    packaged: Option<Packaged>,
    linker: PathBuf,
}

/// A distribution's compiler, completed with a sysroot.
struct Packaged {
    tools: PathBuf,
    version: String,
}

impl Toolchain {
    /// Finds the compiler for `arch`.
    pub fn find(arch: Arch) -> Result<Self> {
        if has_targets(arch) {
            // Without a linker, Cargo can still check code and build libraries.
            let linker = linker().unwrap_or_else(|error| {
                host::note(format_args!("warning: {error}"));
                BUNDLED_LINKER.into()
            });
            return Ok(Self { arch, packaged: None, linker });
        }
        let (tools, version) = packaged_compiler().with_context(|| {
            format!("no compiler here builds for {}", arch.target(Float::Software))
        })?;
        Ok(Self { arch, packaged: Some(Packaged { tools, version }), linker: linker()? })
    }

    /// What it builds for.
    pub fn arch(&self) -> Arch {
        self.arch
    }

    /// `cargo SUBCOMMAND` for guest code, with its products below `target`. The caller adds the
    /// profile. If the compiler needs a sysroot and has none yet, this builds it.
    pub fn cargo(&self, subcommand: &str, float: Float, target: &Path) -> Result<Command> {
        let mut flags: Vec<OsString> =
            vec!["-Crelocation-model=static".into(), "-Cforce-frame-pointers=yes".into()];
        let mut doc_flags: Vec<OsString> = vec!["-Dwarnings".into()];
        let mut command = match &self.packaged {
            Some(packaged) => packaged.cargo(subcommand),
            None => host_cargo(),
        };
        flags.push(joined("-Clinker=", &self.linker));
        // The `getrandom` crate then asks the runtime, also where the target is Linux's.
        flags.push(r#"--cfg=getrandom_backend="custom""#.into());
        flags.extend((float == Float::Hardware).then(|| "--cfg=pawl_hardware_float".into()));
        let triple = self.arch.target(float);
        if self.arch.poses_as_linux(float) {
            // Calling the linker itself, and not a C compiler, leaves out libc and start files.
            flags.push("-Clinker-flavor=ld.lld".into());
        } else if let Some(Packaged { tools, version }) = &self.packaged {
            let sysroot = joined("--sysroot=", &sysroot::cached(tools, version, triple)?);
            flags.push(sysroot.clone());
            doc_flags.push(sysroot);
        }
        let folder = if float == Float::Software { "guest" } else { "guest-float" };
        c_compiler::configure(&mut command, subcommand, self.arch, float, target)?;
        command
            .arg(subcommand)
            .stdin(Stdio::null())
            .env("CARGO_BUILD_TARGET", triple)
            .env("CARGO_TARGET_DIR", target.join(folder))
            .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f".as_ref()))
            .env("CARGO_ENCODED_RUSTDOCFLAGS", doc_flags.join("\x1f".as_ref()))
            // It would let nightly features slip in.
            .env_remove("RUSTC_BOOTSTRAP");
        Ok(command)
    }
}

impl Packaged {
    fn cargo(&self, subcommand: &str) -> Command {
        // Cargo would find rustup's clippy first, which cannot read this compiler's libraries.
        let program = if subcommand == "clippy" { "cargo-clippy" } else { "cargo" };
        let mut command = Command::new(self.tools.join(program));
        for (variable, tool) in [("CARGO", "cargo"), ("RUSTC", "rustc"), ("RUSTDOC", "rustdoc")] {
            command.env(variable, self.tools.join(tool));
        }
        command
    }
}

/// The user's own Cargo.
pub fn host_cargo() -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    command.stdin(Stdio::null());
    // What `cargo run` set for xtask would reach build scripts that watch these variables, and each
    // switch between `cargo` and `cargo xtask` would then rebuild their crates.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            command.env_remove(name);
        }
    }
    command
}

/// Whether [`Toolchain::find`] will find a compiler.
pub(super) fn is_installed(arch: Arch) -> bool {
    has_targets(arch) || packaged_compiler().is_some()
}

/// The folder where the user's compiler keeps the libraries of a target, or else of the host.
fn target_libdir(target: Option<&str>) -> Result<PathBuf> {
    let mut rustc = Command::new(env::var_os("RUSTC").unwrap_or("rustc".into()));
    rustc.args(["--print", "target-libdir"]).args(target.map(|name| format!("--target={name}")));
    Ok(host::output(&mut rustc)?.trim_end().into())
}

fn has_targets(arch: Arch) -> bool {
    arch.bare_metal_targets().all(|target| {
        let files = target_libdir(Some(target)).and_then(|folder| host::files_below(&folder));
        files.is_ok_and(|files| !files.is_empty())
    })
}

/// The folder and version of a compiler in `PATH` that is recent enough and has the source of the
/// standard library beside it, as Debian's has.
fn packaged_compiler() -> Option<(PathBuf, String)> {
    let numbers = |version: &str| -> Vec<u32> {
        version.split('.').map_while(|number| number.parse().ok()).collect()
    };
    host::search_path().into_iter().find_map(|tools| {
        let complete = ["cargo", "cargo-clippy", "../lib/rustlib/src/rust/library/core"];
        complete.iter().all(|part| tools.join(part).exists()).then_some(())?;
        let version = host::output(Command::new(tools.join("rustc")).arg("--version")).ok()?;
        let recent = numbers(version.split(' ').nth(1)?) >= numbers(env!("CARGO_PKG_RUST_VERSION"));
        recent.then_some((tools, version))
    })
}

/// The LLD of the user's own toolchain, or else the system's. Distributions such as Debian and
/// Fedora ship Rust without one.
fn linker() -> Result<PathBuf> {
    let bundled =
        target_libdir(None).ok().map(|libdir| libdir.with_file_name("bin").join(BUNDLED_LINKER));
    bundled
        .filter(|linker| linker.is_file())
        .or_else(|| [BUNDLED_LINKER, "ld.lld"].into_iter().find_map(host::which))
        .context("no linker for bare metal: install the `lld` package, or Rust through rustup")
}

fn joined(flag: &str, path: &Path) -> OsString {
    OsString::from_iter([flag.as_ref(), path.as_os_str()])
}
