//! Boots seeded task sets under icount, and holds what their jobs take against what `analyze` has promised.
//!
//! `PAWL_TASK_SETS` says how many, and `PAWL_TASK_SEED` which is the first.

use std::env;
use std::fmt::Write;

use fastrand::Rng;
use serde_json::Value;

use crate::common::{Ran, checkout, run, write};
use crate::xtask;

const US: u64 = 1_000;
const MS: u64 = 1_000_000;
/// For how long the jobs run.
const OBSERVED: u64 = 100 * MS;
/// The ticks of the 8254 timer in a second.
const TIMER_HZ: u64 = 1_193_182;

/// A system of the program `tasks`.
pub struct Set {
    text: String,
    cpus: u64,
    /// What a process leaves of its budget or cost, for the steps around its loop of work.
    margin: u64,
    /// When the first jobs are released, which is after all processes have started.
    start: u64,
    /// Those of its tasks, in the order in which they were added.
    periods: Vec<u64>,
}

impl Set {
    fn new(cpus: u64) -> Self {
        // Under icount the CPUs take turns, so each is slower than one alone, and to start them takes long.
        let (instruction_time, margin, start) =
            if cpus == 1 { (1, 3 * US, 60 * MS) } else { (8, 60 * US, 500 * MS) };
        let text = format!(
            "stock = ['supervisor', 'console']\ninstruction_time = '{instruction_time}ns'\n"
        );
        Self { text, cpus, margin, start, periods: Vec::new() }
    }

    /// `calls` has a server's number and a count.
    fn add(&mut self, name: &str, priority: u8, keys: &str, arguments: &str, calls: &[(u64, u64)]) {
        let programs = checkout().join("tests/programs");
        let each = |pattern: fn(u64, u64) -> String| {
            String::from_iter(calls.iter().map(|&(server, count)| pattern(server, count)))
        };
        let _ = write!(
            self.text,
            "[process.{name}]\ncrate = {programs:?}\nbin = 'tasks'\npriority = {priority}\nargs = '{arguments}{}'\n{keys}\n",
            each(|server, count| format!(" server-{server}={count}")),
        );
        if !calls.is_empty() {
            self.text +=
                &format!("calls = [{}]\n", each(|server, _| format!("'server-{server}',")));
            self.text +=
                &each(|server, count| format!("calls_per_job.server-{server} = {count}\n"));
        }
    }

    fn add_task(
        &mut self,
        name: &str,
        priority: u8,
        (period, budget): (u64, u64),
        keys: &str,
        arguments: &str,
        calls: &[(u64, u64)],
    ) {
        self.periods.push(period);
        let keys = format!("period = '{period}ns'\nbudget = '{budget}ns'\n{keys}");
        self.add(
            name,
            priority,
            &keys,
            &format!("start={} work={} {arguments}", self.start, budget - self.margin),
            calls,
        );
    }

    /// Pinned tasks that share nothing, and are released together.
    fn independent(random: &mut Rng) -> Self {
        let mut set = Self::new(1);
        let count = random.u64(2..=8);
        for (index, timing) in (0..).zip(timings(random, count, 0.85, 100 * US)) {
            set.add_task(
                &format!("task-{index}"),
                240 - index,
                timing,
                "paced = true\ncpus = 0",
                "",
                &[],
            );
        }
        set
    }

    /// Tasks that share a chain of servers with a noisy lower process, beside interrupts.
    pub fn entangled(random: &mut Rng, cpus: u64, has_timer: bool) -> Self {
        let mut set = Self::new(cpus);
        let place = |random: &mut Rng| {
            if random.bool() { String::new() } else { format!("cpus = {}\n", random.u64(..cpus)) }
        };
        let (servers, scale) = (random.u64(1..=3), if cpus == 1 { 1 } else { 2 });
        for server in 0..servers {
            let (cost, next) = (set.margin + random.u64(10 * US..80 * US), server + 1);
            let keys = format!(
                "serves = ['server-{server}']\ncosts.server-{server} = '{cost}ns'\n{}",
                place(random)
            );
            let calls = Vec::from_iter((next < servers && random.bool()).then_some((next, 1)));
            set.add(
                &format!("server-{server}"),
                5,
                &keys,
                &format!("work={}", cost - set.margin),
                &calls,
            );
        }
        let all = Vec::from_iter((0..servers).map(|server| (server, 1)));
        set.add("noise", 5, "memory = '16MiB'", &format!("start={}", set.start - 2 * MS), &all);

        // Some sets run below the console, which prints the noise.
        let (count, top) = (random.u64(2..=4 + cpus), *random.choice(&[170, 240]).unwrap());
        let load = 0.3 + 0.2 * cpus as f64;
        for (index, (period, budget)) in
            (0..).zip(timings(random, count, load, 100 * US + 2 * set.margin))
        {
            let calls =
                Vec::from_iter(random.bool().then(|| (random.u64(..servers), random.u64(1..=2))));
            let keys = format!("paced = {}\n{}", random.u8(..4) != 0, place(random));
            let offset = format!("offset={}", if random.bool() { 0 } else { random.u64(..period) });
            // Now and then two have the same priority.
            let priority = top - 2 * index + if random.u8(..6) == 0 { 2 } else { 0 };
            set.add_task(
                &format!("task-{index}"),
                priority,
                (period * scale, budget * scale),
                &keys,
                &offset,
                &calls,
            );
        }
        if random.u8(..3) == 0 {
            set.add_straddler(
                top + 3,
                (random.u64(2 * MS..5 * MS), 2 * set.margin + random.u64(50 * US..200 * US)),
                &place(random),
            );
        }
        if has_timer {
            let (divisor, cost) =
                (random.u64(300..2400) * scale * scale, set.margin + random.u64(2 * US..20 * US));
            let keys = format!(
                "ports.timer = '0x40-0x43'\ninterrupts.timer = {{ isa = 0 }}\ncosts.timer = '{cost}ns'\ninterrupt_rates.timer = {}\n{}",
                TIMER_HZ.div_ceil(divisor),
                place(random)
            );
            set.add(
                "driver",
                top + 4 - random.u8(..8),
                &keys,
                &format!("divisor={divisor} work={}", cost - set.margin),
                &[],
            );
        }
        set
    }

