//! `cargo xtask build`.

use std::path::PathBuf;

use anyhow::Result;
use pawl_abi::CpuSet;

use super::{Context, Software, warn_if_too_large};
use crate::host;
use crate::qemu::{Boot, Machine};
use crate::setup::Need;

/// Write kernel.elf and system.img, and for a board with a device tree also kernel.img
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    software: Software,
    /// The folder to write to [default: target/pawl]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Also write pawl.iso, which boots through GRUB under BIOS and UEFI
    #[arg(long)]
    iso: bool,
    /// The kernel's command line on that CD
    #[arg(long, value_name = "TEXT", requires = "iso")]
    cmdline: Option<String>,
}

impl Args {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let system = self.software.system(context)?;
        let out = self.out.unwrap_or_else(|| context.workspace.output());
        host::check_writable(&out.join("kernel.elf"))?;
        let (boot, needs) =
            if self.iso { (Boot::Bios, &[Need::Grub][..]) } else { (Boot::Direct, &[][..]) };
        let machine =
            Machine { boot, cmdline: self.cmdline.unwrap_or_default(), ..Machine::default() };
        machine.check_boot(self.software.kernel.arch)?;
        let mut builder = context.builder(self.software.kernel.arch, needs)?;
        let media = builder.media(self.software.kernel, system.as_ref(), &machine)?;
        if let Some(system) = &system {
            // A build knows no machine. It takes that of `run`, with any further CPUs that the system names.
            let named = system
                .manifest()
                .processes
                .into_iter()
                .map(|it| it.cpus)
                .filter(|&it| it != CpuSet::ALL);
            let cpus = named
                .flat_map(|cpus| cpus.iter())
                .map(|cpu| cpu.index() + 1)
                .chain(machine.cpus())
                .max();
            warn_if_too_large(system, self.software.kernel, cpus, &machine);
        }
        let files = [
            ("kernel.elf", Some(media.kernel)),
            ("kernel.img", media.flat),
            ("system.img", media.image),
            ("pawl.iso", media.iso),
        ];
        for (name, built) in files {
            if let Some(built) = built {
                host::write(&out.join(name), host::read(&built)?)?;
                host::print(host::shown(&out.join(name)))?;
            }
        }
        Ok(())
    }
}
