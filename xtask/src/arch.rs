//! The architectures that Pawl runs on, and what each calls its tools.

use std::fmt;

use serde::Deserialize;

use crate::setup::Float;

/// An architecture.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
pub enum Arch {
    /// A PC
    #[default]
    #[value(name = "x86_64")]
    X86_64,
    /// 64-bit RISC-V, in supervisor mode
    Riscv64,
    /// 64-bit Arm
    Aarch64,
}

impl Arch {
    /// Whether its boards are PCs. The others have a device tree, and no I/O ports.
    pub fn is_pc(self) -> bool {
        self == Self::X86_64
    }

    /// The name of the emulator's program.
    pub fn qemu(self) -> String {
        format!("qemu-system-{self}")
    }

    /// The emulator's machine type, unless the user names one.
    pub fn default_board(self) -> &'static str {
        match self {
            Self::X86_64 => "q35",
            Self::Riscv64 => "virt",
            // QEMU's own choice is version 2, which takes at most 8 CPUs.
            Self::Aarch64 => "virt,gic-version=3",
        }
    }

    /// The emulator's CPU model, unless the user names one. A board that is modelled on a real one has
    /// its own.
    pub fn default_cpu(self, board: &str) -> Option<&'static str> {
        match self {
            Self::X86_64 => Some("max"),
            Self::Aarch64 if board.starts_with("virt") => Some("max"),
            _ => None,
        }
    }

    /// Rust's target. The kernel uses the one with software floating point.
    pub fn target(self, float: Float) -> &'static str {
        match (self, float) {
            (Self::X86_64, Float::Software) => "x86_64-unknown-none",
            // Stable Rust has no bare-metal x86-64 target with hardware floating point. This one's
            // `core` and `alloc` need no operating system either, so a freestanding program can use them.
            (Self::X86_64, Float::Hardware) => "x86_64-unknown-linux-gnu",
            (Self::Riscv64, Float::Software) => "riscv64imac-unknown-none-elf",
            (Self::Riscv64, Float::Hardware) => "riscv64gc-unknown-none-elf",
            (Self::Aarch64, Float::Software) => "aarch64-unknown-none-softfloat",
            (Self::Aarch64, Float::Hardware) => "aarch64-unknown-none",
        }
    }

    /// Whether that target is one for Linux.
    pub fn poses_as_linux(self, float: Float) -> bool {
        self.target(float).contains("linux")
    }

    /// Its targets for bare metal, which a compiler does not come with.
    pub fn bare_metal_targets(self) -> impl Iterator<Item = &'static str> {
        let floats = [Float::Software, Float::Hardware].into_iter();
        floats.filter(move |&float| !self.poses_as_linux(float)).map(move |it| self.target(it))
    }

    /// How many instructions the clock's resolution can add to a lateness under icount: one tick because
    /// the timer rounds its deadline, and one because the measurement reads the same clock.
    pub fn clock_allowance(self) -> u64 {
        match self {
            Self::X86_64 => 0,
            Self::Riscv64 => 2 * 100,
            Self::Aarch64 => 2 * 16,
        }
    }

    /// The option that chooses it, after a space. The default needs none.
    pub fn option(self) -> String {
        if self == Self::default() { String::new() } else { format!(" --arch {self}") }
    }
}

impl fmt::Display for Arch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::X86_64 => "x86_64",
            Self::Riscv64 => "riscv64",
            Self::Aarch64 => "aarch64",
        })
    }
}
