//! The machine that QEMU emulates, and the arguments that ask for it.

use std::ffi::OsString;
use std::fmt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use serde::Deserialize;

use super::Network;
use crate::arch::Arch;
use crate::error::bad_input;
use crate::setup::{self, Need};

/// How the kernel gets into memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Boot {
    /// QEMU loads it, on a PC through PVH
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
    /// What they are built for.
    pub arch: Arch,
    /// The kernel, with its debug information.
    pub kernel: PathBuf,
    /// The kernel as a flat image, for a board with a device tree.
    pub flat: Option<PathBuf>,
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
    /// QEMU's CPU model [default: max, or the board's own]
    #[arg(long, value_name = "MODEL")]
    pub cpu: Option<String>,
    /// QEMU's machine type [default: q35, or virt on the other architectures]
    #[arg(long = "machine", value_name = "TYPE")]
    pub board: Option<String>,
    /// How the kernel gets into memory
    #[arg(long, value_enum, default_value_t = Self::default().boot)]
    pub boot: Boot,
    /// The kernel's command line
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    pub cmdline: String,
    /// Count instructions as time, so that timing does not depend on the host
    #[arg(long)]
    pub icount: bool,
    #[command(flatten)]
    pub network: Network,
    /// More arguments for QEMU
    #[arg(last = true, value_name = "QEMU-ARGS")]
    pub extra: Vec<OsString>,
}

impl Default for Machine {
    fn default() -> Self {
        Self {
            smp: "4".into(),
            memory: "256M".into(),
            cpu: None,
            board: None,
            boot: Boot::Direct,
            cmdline: String::new(),
            icount: false,
            network: Network::default(),
            extra: Vec::new(),
        }
    }
}

impl Machine {
    /// The tools that it takes to boot this machine.
    pub fn needs(&self, arch: Arch) -> Vec<Need> {
        let for_boot: &[_] = match self.boot {
            Boot::Bios if arch.is_pc() => &[Need::Grub],
            Boot::Uefi if arch.is_pc() => &[Need::Grub, Need::Ovmf],
            _ => &[],
        };
        [&[Need::Qemu(arch)], for_boot].concat()
    }

    /// Refuses a way to boot that `arch` lacks.
    pub fn check_boot(&self, arch: Arch) -> Result<()> {
        if self.boot != Boot::Direct && !arch.is_pc() {
            return Err(bad_input!(
                "only x86_64 boots from a CD: on {arch} QEMU loads the kernel itself"
            ));
        }
        Ok(())
    }

    /// Whether each number in its `-smp` value is 1.
    pub fn has_one_cpu(&self) -> bool {
        self.smp.split(',').all(|part| part.rsplit('=').next() == Some("1"))
    }

    /// How many CPUs it starts with, unless QEMU would refuse its `-smp` value.
    pub fn cpus(&self) -> Option<usize> {
        let parts = self.smp.split(',').map(|part| part.split_once('=').unwrap_or(("cpus", part)));
        let parts: Vec<(_, usize)> =
            parts.map(|(key, count)| Some((key, count.parse().ok()?))).collect::<Option<_>>()?;
        let given = |wanted| parts.iter().find(|(key, _)| *key == wanted).map(|&(_, count)| count);
        let product =
            || parts.iter().try_fold(1usize, |product, &(_, count)| product.checked_mul(count));
        given("cpus").or(given("maxcpus")).or_else(product).filter(|&count| count > 0)
    }

    /// Its memory in bytes, if that is written as a plain size.
    pub fn memory_size(&self) -> Option<u64> {
        let text = self.memory.replace("iB", "").replace(' ', "").to_ascii_uppercase();
        let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
        let shift = [("", 20), ("K", 10), ("M", 20), ("G", 30), ("T", 40)]
            .into_iter()
            .find(|it| it.0 == unit)?
            .1;
        Some((text[..text.len() - unit.len()].parse::<f64>().ok()? * (1u64 << shift) as f64) as u64)
    }

    /// Whether the user's own arguments have one of these options.
    pub(super) fn has_option(&self, names: &[&str]) -> bool {
        let mut options = self.extra.iter().filter_map(|word| word.to_str()?.strip_prefix('-'));
        options.any(|option| names.contains(&option.trim_start_matches('-')))
    }