    fn add_straddler(&mut self, priority: u8, timing: (u64, u64), keys: &str) {
        self.add_task(
            "straddler",
            priority,
            timing,
            keys,
            &format!("margin={}", 2 * self.margin),
            &[],
        );
    }

    /// Whether an independent task's job of this length ends so shortly before a higher release that the time which
    /// is allowed for the kernel and the console carries it past that. Its bound must then include that job too.
    fn just_escapes_a_release(&self, task: usize, response: u64) -> bool {
        let higher = &self.periods[..task];
        let jobs = 1 + higher.iter().map(|&period| response.div_ceil(period)).sum::<u64>();
        let allowance = jobs * (self.margin + 4 * US) + response / 100;
        higher.iter().any(|&period| response.next_multiple_of(period) < response + allowance)
    }

    fn analyze(&self, options: &[&str]) -> Ran {
        let (mut xtask, folder) =
            xtask(&["analyze", "--system=set.toml", &format!("--smp={}", self.cpus)]);
        write(folder.path().join("set.toml"), &self.text);
        run(xtask.args(options))
    }

    /// Asserts that no job has outlasted its bound. Returns each bound with the longest response that was seen.
    #[track_caller]
    pub fn observe(&self, options: &[&str]) -> Vec<(u64, u64)> {
        let seconds = format!("--observe={}", (self.start + OBSERVED) as f64 / 1e9);
        let ran = self.analyze(&[&["--json", &seconds], options].concat());
        let context = format!("{}\n{}\n{}", self.text, ran.stdout, ran.stderr);
        let report: Value =
            serde_json::from_str(&ran.stdout).unwrap_or_else(|_| panic!("{context}"));
        assert!(!ran.stderr.contains("ERROR"), "{context}");
        let tasks = report["tasks"]
            .as_object()
            .unwrap()
            .iter()
            .filter(|(name, _)| name.starts_with("task-"));
        let all_meet = tasks.clone().all(|(_, task)| task["met"] == true);
        let judge = |(name, task): (&String, &Value)| {
            let (bound, seen) = (task["response_ns"].as_u64()?, &task["observed"]);
            let response = seen["response_ns"].as_u64().unwrap();
            assert!(seen["jobs"].as_u64() >= Some(1) && response <= bound, "{name} of {context}");
            assert!(!all_meet || seen["missed"] == 0, "{name} of {context}");
            Some((bound, response))
        };
        tasks.filter_map(judge).collect()
    }
}

/// Periods from 1 to 10 ms, which rise, each with a budget. Together they need about `load` of a CPU.
fn timings(random: &mut Rng, count: u64, load: f64, least: u64) -> Vec<(u64, u64)> {
    let draw = |_| {
        let period = random.u64(1_000..=10_000) * US;
        (
            period,
            ((period as f64 * random.f64() * 2.0 * load / count as f64) as u64)
                .clamp(least, period * 3 / 4),
        )
    };
    let mut timings = Vec::from_iter((0..count).map(draw));
    timings.sort();
    timings
}

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| text.parse().unwrap())
}

#[test]
fn no_job_outlasts_its_bound() {
    let (first, mut bounded) = (setting("PAWL_TASK_SEED", 0), 0);
    for seed in first..first + setting("PAWL_TASK_SETS", 5) {
        let (random, kind) = (&mut Rng::with_seed(seed), seed % 5);
        let set = match kind {
            0 => Set::independent(random),
            _ => Set::entangled(random, [1, 1, 2, 4][kind as usize - 1], true),
        };
        let pairs = set.observe(&[]);
        let ratios = Vec::from_iter(pairs.iter().map(|&(bound, seen)| bound as f64 / seen as f64));
        println!("seed {seed} kind {kind} cpus {}: bound / observed {ratios:.3?}", set.cpus);
        // Below a task that skips releases there is less to wait for than any bound may assume.
        let overruns = |task: usize| pairs[task].1 > set.periods[task];
        let is_tight = |task| {
            ratios[task] <= 1.1
                || set.just_escapes_a_release(task, pairs[task].1)
                || (0..task).any(overruns)
        };
        assert!(kind != 0 || (0..pairs.len()).all(is_tight), "{}", set.text);
        bounded += pairs.len();
    }
    assert_ne!(bounded, 0);
}

