//! `cargo xtask trace`.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use pawl_abi::Plain;
use pawl_abi::trace::Record;
use serde_json::json;

use super::{Context, Software};
use crate::host;
use crate::perfetto::{self, Buffer};
use crate::qemu::{self, Ending, Guest, Machine, Options};
use crate::system::System;
use crate::values::Seconds;

/// Record a scheduling trace that Perfetto opens
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    software: Software,
    /// How long to record, in guest time, from the start of the first process
    #[arg(long, value_name = "N", default_value = "1")]
    seconds: Seconds,
    /// The file to write
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    machine: Machine,
}

impl Args {
    pub(super) fn run(mut self, context: &Context) -> Result<()> {
        let system = self.software.system(context)?;
        host::check_writable(&self.out)?;
        let machine = &mut self.machine;
        machine.cmdline = format!("trace={} {}", self.seconds.0.as_millis(), machine.cmdline);
        let arch = self.software.kernel.arch;
        let mut builder = context.builder(arch, &machine.needs(arch))?;
        let media = builder.media(self.software.kernel, system.as_ref(), machine)?;

        let timeout = Some(super::patience(self.seconds.0, machine.icount));
        let mut guest = Guest::start(
            machine,
            &media,
            Options { serial: Box::new(io::stderr()), timeout, debugger: None },
        )?;
        let ending = qemu::attach(&mut guest)?;
        if ending != Ending::Traced {
            return Err(guest.failure(ending).context("the trace was not finished"));
        }
        let buffers = read_buffers(&mut guest, &builder.temporary("trace"))?;

        let processes =
            Vec::from_iter(system.iter().flat_map(System::programs).map(|one| one.process));
        host::write(&self.out, perfetto::convert(&buffers, &processes))?;
        let events: usize = buffers.iter().map(|buffer| buffer.records.len()).sum();
        let dropped: u64 = buffers.iter().map(|buffer| buffer.dropped).sum();
        host::print(format_args!("{}: {events} events, {dropped} dropped", host::shown(&self.out)))
    }
}

/// Copies each buffer that the kernel has announced out of the guest's memory, by way of `file`.
fn read_buffers(guest: &mut Guest, file: &Path) -> Result<Vec<Buffer>> {
    let output = guest.transcript.text().into_owned();
    let mut buffers = Vec::new();
    for (_, line) in output.lines().filter_map(|line| line.split_once("pawl: trace cpu ")) {
        let (cpu, address, count, dropped) =
            parse_announcement(line).with_context(|| format!("malformed: trace cpu {line}"))?;
        ensure!(cpu == buffers.len(), "the kernel announced no trace for CPU {}", buffers.len());
        let size = u64::from(count) * size_of::<Record>() as u64;
        guest.execute(
            "pmemsave",
            json!({ "val": address, "size": size, "filename": file.to_string_lossy() }),
        )?;
        let record = |bytes: &[u8]| {
            let mut record = Record::zeroed();
            record.as_bytes_mut().copy_from_slice(bytes);
            record
        };
        let records = host::read(file)?.chunks_exact(size_of::<Record>()).map(record).collect();
        buffers.push(Buffer { records, dropped });
    }
    ensure!(!buffers.is_empty(), "the kernel announced no trace");
    Ok(buffers)
}

/// Reads `CPU at 0xADDRESS records COUNT dropped COUNT`.
fn parse_announcement(line: &str) -> Option<(usize, u64, u32, u64)> {
    let [cpu, "at", address, "records", count, "dropped", dropped] =
        Vec::from_iter(line.split(' '))[..]
    else {
        return None;
    };
    let address = u64::from_str_radix(address.strip_prefix("0x")?, 16).ok()?;
    Some((cpu.parse().ok()?, address, count.parse().ok()?, dropped.parse().ok()?))
}
