//! Finds the tools that a command needs, and installs those that are missing.

pub mod advice;
mod c_compiler;
mod install;
mod sysroot;
mod toolchain;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
pub use toolchain::{Float, Toolchain, host_cargo};

use crate::arch::Arch;
use crate::host;

/// Something that a command needs from the machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// The emulator.
    Qemu(Arch),
    /// A Rust compiler that builds for bare metal.
    Compiler(Arch),
    /// A C compiler that builds for another architecture than a PC's.
    CrossCompiler(Arch),
    /// What it takes to make a bootable CD image.
    Grub,
    /// UEFI firmware for the emulator.
    Ovmf,
}

impl Need {
    fn is_met(self) -> bool {
        match self {
            Self::Qemu(arch) => host::which(&arch.qemu()).is_some(),
            Self::Compiler(arch) => toolchain::is_installed(arch),
            Self::CrossCompiler(arch) => c_compiler::is_installed(arch),
            Self::Grub => grub_mkrescue().is_ok(),
            Self::Ovmf => ovmf().is_ok(),
        }
    }

    fn description(self) -> String {
        match self {
            Self::Qemu(arch) => format!("QEMU ({})", arch.qemu()),
            Self::Compiler(arch) => format!("Rust's {} target", arch.target(Float::Software)),
            Self::CrossCompiler(arch) => format!("a C compiler for {arch}"),
            Self::Grub => "GRUB for BIOS and UEFI, with xorriso and mtools".into(),
            Self::Ovmf => "the OVMF firmware".into(),
        }
    }

    fn debian_packages(self) -> &'static [&'static str] {
        match self {
            Self::Qemu(Arch::X86_64) => &["qemu-system-x86"],
            Self::Qemu(Arch::Riscv64) => &["qemu-system-misc"],
            Self::Qemu(Arch::Aarch64) => &["qemu-system-arm"],
            Self::CrossCompiler(Arch::X86_64) => &["gcc"],
            Self::CrossCompiler(Arch::Riscv64) => {
                &["gcc-riscv64-linux-gnu", "libc6-dev-riscv64-cross"]
            }
            Self::CrossCompiler(Arch::Aarch64) => {
                &["gcc-aarch64-linux-gnu", "libc6-dev-arm64-cross"]
            }
            Self::Compiler(_) => &["rustc-web", "cargo-web", "rust-web-src", "rust-web-clippy"],
            Self::Grub => {
                &["grub-common", "grub-pc-bin", "grub-efi-amd64-bin", "xorriso", "mtools"]
            }
            Self::Ovmf => &["ovmf"],
        }
    }
}

/// Installs whatever of `needs` is missing, with the user's consent, which `yes` gives in advance.
pub fn ensure(needs: &[Need], yes: bool) -> Result<()> {
    let mut missing = Vec::new();
    for &need in needs {
        if !missing.contains(&need) && !need.is_met() {
            missing.push(need);
        }
    }
    if missing.is_empty() {
        return Ok(());
    }
    install::install(&missing, yes)?;
    match missing.iter().find(|need| !need.is_met()) {
        Some(need) => bail!("{} is still missing after the installation", need.description()),
        None => Ok(()),
    }
}

/// The program that makes a CD image, if all that it needs is there.
pub fn grub_mkrescue() -> Result<PathBuf> {
    let has_platform = |name| Path::new("/usr/lib/grub").join(name).is_dir();
    ["grub-mkrescue", "grub2-mkrescue"]
        .into_iter()
        .find_map(host::which)
        .filter(|_| ["xorriso", "mformat"].into_iter().all(|tool| host::which(tool).is_some()))
        .filter(|_| ["i386-pc", "x86_64-efi"].into_iter().all(has_platform))
        .context("GRUB is not installed")
}

/// UEFI firmware as one image, where Debian, Fedora and Arch put it.
pub fn ovmf() -> Result<&'static Path> {
    ["/usr/share/ovmf/OVMF.fd", "/usr/share/OVMF/OVMF_CODE.fd", "/usr/share/edk2/x64/OVMF.4m.fd"]
        .into_iter()
        .map(Path::new)
        .find(|path| path.is_file())
        .context("OVMF is not installed")
}
