//! `cargo xtask run`.

use std::net::{Ipv4Addr, TcpListener};

use anyhow::{Context as _, Result};

use super::{Context, Software, warn_if_too_large};
use crate::host;
use crate::qemu::{
    self, Ending, Guest, Machine, Media, Network, Options, Protocol, Reach, Restarts,
};
use crate::values::Seconds;

/// The port that debuggers expect QEMU on.
const USUAL_GDB_PORT: u16 = 1234;

/// Build and boot, with standard input and output as the serial line
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    software: Software,
    #[command(flatten)]
    machine: Machine,
    /// Wait for a debugger on loopback, and print the command that attaches one
    #[arg(long)]
    gdb: bool,
    /// Fail if the machine still runs after this long, and show where each CPU and thread is
    #[arg(long, value_name = "SECONDS")]
    timeout: Option<Seconds>,
}

impl Args {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let system = self.software.system(context)?;
        let arch = self.software.kernel.arch;
        let mut builder = context.builder(arch, &self.machine.needs(arch))?;
        let media = builder.media(self.software.kernel, system.as_ref(), &self.machine)?;
        if let Some(system) = &system {
            warn_if_too_large(system, self.software.kernel, self.machine.cpus(), &self.machine);
        }
        let options = Options {
            serial: qemu::standard_output(),
            timeout: self.timeout.map(|seconds| seconds.0),
            debugger: self.gdb.then(|| listen_for_debugger(&media)).transpose()?,
        };
        let mut guest = Guest::start(&self.machine, &media, options)?;
        guest.restarts = Restarts::Recoveries;
        announce_forwards(&self.machine.network, &mut guest)?;
        match qemu::attach(&mut guest)? {
            Ending::PoweredOff => Ok(()),
            ending => Err(guest.failure(ending)),
        }
    }
}

fn announce_forwards(network: &Network, guest: &mut Guest) -> Result<()> {
    for forward in &network.forwards {
        let (address, port) = (guest.forwarded(forward.protocol, forward.guest)?, forward.guest);
        host::note(match forward.protocol {
            Protocol::Tcp if port == 80 => {
                format!("http://{address}/ leads to the guest's port 80.")
            }
            Protocol::Tcp => format!("{address} leads to the guest's TCP port {port}."),
            Protocol::Udp if network.reach == Some(Reach::Open) => {
                format!("{address} leads to the guest's UDP port {port}.")
            }
            Protocol::Udp => format!(
                "{address} leads to the guest's UDP port {port}. Its answers need `--network open`."
            ),
        });
    }
    Ok(())
}

fn listen_for_debugger(media: &Media) -> Result<TcpListener> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, USUAL_GDB_PORT))
        .or_else(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))
        .context("cannot listen for a debugger")?;
    let (kernel, address) = (host::quote(&media.kernel), listener.local_addr()?);
    host::note("The machine waits for a debugger:");
    let gdb = if media.arch.is_pc() { "gdb" } else { "gdb-multiarch" };
    host::note(format_args!("    {gdb} {kernel} -ex 'target remote {address}'"));
    Ok(listener)
}