    /// What the user's own arguments tell QEMU to do when a watchdog expires, or else its default.
    pub(super) fn watchdog_action(&self) -> &str {
        let mut actions = self.extra.windows(2).filter_map(|pair| {
            let value = pair[1].to_str()?;
            match pair[0].to_str()?.strip_prefix('-')?.trim_start_matches('-') {
                "watchdog-action" => Some(value),
                "action" => value.rsplit(',').find_map(|part| part.strip_prefix("watchdog=")),
                _ => None,
            }
        });
        actions.next_back().unwrap_or("reset")
    }

    /// QEMU, stopped before the first instruction, with the serial line on its standard streams.
    /// `plumbing` goes before the user's own arguments.
    pub(super) fn command(&self, media: &Media, plumbing: &[&str]) -> Result<Command> {
        let mut qemu = Command::new(media.arch.qemu());
        let board = self.board.as_deref().unwrap_or(media.arch.default_board());
        // QEMU's M and G are binary already, and it refuses the spelling that system.toml has.
        let memory = self.memory.replace("iB", "").replace(' ', "");
        qemu.args(["-M", board]);
        if let Some(model) = self.cpu.as_deref().or(media.arch.default_cpu(board)) {
            qemu.args(["-cpu", model]);
        }
        qemu.args(["-smp", &self.smp, "-m", &memory]);
        qemu.args(["-display", "none", "-monitor", "none", "-S"]);
        qemu.args([
            "-chardev",
            "stdio,id=pawl-serial,signal=off",
            "-serial",
            "chardev:pawl-serial",
        ]);
        // A reset or a power-off then stops the machine with its state intact, to be looked at.
        qemu.args(["-no-reboot", "-no-shutdown"]);
        if !self.network.is_wanted() && !self.has_option(&["nic", "net", "netdev"]) {
            qemu.args(["-nic", "none"]);
        }
        if self.icount {
            qemu.args(["-icount", "shift=0,sleep=off", "-seed", "1"]);
            qemu.args(["-rtc", "base=2026-01-01T00:00:00,clock=vm"]);
        } else if !self.has_option(&["accel", "enable-kvm", "icount"]) && !board.contains("accel=")
        {
            qemu.args(["-accel", "tcg,thread=multi"]);
        }
        if let Some(iso) = &media.iso {
            qemu.arg("-cdrom").arg(iso).args(["-boot", "d"]);
            if self.boot == Boot::Uefi {
                qemu.arg("-bios").arg(setup::ovmf()?);
            }
        } else {
            qemu.arg("-kernel").arg(media.flat.as_ref().unwrap_or(&media.kernel));
            // QEMU would move the clock of an idle RISC-V machine to the end of time, and hang there.
            let needs_heartbeat = self.icount && media.arch == Arch::Riscv64;
            qemu.arg("-append")
                .arg(self.cmdline.clone() + if needs_heartbeat { " heartbeat=1" } else { "" });
            // It would do the same as it stops a busy machine for a reset. This device is there only for its
            // timer, which always comes sooner.
            if needs_heartbeat && board.split(',').next() == Some("virt") {
                qemu.args(["-device", "virtio-balloon-device,guest-stats-polling-interval=3600"]);
            }
            if let Some(image) = &media.image {
                qemu.arg("-initrd").arg(image);
            }
        }
        qemu.args(plumbing).args(&self.extra).args(self.network.arguments(&self.extra));
        Ok(qemu)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host;

    #[test]
    fn the_guest_has_no_network_unless_the_user_asks() {
        let media = Media {
            arch: Arch::X86_64,
            kernel: "kernel.elf".into(),
            flat: None,
            image: None,
            iso: None,
            programs: [].into(),
        };
        let line = |extra: &[&str]| {
            let machine =
                Machine { extra: extra.iter().map(Into::into).collect(), ..Machine::default() };
            host::command_line(&machine.command(&media, &[]).unwrap())
        };
        assert!(line(&["-device", "edu"]).contains("-nic none"));
        assert!(!line(&["--nic", "user"]).contains("-nic none"));
    }

    #[test]
    fn the_last_watchdog_action_counts() {
        for (extra, action) in [
            ("-device i6300esb", "reset"),
            ("-watchdog-action pause", "pause"),
            ("--action panic=none,watchdog=poweroff", "poweroff"),
            ("-action watchdog=none -watchdog-action reset -action panic=none", "reset"),
        ] {
            let extra = extra.split(' ').map(Into::into).collect();
            assert_eq!(Machine { extra, ..Machine::default() }.watchdog_action(), action);
        }
    }
}