#[test]
fn two_budgets_in_a_row_are_counted() {
    let mut set = Set::new(1);
    set.add_straddler(230, (4 * MS, MS), "");
    // It is released as the straddler begins.
    let offset = format!("offset={}", 3 * MS);
    set.add_task("task-0", 220, (8 * MS, MS), "", &offset, &[]);
    let [(bound, seen)] = set.observe(&[])[..] else { panic!("one task has a bound") };
    assert!(seen > 2950 * US && bound < 3300 * US, "{seen} of {bound}");
}

#[test]
fn a_shared_server_delays_a_task_beside_idle_cpus() {
    let mut set = Set::new(2);
    let keys = format!("serves = ['server-0']\ncosts.server-0 = '{}ns'", 2 * MS + set.margin);
    set.add("server-0", 5, &keys, &format!("work={}", 2 * MS), &[]);
    for (name, priority) in [("task-0", 220), ("task-1", 210)] {
        set.add_task(name, priority, (20 * MS, 200 * US), "paced = true", "", &[(0, 1)]);
    }
    assert!(set.observe(&[]).iter().any(|&(_, seen)| seen > 3500 * US));
}

#[test]
fn a_first_job_has_a_whole_budget_after_any_start_up() {
    // The refills fall anywhere in the period, so at least one of these start-ups shares a budget with the first job.
    for offset in [0, 5] {
        let mut set = Set::new(1);
        let arguments = format!("offset={} prepare={}", offset * MS, 1500 * US);
        set.add_task("task-0", 220, (10 * MS, 2 * MS), "paced = true", &arguments, &[]);
        assert_eq!(set.observe(&[]).len(), 1);
    }
}

#[test]
fn a_run_in_which_a_task_has_crashed_fails() {
    let mut set = Set::new(1);
    set.add_task("task-0", 220, (10 * MS, MS), "", "panics-after=2", &[]);
    set.analyze(&["--observe=0.1"]).expect(1, &["it has done its jobs", "`task-0` has crashed"]);
}

#[test]
fn a_run_fails_if_a_task_that_starts_at_boot_has_no_job() {
    for (autostart, status, verdict) in
        [(true, 1, "`task-0` has finished no job"), (false, 0, "Every deadline is met")]
    {
        let (mut set, keys) = (Set::new(1), format!("autostart = {autostart}"));
        set.add_task("task-0", 220, (10 * MS, MS), &keys, &format!("offset={}", 900 * MS), &[]);
        set.analyze(&["--observe=0.1"]).expect(status, &[verdict]);
    }
}

#[test]
fn the_consoles_stated_costs_cover_its_longest_work() {
    let mut set = Set::new(1);
    let keys =
        |count| format!("paced = true\ncalls = ['console']\ncalls_per_job.console = {count}");
    set.add_task("task-0", 220, (5 * MS, 20 * US), &keys(1), "writes=1", &[]);
    set.add_task("task-1", 170, (20 * MS, 500 * US), &keys(8), "lines=8", &[]);
    set.add_task("task-2", 160, (20 * MS, 4 * MS), "paced = true", "", &[]);
    assert_eq!(set.observe(&[]).len(), 3);
}

#[test]
fn an_overload_is_announced_explained_and_logged() {
    let mut set = Set::new(1);
    (0..3).for_each(|index| {
        set.add_task(
            &format!("task-{index}"),
            230 - index,
            (10 * MS, 7 * MS),
            "paced = true\ncpus = 0",
            "",
            &[],
        )
    });
    set.analyze(&[]).expect(
        1,
        &[
            "`task-1` has no bound",
            "It would fit with at most `budget = ",
            "2 of 3 deadlines may be missed",
        ],
    );
    set.analyze(&["--observe=0.2"]).expect(1, &["EXECUTION"]);

    let (mut xtask, folder) = xtask(&[
        "run",
        "--system=set.toml",
        "--smp=1",
        "--icount",
        "--memory=64M",
        "--cmdline=observe=1300",
    ]);
    write(folder.path().join("set.toml"), set.text + "memory = '1GiB'");
    let ran = run(&mut xtask)
        .expect(0, &["cpu 0 is overcommitted", "need 210% of it", "the machine has 64 MiB"]);
    assert_eq!(ran.stdout.matches("thread task-1/main has missed").count(), 2, "{}", ran.stdout);
    assert!(!ran.stdout.contains("thread task-0/main has missed"), "{}", ran.stdout);
}
