//! The search for work with which lower threads delay a higher one: `torture --phase latency`.
//!
//! The guest plays a scene for each seed, and prints what its top thread saw. On one CPU that is held
//! against the bound. Several CPUs take turns under icount, so a thread's lateness says nothing there,
//! and the kernel's probe reports its longest stretches instead.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::peers::LATENCY_TARGET;
use super::stretch::Stretches;
use super::table::grouped;
use crate::builder::{Builder, Kernel};
use crate::executable::Symbols;
use crate::host;
use crate::qemu::{Ending, Guest, Machine, Options};
use crate::system::System;
use crate::workspace::Workspace;

/// A scene inherits the state of the kernel's allocators, so a replay starts where its boot did.
const SEEDS_PER_BOOT: u32 = 5;
/// Enough for four processes that are full of threads.
pub const MEMORY: &str = "1G";
/// Only a guest that hangs takes this long for a seed.
const PATIENCE: Duration = Duration::from_secs(300);

/// A run of the search.
pub struct Search<'a> {
    /// Where its programs are.
    pub workspace: &'a Workspace,
    /// Builds them.
    pub builder: Builder<'a>,
    /// QEMU's `-smp` value.
    pub smp: &'a str,
    /// The stock kernel that is searched.
    pub kernel: Kernel,
}

/// What the top thread saw in one scene.
#[derive(Debug, PartialEq)]
struct Scene {
    seed: u64,
    late: u64,
    /// The lateness after the timeout of a wait, in place of a sleep.
    timeout: u64,
    stolen: u64,
    releases: u64,
    /// How many pieces of work the lower threads began.
    steps: u64,
}

impl Scene {
    /// The scenes in lines of the form `scene: SEED late=N timeout=N stolen=N releases=N steps=N`.
    fn all_in(output: &str) -> Vec<Self> {
        let parse = |line: &str| {
            let mut words = line.split_once("scene: ")?.1.split(' ');
            let mut next = |key| words.next()?.strip_prefix(key)?.parse().ok();
            Some(Self {
                seed: next("")?,
                late: next("late=")?,
                timeout: next("timeout=")?,
                stolen: next("stolen=")?,
                releases: next("releases=")?,
                steps: next("steps=")?,
            })
        };
        output.lines().filter_map(parse).collect()
    }

    fn is_breach(&self, bound: u64) -> bool {
        self.late.max(self.timeout).max(self.stolen) > bound
    }

    fn describe(&self, with_figures: bool) -> String {
        let [late, timeout, stolen, releases, steps] =
            [self.late, self.timeout, self.stolen, self.releases, self.steps].map(grouped);
        let work = format!("seed {}: {releases} releases beside {steps} steps", self.seed);
        if with_figures {
            format!("{work}; {late} late, {timeout} by a timeout, {stolen} lost in a job")
        } else {
            work
        }
    }
}

