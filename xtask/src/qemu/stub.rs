//! Asks the kernel for its table of threads on a board without an NMI, through QEMU's stub for debuggers.
//!
//! It sets the kernel's `pawl_table_requested`, and raises an interrupt in place of the NMI. A CPU
//! that keeps interrupts off for good does not take it.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::Guest;
use super::registers::Registers;
use crate::arch::Arch;
use crate::{executable, host};

/// The name of QEMU's end of the connection.
pub(super) const CHARDEV: &str = "pawl-stub";
const PATIENCE: Duration = Duration::from_secs(10);
/// The size of each CPU's data in the RISC-V kernel.
const RISCV_CPU_SIZE: usize = 128;
/// Where that data has a bit for each reason of an IPI. The lowest stands for an NMI.
const RISCV_IPI_REASONS: u64 = 88;

impl Guest {
    /// The machine must be stopped.
    pub(super) fn request_table_through_stub(&mut self) -> Result<()> {
        let mut stub = Stub(self.stub.take().context("a debugger has the machine")?);
        stub.0.set_read_timeout(Some(PATIENCE))?;
        self.monitor(&format!("gdbserver chardev:{CHARDEV}"))?;
        let kernel = host::read(self.kernel())?;
        let request = executable::range_in_flat(&kernel, "pawl_table_requested")?;
        let roms = self.monitor("info roms")?;
        let image = roms.lines().find(|line| line.contains("kernel.img"));
        let image = image.and_then(|line| hexadecimal(line.strip_prefix("addr=")?));
        let image = image.context("QEMU has not loaded the kernel")?;
        stub.order("Qqemu.PhyMemMode:1")?;
        stub.set_lowest_bit(image + request.start)?;
        let cpus = Registers::all(self.arch, &self.monitor("info registers -a")?).count();
        match self.arch {
            Arch::Riscv64 => {
                // The kernel lowers a software interrupt that has no reason whenever it spins.
                let locals = executable::range_in_flat(&kernel, "pawl_cpus")?;
                for local in locals.step_by(RISCV_CPU_SIZE).take(cpus) {
                    stub.set_lowest_bit(image + local + RISCV_IPI_REASONS)?;
                }
                stub.raise_software_interrupts(cpus)
            }
            _ => stub.raise_last_line(&self.monitor("info mtree -f")?, cpus),
        }
    }
}

/// The number with which `text` begins.
fn hexadecimal(text: &str) -> Option<u64> {
    u64::from_str_radix(text.trim_start().split(|c: char| !c.is_ascii_hexdigit()).next()?, 16).ok()
}

/// A connection in GDB's remote serial protocol.
struct Stub(UnixStream);

impl Stub {
    fn ask(&mut self, request: &str) -> Result<String> {
        let sum = request.bytes().fold(0u8, u8::wrapping_add);
        self.0.write_all(format!("+${request}#{sum:02x}").as_bytes())?;
        let mut reply = Vec::new();
        // A packet ends with `#` and two digits.
        while reply.len() < 3 || reply[reply.len() - 3] != b'#' {
            let mut byte = [0];
            self.0.read_exact(&mut byte).context("QEMU's stub for debuggers does not answer")?;
            reply.extend(byte);
        }
        let reply = String::from_utf8_lossy(&reply[..reply.len() - 3]);
        Ok(reply.rsplit('$').next().unwrap_or_default().to_owned())
    }

    fn order(&mut self, request: &str) -> Result<()> {
        let reply = self.ask(request)?;
        ensure!(reply == "OK", "QEMU answered `{request}` with `{reply}`");
        Ok(())
    }

    fn set_lowest_bit(&mut self, address: u64) -> Result<()> {
        let reply = self.ask(&format!("m{address:x},1"))?;
        let byte = hexadecimal(&reply).filter(|_| reply.len() == 2);
        let byte = byte.with_context(|| format!("QEMU cannot read address {address:#x}"))?;
        self.order(&format!("M{address:x},1:{:02x}", byte | 1))
    }

    /// Sets the bit in each hart's `sip`, whose number the stub's description of the registers gives.
    fn raise_software_interrupts(&mut self, harts: usize) -> Result<()> {
        self.ask("qXfer:features:read:target.xml:0,fff")?;
        let mut description = String::new();
        loop {
            let part = self
                .ask(&format!("qXfer:features:read:riscv-csr.xml:{:x},7ff", description.len()))?;
            description += part.get(1..).unwrap_or_default();
            if !part.starts_with('m') {
                break;
            }
        }
        let number = description.split_once("name=\"sip\"").and_then(|(_, rest)| {
            rest.split_once("regnum=\"")?.1.split('"').next()?.parse::<u32>().ok()
        });
        let number = number.context("the stub does not show `sip`")?;
        (1..=harts).try_for_each(|thread| {
            self.order(&format!("Hg{thread:x}"))?;
            self.order(&format!("P{number:x}=0200000000000000"))
        })
    }

    /// Raises the last line of the GIC's first 160, which QEMU's boards leave unused, for the first CPU.
    fn raise_last_line(&mut self, memory_map: &str, cpus: usize) -> Result<()> {
        const LINE: u64 = 159;
        const TARGETS: u64 = 0x800;
        const SET_ENABLE: u64 = 0x100;
        const SET_PENDING: u64 = 0x200;
        let region = memory_map
            .lines()
            .find(|line| line.ends_with("gic_dist") || line.ends_with("gicv3_dist"));
        // QEMU asks which CPU is writing to a GICv2 that has several, and crashes if none is.
        let is_usable = cpus == 1 || region.is_some_and(|line| line.ends_with("gicv3_dist"));
        ensure!(is_usable, "the threads can be listed only with a GICv3, or with one CPU");
        let distributor = region.and_then(hexadecimal).context("the machine has no GIC")?;
        self.order(&format!("M{:x},1:01", distributor + TARGETS + LINE))?;
        [SET_ENABLE, SET_PENDING].iter().try_for_each(|register| {
            self.order(&format!("M{:x},4:00000080", distributor + register + LINE / 32 * 4))
        })
    }
}
