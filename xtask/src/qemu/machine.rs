//! The machine that QEMU emulates, and the arguments that ask for it.

use std::ffi::OsString;
use std::fmt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use serde::Deserialize;

use crate::setup::{self, Need, QEMU};

/// How the kernel gets into memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Boot {
    /// QEMU loads it, through PVH
    Direct,
    /// GRUB loads it from a CD, under SeaBIOS
    Bios,
    /// GRUB loads it from a CD, under OVMF
    Uefi,
}

impl fmt::Display for Boot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Direct => "direct",
            Self::Bios => "bios",
            Self::Uefi => "uefi",
        })
    }
}

/// The files that a machine boots.
pub struct Media {
    /// The kernel, with its debug information.
    pub kernel: PathBuf,
    /// The system image.
    pub image: Option<PathBuf>,
    /// A CD that has both, unless the boot is direct.
    pub iso: Option<PathBuf>,
    /// What backtraces are looked up in.
    pub programs: super::Programs,
}

/// A machine.
#[derive(Clone, Debug, clap::Args)]
pub struct Machine {
    /// QEMU's -smp value
    #[arg(long, value_name = "SPEC", default_value_t = Self::default().smp)]
    pub smp: String,
    /// The machine's memory, such as 64M or 6G
    #[arg(long, value_name = "SIZE", default_value_t = Self::default().memory)]
    pub memory: String,
    /// QEMU's CPU model
    #[arg(long, value_name = "MODEL", default_value_t = Self::default().cpu)]
    pub cpu: String,
    /// QEMU's machine type: q35, pc or microvm
    #[arg(long = "machine", value_name = "TYPE", default_value_t = Self::default().board)]
    pub board: String,
    /// How the kernel gets into memory
    #[arg(long, value_enum, default_value_t = Self::default().boot)]
    pub boot: Boot,
    /// The kernel's command line
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    pub cmdline: String,
    /// Count instructions as time, so that timing does not depend on the host
    #[arg(long)]
    pub icount: bool,
    /// More arguments for QEMU
    #[arg(last = true, value_name = "QEMU-ARGS")]
    pub extra: Vec<OsString>,
}

impl Default for Machine {
    fn default() -> Self {
        Self {
            smp: "4".into(),
            memory: "256M".into(),
            cpu: "max".into(),
            board: "q35".into(),
            boot: Boot::Direct,
            cmdline: String::new(),
            icount: false,
            extra: Vec::new(),
        }
    }
}

impl Machine {
    /// The tools that it takes to boot this machine.
    pub fn needs(&self) -> &'static [Need] {
        match self.boot {
            Boot::Direct => &[Need::Qemu],
            Boot::Bios => &[Need::Qemu, Need::Grub],
            Boot::Uefi => &[Need::Qemu, Need::Grub, Need::Ovmf],
        }
    }

    /// Whether each number in its `-smp` value is 1.
    pub fn has_one_cpu(&self) -> bool {
        self.smp.split(',').all(|part| part.rsplit('=').next() == Some("1"))
    }

    /// Whether the user's own arguments have one of these options.
    pub(super) fn has_option(&self, names: &[&str]) -> bool {
        let mut options = self.extra.iter().filter_map(|word| word.to_str()?.strip_prefix('-'));
        options.any(|option| names.contains(&option.trim_start_matches('-')))
    }

    /// QEMU, stopped before the first instruction, with the serial line on its standard streams.
    /// `plumbing` goes before the user's own arguments.
    pub(super) fn command(&self, media: &Media, plumbing: &[&str]) -> Result<Command> {
        let mut qemu = Command::new(QEMU);
        // QEMU's M and G are binary already, and it refuses the spelling that system.toml has.
        let memory = self.memory.replace("iB", "").replace(' ', "");
        qemu.args(["-M", &self.board, "-cpu", &self.cpu, "-smp", &self.smp, "-m", &memory]);
        qemu.args(["-display", "none", "-monitor", "none", "-S"]);
        qemu.args([
            "-chardev",
            "stdio,id=pawl-serial,signal=off",
            "-serial",
            "chardev:pawl-serial",
        ]);
        // A reset or a power-off then stops the machine with its state intact, to be looked at.
        qemu.args(["-no-reboot", "-no-shutdown"]);
        if !self.has_option(&["nic", "net", "netdev"]) {
            qemu.args(["-nic", "none"]);
        }
        if self.icount {
            qemu.args(["-icount", "shift=0,sleep=off", "-seed", "1"]);
            qemu.args(["-rtc", "base=2026-01-01T00:00:00,clock=vm"]);
        } else if !self.has_option(&["accel", "enable-kvm", "icount"])
            && !self.board.contains("accel=")
        {
            qemu.args(["-accel", "tcg,thread=multi"]);
        }
        if let Some(iso) = &media.iso {
            qemu.arg("-cdrom").arg(iso).args(["-boot", "d"]);
            if self.boot == Boot::Uefi {
                qemu.arg("-bios").arg(setup::ovmf()?);
            }
        } else {
            qemu.arg("-kernel").arg(&media.kernel).args(["-append", &self.cmdline]);
            if let Some(image) = &media.image {
                qemu.arg("-initrd").arg(image);
            }
        }
        qemu.args(plumbing).args(&self.extra);
        Ok(qemu)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host;

    #[test]
    fn the_guest_has_no_network_unless_the_user_asks() {
        let media =
            Media { kernel: "kernel.elf".into(), image: None, iso: None, programs: [].into() };
        let line = |extra: &[&str]| {
            let machine =
                Machine { extra: extra.iter().map(Into::into).collect(), ..Machine::default() };
            host::command_line(&machine.command(&media, &[]).unwrap())
        };
        assert!(line(&["-device", "edu"]).contains("-nic none"));
        assert!(!line(&["--nic", "user"]).contains("-nic none"));
    }
}