impl Search<'_> {
    /// Tries `count` seeds from `first` on, up to the first boot in which one fails.
    pub fn run(mut self, first: u64, count: u32) -> Result<()> {
        let has_one_cpu = self.kernel.uniprocessor || has_one_cpu(self.smp);
        let bound = LATENCY_TARGET + self.kernel.arch.clock_allowance();
        let (mut all, mut stretches) = (Vec::new(), Stretches::default());
        for done in (0..count).step_by(SEEDS_PER_BOOT as usize) {
            let (first, count) =
                (first.wrapping_add(done.into()), SEEDS_PER_BOOT.min(count - done));
            let output = self
                .boot(first, count, !has_one_cpu)
                .inspect_err(|_| self.tell_replay(first, count))?;
            let scenes = Scene::all_in(&output);
            scenes.iter().try_for_each(|scene| host::print(scene.describe(has_one_cpu)))?;
            if !has_one_cpu {
                self.gather(&output, &mut stretches)?;
            } else if let Some(position) = scenes.iter().position(|scene| scene.is_breach(bound)) {
                let seed = scenes[position].seed;
                self.tell_replay(first, position as u32 + 1);
                self.explain(seed, &output)?;
                bail!("seed {seed} is a breach: {}", describe_bound(bound));
            }
            all.extend(scenes);
        }
        host::print(if has_one_cpu { summary(&all, bound)? } else { stretches.to_string() })?;
        host::print("torture: passed")
    }

    /// Returns the output of a boot in which each scene was played to its end.
    fn boot(&mut self, first: u64, count: u32, latency_probe: bool) -> Result<String> {
        let system = System::of_tests(self.workspace, "search", self.kernel.arch)?;
        let machine = Machine {
            smp: self.smp.into(),
            memory: MEMORY.into(),
            icount: true,
            cmdline: format!("seed={first} seeds={count}"),
            ..Machine::default()
        };
        let kernel = Kernel { latency_probe, ..self.kernel };
        let media = self.builder.media(kernel, Some(&system), &machine)?;
        let options = Options {
            serial: Box::new(io::sink()),
            timeout: Some(PATIENCE * count),
            debugger: None,
        };
        let mut guest = Guest::start(&machine, &media, options)?;
        let ending = guest.wait()?;
        let output = guest.transcript.text().into_owned();
        let is_whole =
            Scene::all_in(&output).len() == count as usize && !output.contains("panicked");
        if ending != Ending::PoweredOff || !is_whole {
            output.lines().filter(|line| !is_noise(line)).for_each(host::note);
            ensure!(ending == Ending::PoweredOff, guest.failure(ending));
            bail!("a process of the search failed");
        }
        Ok(output)
    }

    fn tell_replay(&self, first: u64, count: u32) {
        host::note(format_args!(
            "repeat with: {} torture --phase latency --seed {first} --seeds {count} --smp {}{}",
            self.workspace.invocation(),
            host::quote(self.smp),
            self.kernel.options()
        ));
    }

    /// Shows what ran in a scene, and plays it again under the probe.
    fn explain(&mut self, seed: u64, output: &str) -> Result<()> {
        host::print(format_args!("\nthe gangs of seed {seed}:"))?;
        let mark = format!("gang: {seed} ");
        for (_, gang) in output.lines().filter_map(|line| line.split_once(&mark)) {
            host::print(format_args!("  {gang}"))?;
        }
        host::progress("Probing", format_args!("seed {seed}"));
        let (output, mut stretches) = (self.boot(seed, 1, true)?, Stretches::default());
        self.gather(&output, &mut stretches)?;
        host::print(stretches)
    }

    fn gather(&mut self, output: &str, stretches: &mut Stretches) -> Result<()> {
        let probed = Kernel { latency_probe: true, ..self.kernel };
        let kernel = host::read(&self.builder.kernel(probed)?)?;
        let symbols = Symbols::new(&kernel)?;
        stretches.read(output, &self.workspace.pawl, |address| symbols.frames(address));
        Ok(())
    }
}

/// Whether the lower threads printed this line, or the system on their account.
pub fn is_noise(line: &str) -> bool {
    const SIGNS: [&str; 4] = ["noise", "victim: ", "of the log were lost", "supervisor exited"];
    !line.contains("panicked") && SIGNS.iter().any(|sign| line.contains(sign))
}

fn has_one_cpu(smp: &str) -> bool {
    Machine { smp: smp.into(), ..Machine::default() }.has_one_cpu()
}

fn summary(scenes: &[Scene], bound: u64) -> Result<String> {
    let worst = |figure: fn(&Scene) -> u64| {
        let scene =
            scenes.iter().max_by_key(|scene| figure(scene)).context("no scene was played")?;
        anyhow::Ok(format!("{} (seed {})", grouped(figure(scene)), scene.seed))
    };
    Ok(format!(
        "the worst of {} releases in {} seeds: {} late, {} lost in a job; {}",
        grouped(scenes.iter().map(|scene| scene.releases).sum()),
        scenes.len(),
        worst(|scene| scene.late.max(scene.timeout))?,
        worst(|scene| scene.stolen)?,
        describe_bound(bound),
    ))
}

fn describe_bound(bound: u64) -> String {
    format!("the bound on each is {}", grouped(bound))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_figure_above_the_bound_is_a_breach() {
        let scenes = Scene::all_in(
            "scene: 7 late=1600 timeout=1600 stolen=1600 releases=1000 steps=3\nnoise\n\
             scene: 8 late=1601 timeout=0 stolen=0 releases=2 steps=3\n\
             scene: 9 late=0 timeout=0 stolen=1602 releases=2 steps=3\n\
             scene: 10 late=0 timeout=1603 stolen=0 releases=2 steps=3\nscene: 11 late=5",
        );
        let breaches = Vec::from_iter(scenes.iter().map(|scene| scene.is_breach(LATENCY_TARGET)));
        assert_eq!(breaches, [false, true, true, true]);
        assert_eq!(
            summary(&scenes, LATENCY_TARGET).unwrap(),
            "the worst of 1,006 releases in 4 seeds: 1,603 (seed 10) late, 1,602 (seed 9) lost in a \
             job; the bound on each is 1,600"
        );
    }

    #[test]
    fn one_cpu_is_recognised_in_any_spelling() {
        let values = ["1", "cpus=1", "1,sockets=1", "4", "11", "sockets=2,cores=1"];
        assert_eq!(values.map(has_one_cpu), [true, true, true, false, false, false]);
    }
}
