//! What the kernel's paths cost, from the committed benchmark figures.

use anyhow::{Context, Result};

use crate::arch::Arch;
use crate::bench::Results;
use crate::values::Picoseconds;

/// What QEMU's icount makes of an instruction.
const DEFAULT_INSTRUCTION_TIME: Picoseconds = Picoseconds(1000);

/// Times in nanoseconds.
#[derive(Clone, Copy, Default)]
pub struct Costs {
    pub arch: Arch,
    /// In picoseconds.
    pub instruction_time: u64,
    /// What each job costs beside its budget: its release, the kernel's step that it has to wait for, the switches
    /// to it and back, and the timers of lower threads.
    pub job: u64,
    /// A call and its reply, with the longest messages.
    pub call: u64,
    /// An interrupt, up to its driver's first instruction.
    pub interrupt: u64,
}

impl Costs {
    /// The figures are those of the SMP kernel, which the uniprocessor kernel does not exceed.
    pub fn new(arch: Arch, cpus: usize, instruction_time: Option<Picoseconds>) -> Result<Self> {
        let results: Results = serde_json::from_str(match arch {
            Arch::X86_64 => include_str!("../../../ci/bench.json"),
            Arch::Riscv64 => include_str!("../../../ci/bench-riscv64.json"),
            Arch::Aarch64 => include_str!("../../../ci/bench-aarch64.json"),
        })?;
        let most = |name: &str| {
            results
                .rows
                .get(name)
                .map(|row| row.max)
                .with_context(|| format!("no figure for {name}"))
        };
        let step = most("latency.interrupts_off")?.max(most("latency.preemption_off")?);
        // A step can wait for a spinlock behind one step of each other CPU.
        let contention = step * (cpus as u64 - 1);
        let release = most("lateness.4000_threads")?.max(most("lateness.1000_threads")?)
            + arch.clock_allowance();
        let job = release + most("stolen.in_job")? + 2 * step + most("ipc.budget")? + contention;
        let call = most("ipc.bytes.1024")? + most("ipc.timeout")? + contention;

        let instruction_time = instruction_time.unwrap_or(DEFAULT_INSTRUCTION_TIME).0;
        let scale = Self { arch, instruction_time, ..Self::default() };
        let [job, call, interrupt] =
            [job, call, most("irq.to_user.dearest")?].map(|count| scale.of(count));
        Ok(Self { job, call, interrupt, ..scale })
    }

    /// How long so many instructions take.
    pub(super) fn of(&self, instructions: u64) -> u64 {
        instructions.saturating_mul(self.instruction_time).div_ceil(1000)
    }
}
