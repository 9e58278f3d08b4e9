//! Finds the tools that a command needs, and installs those that are missing.

pub mod advice;
mod c_compiler;
mod install;
mod sysroot;
mod toolchain;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
pub use toolchain::{Float, Toolchain, host_cargo};

use crate::host;

/// The emulator.
pub const QEMU: &str = "qemu-system-x86_64";

/// Something that a command needs from the machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// The emulator.
    Qemu,
    /// A Rust compiler that builds for bare metal.
    Compiler,
    /// What it takes to make a bootable CD image.
    Grub,
    /// UEFI firmware for the emulator.
    Ovmf,
}

impl Need {
    fn is_met(self) -> bool {
        match self {
            Self::Qemu => host::which(QEMU).is_some(),
            Self::Compiler => toolchain::is_installed(),
            Self::Grub => grub_mkrescue().is_ok(),
            Self::Ovmf => ovmf().is_ok(),
        }
    }

    fn description(self) -> &'static str {
        match self {
            Self::Qemu => "QEMU (qemu-system-x86_64)",
            Self::Compiler => "Rust's x86_64-unknown-none target",
            Self::Grub => "GRUB for BIOS and UEFI, with xorriso and mtools",
            Self::Ovmf => "the OVMF firmware",
        }
    }

    fn debian_packages(self) -> &'static [&'static str] {
        match self {
            Self::Qemu => &["qemu-system-x86"],
            Self::Compiler => &["rustc-web", "cargo-web", "rust-web-src", "rust-web-clippy"],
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
