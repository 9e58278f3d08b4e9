//! `cargo xtask torture`.

use std::num::NonZero;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context as _, Result, ensure};
use clap::ValueEnum;

use super::Context;
use crate::arch::Arch;
use crate::bench::Search;
use crate::builder::{Builder, Kernel};
use crate::error::bad_input;
use crate::host;
use crate::qemu::{Ending, Guest, Machine, Options, Transcript};
use crate::setup::Need;
use crate::system::System;

/// Stress locks, timers, interrupts, IPC, kills and restarts, and check their invariants
#[derive(clap::Args)]
pub struct Args {
    /// How long to run, in guest time, shared among the phases
    #[arg(long, value_name = "N", default_value = "30")]
    seconds: NonZero<u32>,
    /// The seed [default: a new one]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// How many seeds the latency phase tries, from --seed on [default: one for each second]
    #[arg(long, value_name = "N", requires = "phase", conflicts_with = "seconds")]
    seeds: Option<NonZero<u32>>,
    /// QEMU's -smp value [default: 4, and 1 in the latency phase or with --uniprocessor]
    #[arg(long, value_name = "SPEC")]
    smp: Option<String>,
    /// The architecture
    #[arg(long, value_enum, default_value_t)]
    arch: Arch,
    /// Build the kernel for one CPU
    #[arg(long)]
    uniprocessor: bool,
    /// Count instructions as time, so that a seed replays exactly
    #[arg(long)]
    icount: bool,
    /// Run this phase alone
    #[arg(long, value_enum)]
    phase: Option<Phase>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Phase {
    /// The primitives, from kernel threads and interrupts
    Kernel,
    /// The same, under the lock checker
    Checking,
    /// IPC, kills and restarts, from ring 3
    Processes,
    /// Random work by low threads, while a top thread checks the latency bound; only on request
    Latency,
}

/// The phases of a run that names none.
const USUAL: &[Phase] = &[Phase::Kernel, Phase::Checking, Phase::Processes];

impl Args {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let seed = self
            .seed
            .unwrap_or(SystemTime::now().duration_since(UNIX_EPOCH)?.subsec_nanos().into());
        let phases = self.phase.as_ref().map_or(USUAL, std::slice::from_ref);
        let is_search = self.phase == Some(Phase::Latency);
        if self.seeds.is_some() && !is_search {
            return Err(bad_input!("--seeds is only for --phase latency"));
        }
        let mut builder = context.builder(self.arch, &[Need::Qemu(self.arch)])?;
        host::print(format_args!("seed {seed}"))?;
        if is_search {
            let (workspace, smp) = (&context.workspace, self.smp.as_deref().unwrap_or("1"));
            let seeds = self.seeds.unwrap_or(self.seconds).get();
            return Search { workspace, builder, smp, kernel: self.kernel() }.run(seed, seeds);
        }
        for (index, &phase) in (0..).zip(phases) {
            let seconds = (self.seconds.get().saturating_add(index) / phases.len() as u32).max(1);
            let name = phase.to_possible_value().context("a phase has no name")?;
            host::print(format_args!("phase {}: {seconds} s", name.get_name()))?;
            if let Err(error) = self.run_phase(context, &mut builder, phase, seconds, seed) {
                host::note(format_args!(
                    "repeat with: {} torture --phase {} --seconds {seconds} --seed {seed} \
                     --smp {}{}{}",
                    context.workspace.invocation(),
                    name.get_name(),
                    host::quote(self.smp()),
                    if self.icount { " --icount" } else { "" },
                    self.kernel().options()
                ));
                return Err(error);
            }
        }
        Ok(())
    }

    fn kernel(&self) -> Kernel {
        Kernel::stock(self.arch, self.uniprocessor)
    }

    fn smp(&self) -> String {
        self.smp.clone().unwrap_or(if self.uniprocessor {
            "1".into()
        } else {
            Machine::default().smp
        })
    }

    fn run_phase(
        &self,
        context: &Context,
        builder: &mut Builder,
        phase: Phase,
        seconds: u32,
        seed: u64,
    ) -> Result<()> {
        let (kernel, system, test) = match phase {
            Phase::Processes => {
                let system = System::of_tests(&context.workspace, "torture", self.arch)?;
                (self.kernel(), Some(system), "")
            }
            _ => (
                Kernel { checking: phase == Phase::Checking, ..self.kernel().selftest() },
                None,
                "test=torture ",
            ),
        };
        // QEMU skips idle time at moments that depend on the host, so a replay keeps a CPU busy.
        let replay = if self.icount { " replay=1" } else { "" };
        let machine = Machine {
            smp: self.smp(),
            icount: self.icount,
            cmdline: format!("{test}seconds={seconds} seed={seed}{replay}"),
            ..Machine::default()
        };
        let media = builder.media(kernel, system.as_ref(), &machine)?;
        let timeout = Some(super::patience(Duration::from_secs(seconds.into()), self.icount));
        let mut guest = Guest::start(
            &machine,
            &media,
            Options { serial: crate::qemu::standard_output(), timeout, debugger: None },
        )?;
        match guest.wait()? {
            Ending::PoweredOff => verdict(&guest.transcript),
            ending => Err(guest.failure(ending)),
        }
    }
}

fn verdict(transcript: &Transcript) -> Result<()> {
    let text = transcript.text();
    ensure!(!text.contains("torture: FAILED"), "an invariant was breached");
    ensure!(text.contains("torture: passed"), "the guest powered off without `torture: passed`");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_pass_without_a_breach_counts() {
        let passes = |output: &str| {
            let mut transcript = Transcript::default();
            transcript.push(output.as_bytes());
            verdict(&transcript).is_ok()
        };
        assert!(passes("torture: mutex 5\ntorture: passed\n"));
        assert!(!passes("torture: mutex 5\n"));
        assert!(!passes("torture: FAILED: count\ntorture: passed\n"));
    }
}
