//! The boots that make up a benchmark run.

use std::io;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::peers::{YARDSTICKS, is_worst_case};
use super::results::{Results, Row};
use super::{search, stretch};
use crate::builder::{Builder, Kernel};
use crate::executable::Symbols;
use crate::qemu::{Ending, Guest, Machine, Media, Options, PROMPT};
use crate::system::System;
use crate::workspace::Workspace;
use crate::{executable, host};

/// Only a guest that hangs takes this long.
const TIMEOUT: Duration = Duration::from_secs(600);
const BOOTS_TIMED: usize = 5;

/// The rows that need a system of their own: what they show, the system, and their names.
const APART: [(&str, &str, &[&str]); 2] = [
    ("hardware floating point", "bench-float", &["ipc.float"]),
    (
        "lowest-priority routes",
        "bench-route",
        &["ipc.lowest_route", "ipc.lowest_route_lower", "irq.to_user.dearest"],
    ),
];
const FOUR_CPU_ROWS: [&str; 2] = ["wake.notify.4cpus", "ipc.round_trip.4cpus"];
const LATENCY_ROWS: [&str; 2] = ["latency.interrupts_off", "latency.preemption_off"];
/// The selftest kernel has no row in these groups, so a run of one of them need not build it.
const RING_3_GROUPS: [&str; 10] = [
    "net.",
    "lateness.",
    "stolen.",
    "inversion.",
    "ipc.",
    "irq.",
    "wake.",
    "sched.",
    "syscall.",
    "thread.",
];
/// The system that measures the worst cases.
const SEARCH: &str = "search";
const METHOD_ROW: &str = "method.1000_nops";
const TEXT_ROW: &str = "kernel.text";
/// It is timed by the host's clock in every run.
pub const BOOT_ROW: &str = "boot.to_prompt";

/// A benchmark run.
pub struct Session<'a> {
    /// Where the benchmarks are.
    pub workspace: &'a Workspace,
    /// Builds them.
    pub builder: Builder<'a>,
    /// What a row's name must have. It is passed on the kernel's command line.
    pub filter: &'a str,
    /// Whether to measure nanoseconds with parallel CPUs, and not instructions.
    pub wall: bool,
    /// The stock kernel that is measured.
    pub kernel: Kernel,
}

impl Session<'_> {
    /// Runs the benchmarks. Unless `wall` is set, the results are the same every time.
    pub fn measure(&mut self) -> Result<Results> {
        let mut results = Results {
            arch: self.kernel.arch,
            uniprocessor: self.kernel.uniprocessor,
            ..Results::new(self.wall)
        };
        let (stock, filter) = (self.kernel, self.filter);
        let ring3_cpus = if self.wall { 4 } else { 1 };
        if !filter.starts_with("net.") {
            results.read(&self.boot("ring 3", stock, Some("bench"), ring3_cpus, filter)?)?;
        }
        for (what, system, rows) in APART {
            if self.wants(rows) {
                results.read(&self.boot(what, stock, Some(system), ring3_cpus, filter)?)?;
            }
        }
        if !RING_3_GROUPS.iter().any(|group| filter.starts_with(group)) {
            let selftest = stock.selftest();
            results.read(&self.boot("the kernel", selftest, None, 4, filter)?)?;
        }
        if !self.wall && !self.kernel.uniprocessor && self.wants(&FOUR_CPU_ROWS) {
            results.read(&self.boot("ring 3 on four CPUs", stock, Some("bench"), 4, "4cpus")?)?;
        }
        if !self.wall && self.wants(&LATENCY_ROWS) {
            let probed = Kernel { latency_probe: true, ..stock };
            results.read(&self.boot("the longest stretches", probed, Some("latency"), 1, "")?)?;
            let kernel = host::read(&self.builder.kernel(probed)?)?;
            let symbols = Symbols::new(&kernel)?;
            for at in results.rows.values_mut().filter_map(|row| row.at.as_mut()) {
                *at = stretch::locate(at, &self.workspace.pawl, |address| symbols.frames(address));
            }
        }
        let mut worst_cases = YARDSTICKS.iter().filter(|one| is_worst_case(one.name));
        if !self.wall && worst_cases.any(|one| self.wants(&[one.name])) {
            results.read(&self.boot("the worst cases", stock, Some(SEARCH), 1, filter)?)?;
        }
        let text = executable::text_size(&host::read(&self.builder.kernel(stock)?)?)?;
        results.rows.insert(TEXT_ROW.into(), Row::of(vec![text], "bytes"));
        results.retain(filter);
        if !self.wall {
            self.verify(&results)?;
        }
        Ok(results)
    }

    /// Adds the time from starting QEMU to the prompt of the stock system.
    pub fn time_boots(&mut self, results: &mut Results) -> Result<()> {
        if !self.wants(&[BOOT_ROW]) {
            return Ok(());
        }
        let (stock, machine) = (self.workspace.stock_system(), Machine::default());
        let media =
            self.builder.media(self.kernel, Some(&System::load(&stock, &stock)?), &machine)?;
        host::progress("Measuring", "the time to the prompt");
        let time = |_| {
            let mut guest = start(&machine, &media)?;
            match guest.wait_until(|output| output.text().contains(PROMPT))? {
                None => Ok(guest.elapsed().as_millis() as u64),
                Some(ending) => Err(guest.failure(ending)),
            }
        };
        let times = (0..BOOTS_TIMED).map(time).collect::<Result<_>>()?;
        results.rows.insert(BOOT_ROW.into(), Row::of(times, "ms"));
        Ok(())
    }

    pub(super) fn wants(&self, rows: &[&str]) -> bool {
        rows.iter().any(|name| name.contains(self.filter))
    }

    /// Boots the system of this name, or the selftest kernel without one, and returns its output.
    fn boot(
        &mut self,
        what: &str,
        kernel: Kernel,
        system: Option<&str>,
        cpus: usize,
        filter: &str,
    ) -> Result<String> {
        let memory =
            if system == Some(SEARCH) { search::MEMORY.into() } else { Machine::default().memory };
        let system = system.map(|name| System::of_tests(self.workspace, name, kernel.arch));
        let system = system.transpose()?;
        let words = [
            system.is_none().then(|| "test=bench".to_owned()),
            (!filter.is_empty()).then(|| format!("bench={filter}")),
            self.wall.then(|| "wall=1".to_owned()),
        ];
        let machine = Machine {
            smp: if self.kernel.uniprocessor { 1 } else { cpus }.to_string(),
            memory,
            icount: !self.wall,
            cmdline: Vec::from_iter(words.into_iter().flatten()).join(" "),
            ..Machine::default()
        };
        let media = self.builder.media(kernel, system.as_ref(), &machine)?;
        host::progress("Measuring", what);
        let mut guest = start(&machine, &media)?;
        match guest.wait()? {
            Ending::PoweredOff => Ok(guest.transcript.text().into_owned()),
            ending => {
                let output = guest.transcript.text();
                output.lines().filter(|line| !search::is_noise(line)).for_each(host::note);
                Err(guest.failure(ending))
            }
        }
    }

    /// A benchmark that dies must not just vanish from the table, and the method must be sound.
    fn verify(&self, results: &Results) -> Result<()> {
        let names = YARDSTICKS.iter().map(|yardstick| yardstick.name);
        let on_four_cpus = FOUR_CPU_ROWS.into_iter().filter(|_| !self.kernel.uniprocessor);
        for name in names.chain(on_four_cpus).chain(LATENCY_ROWS).chain([METHOD_ROW]) {
            ensure!(
                !self.wants(&[name]) || results.rows.contains_key(name),
                "no guest reported {name}"
            );
        }
        if let Some(Row { median, .. }) = results.rows.get(METHOD_ROW) {
            ensure!(*median == 1000, "the method is off: 1,000 `nop`s measure {median}");
        }
        Ok(())
    }
}

pub(super) fn start(machine: &Machine, media: &Media) -> Result<Guest> {
    Guest::start(
        machine,
        media,
        Options { serial: Box::new(io::sink()), timeout: Some(TIMEOUT), debugger: None },
    )
}
