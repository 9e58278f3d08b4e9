use std::fmt::Write;
use std::time::Instant;

use fastrand::Rng;

use super::cure::Order;
use super::*;
use crate::arch::Arch;
use crate::host;
use crate::system::System;

const US: u64 = 1_000;
const MS: u64 = 1_000_000;

/// Every process's crate is filled in.
fn load(text: &str) -> anyhow::Result<System> {
    let folder = tempfile::tempdir()?;
    let with_crate = |line: &str| {
        if line.starts_with("[process.") {
            format!("{line}\ncrate = '.'\n")
        } else {
            format!("{line}\n")
        }
    };
    host::write(
        &folder.path().join("system.toml"),
        String::from_iter(text.lines().map(str::trim).map(with_crate)),
    )?;
    host::write(&folder.path().join("Cargo.toml"), "")?;
    let stock = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../userland/system.toml");
    System::load(&folder.path().join("system.toml"), &stock)
}

fn ideal(text: &str, cpus: usize) -> Model {
    Model::new(&load(text).unwrap(), cpus, None)
}

fn real(text: &str, cpus: usize) -> Model {
    let system = load(text).unwrap();
    Model::new(
        &system,
        cpus,
        Some(Costs::new(Arch::X86_64, cpus, system.instruction_time).unwrap()),
    )
}

fn responses(model: &Model) -> Vec<Option<u64>> {
    model.analyze().iter().map(Outcome::response).collect()
}

#[track_caller]
fn assert_says(model: &Model, phrases: &[&str]) {
    let report = text(model, &model.analyze(), None);
    phrases
        .iter()
        .for_each(|phrase| assert!(report.contains(phrase), "no `{phrase}` in:\n{report}"));
}

#[derive(Clone, Copy, Debug)]
struct Task {
    priority: u8,
    period: u64,
    cost: u64,
    deadline: u64,
    /// A bit for each of its CPUs.
    cpus: u64,
}

/// The unit of a [`Task`]'s times.
const TICK: u64 = 10 * US;

fn declare(tasks: &[Task]) -> String {
    let mut text = String::new();
    for (index, task) in tasks.iter().enumerate() {
        let [period, budget, deadline] =
            [task.period, task.cost, task.deadline].map(|ticks| ticks * TICK);
        let (priority, cpus) = (task.priority, pawl_abi::CpuSet::from_bits(task.cpus));
        let times =
            format!("period = '{period}ns'\nbudget = '{budget}ns'\ndeadline = '{deadline}ns'");
        let _ =
            writeln!(text, "[process.t{index}]\npriority = {priority}\ncpus = '{cpus}'\n{times}");
    }
    text
}

/// The highest come first. All periods divide 120 ticks.
fn draw(random: &mut Rng, cpus: u64) -> Vec<Task> {
    let (count, mut priority) = (random.u64(2..=4 + cpus), 200);
    let task = |_| {
        let period = *random.choice(&[4, 5, 6, 8, 10, 12, 15, 20, 24, 30, 40, 60, 120]).unwrap();
        let cost = random.u64(1..=(period * (cpus + 1) / count).clamp(1, period));
        priority -= 1;
        Task {
            priority,
            period,
            cost,
            deadline: random.u64(cost..=period),
            cpus: random.u64(1..1 << cpus),
        }
    };
    (0..count).map(task).collect()
}

/// Each task's longest response, tick by tick. A task takes the free CPU that `random` picks, and a late job
/// delays the next.
fn simulate(tasks: &[Task], offsets: &[u64], random: &mut Rng) -> Vec<u64> {
    let (mut done, mut longest) = (vec![0; tasks.len()], vec![0; tasks.len()]);
    for now in 0..600 {
        let mut free = u64::MAX;
        for (index, task) in tasks.iter().enumerate() {
            let release = offsets[index] + done[index] / task.cost * task.period;
            let usable = Vec::from_iter((0..4).filter(|cpu| (task.cpus & free) >> cpu & 1 != 0));
            if let Some(cpu) = random.choice(usable).filter(|_| release <= now) {
                (free, done[index]) = (free & !(1 << cpu), done[index] + 1);
                longest[index] = longest[index].max(now + 1 - release);
            }
        }
    }
    longest
}

#[test]
fn one_cpu_equals_a_simulation() {
    let random = &mut Rng::with_seed(1);
    for _ in 0..300 {
        let tasks = draw(random, 1);
        let (seen, mut work) = (simulate(&tasks, &vec![0; tasks.len()], random), 0);
        let expected = tasks.iter().zip(seen).map(|(task, seen)| {
            work += 120 / task.period * task.cost;
            (work <= 120).then_some(seen * TICK)
        });
        assert_eq!(responses(&ideal(&declare(&tasks), 1)), Vec::from_iter(expected), "{tasks:?}");
    }
}

#[test]
fn no_simulation_on_several_cpus_exceeds_a_bound() {
    let (random, mut bounded) = (&mut Rng::with_seed(2), 0);
    for _ in 0..200 {
        let cpus = random.u64(2..=4);
        let tasks = draw(random, cpus);
        let bounds = responses(&ideal(&declare(&tasks), cpus as usize));
        bounded += bounds.iter().flatten().count();
        for _ in 0..3 {
            let offsets = Vec::from_iter(tasks.iter().map(|task| random.u64(..task.period)));
            let seen = simulate(&tasks, &offsets, random);
            let is_safe =
                |(bound, seen): (&Option<u64>, u64)| bound.is_none_or(|bound| seen * TICK <= bound);
            assert!(bounds.iter().zip(seen).all(is_safe), "{tasks:?} {offsets:?} {bounds:?}");
        }
    }
    assert!(bounded > 500, "{bounded}");
}

#[test]
fn a_bound_on_several_cpus_is_the_least_that_the_recurrence_has() {
    let (random, mut bounded) = (&mut Rng::with_seed(7), 0);
    for _ in 0..500 {
        let width = random.u64(2..=4);
        let load = |_| {
            let period = random.u64(20..3000);
            bound::Load {
                cause: bound::Cause::Kernel,
                priority: 1,
                cost: random.u64(1..period * 2 / 3),
                period,
                jitter: random.u64(..period),
                extra: 0,
                is_sequential: random.u8(..5) != 0,
                is_in_server: false,
            }
        };
        let loads = Vec::from_iter((0..2 * width).map(load));
        let own = [(bound::Cause::OwnJob, random.u64(1..100)); 4];
        let problem = Problem { own, period: 3000, loads, width, has_backlog: true };
        let next = |&window: &u64| {
            let delay = problem.interference(window).map(|it| it.1).sum::<u64>() / width;
            Some(problem.own_time() + delay).filter(|&next| next > window && window <= 3000)
        };
        let least = std::iter::successors(Some(problem.own_time()), next).last();
        let found = problem.solve(u64::MAX, &mut Fuel(FUEL)).map(|it| it.response);
        assert_eq!(found, least.filter(|&it| it <= 3000), "{:?}", problem.loads);
        bounded += u32::from(found.is_some());
    }
    assert!(bounded > 200, "{bounded}");
}

#[test]
fn tasks_of_one_priority_delay_each_other() {
    let task = |cost| Task { priority: 9, period: 100, cost, deadline: 100, cpus: 1 };
    assert_eq!(responses(&ideal(&declare(&[task(10), task(30)]), 1)), [Some(40 * TICK); 2]);
}

#[test]
fn an_order_is_found_if_there_is_one() {
    let (random, mut cured) = (&mut Rng::with_seed(3), 0);
    for _ in 0..100 {
        let mut tasks = draw(random, 1);
        let order = ideal(&declare(&tasks), 1).find_order();
        // On one CPU, shorter deadlines first is the best order.
        let mut best = tasks.clone();
        best.sort_by_key(|task| task.deadline);
        best.iter_mut().zip(0..).for_each(|(task, rank)| task.priority = 99 - rank);
        let meets_all =
            |tasks: &[Task]| ideal(&declare(tasks), 1).analyze().iter().all(Outcome::is_met);
        assert_eq!(order != Order::None, meets_all(&best), "{tasks:?}");
        if let Order::Found(order) = order {
            cured += u32::from(!meets_all(&tasks));
            order.into_iter().for_each(|(task, priority)| tasks[task].priority = priority);
            assert!(meets_all(&tasks), "{tasks:?}");
        }
    }
    assert!(cured >= 5, "{cured}");
}

const PAIR: &str = "[process.high]\npriority = 220\nperiod = '10ms'\nbudget = '4ms'
                    [process.low]\npriority = 210\nperiod = '20ms'\nbudget = '5ms'\ndeadline = '8ms'";

#[test]
fn a_miss_is_explained_and_cured() {
    let cures = [
        "`budget = \"4ms\"` in [process.low]",
        "`budget = \"3ms\"` in [process.high]",
        "[process.low] priority = 220",
    ];
    assert_says(
        &ideal(PAIR, 1),
        &[&["`low` can miss its deadline by 1ms", "4ms  high"], &cures[..]].concat(),
    );
    assert_says(&ideal(PAIR, 2), &["Every deadline is met on 2 CPUs"]);
}

/// Asserts that each budget that is suggested for a task makes it meet its deadline, and counts them.
fn follow_budgets(model: &Model) -> usize {
    let (outcomes, mut cured) = (model.analyze(), 0);
    for (rank, missed) in outcomes.iter().enumerate().filter(|(_, it)| !it.is_met()) {
        for (position, budget) in model.find_budgets(missed, &outcomes) {
            let mut changed = model.clone();
            changed.processes[position].budget = budget;
            let report = || text(model, &outcomes, None);
            assert!(changed.analyze()[rank].is_met(), "{budget} for {position}:\n{}", report());
            cured += 1;
        }
    }
    cured
}

#[test]
fn each_suggested_budget_fits_on_several_cpus() {
    let (random, mut cured) = (&mut Rng::with_seed(6), 0);
    for _ in 0..100 {
        let cpus = random.u64(2..=4);
        let stretch = |task: Task| {
            let [period, cost, deadline] = [task.period, task.cost, task.deadline].map(|it| it * 9);
            Task { period, cost, deadline, cpus: (1 << cpus) - 1, ..task }
        };
        let tasks = Vec::from_iter(draw(random, cpus).into_iter().map(stretch));
        cured += follow_budgets(&ideal(&declare(&tasks), cpus as usize));
    }
    assert!(cured > 50, "{cured}");
}

#[test]
fn a_suggested_budget_fits_if_its_process_has_equals() {
    let task =
        |(priority, period, cost, deadline)| Task { priority, period, cost, deadline, cpus: 3 };
    let tasks =
        [(9, 1384, 379, 1384), (9, 1138, 202, 814), (9, 1405, 181, 1405), (8, 1901, 580, 1087)];
    assert_eq!(follow_budgets(&ideal(&declare(&tasks.map(task)), 2)), 2);
}

#[test]
fn an_order_can_put_the_tasks_above_a_driver() {
    let system = CHAIN.replace("'500us'", "'5ms'").replace("'1ms'", "'1ms'\ndeadline = '12ms'");
    assert_says(&real(&system, 1), &["[process.task] priority = 231"]);
    assert!(real(&system.replace("220", "231"), 1).analyze()[0].is_met());
}

#[test]
fn a_budget_can_be_spent_twice_in_a_row_unless_it_is_paced() {
    let within = |text: &str, least: u64| {
        (least..least + 400 * US).contains(&responses(&real(text, 1))[1].unwrap())
    };
    assert!(within(PAIR, 13 * MS) && within(&PAIR.replace("'4ms'", "'4ms'\npaced = true"), 9 * MS));
    assert_says(&real(&PAIR.replace("'8ms'", "'10ms'"), 1), &["say so with `paced = true`"]);
}

const CHAIN: &str = "
    [process.task]\npriority = 220\nperiod = '100ms'\nbudget = '1ms'\ncalls = ['outer']\ncalls_per_job.outer = 2
    [process.front]\npriority = 5\nserves = ['outer']\ncosts.outer = '2ms'\ncalls = ['inner']\ncalls_per_job.inner = 1
    [process.back]\npriority = 5\nserves = ['inner', 'slow']\ncosts.inner = '3ms'\ncosts.slow = '7ms'
    [process.device]\npriority = 230\ninterrupts.line = { isa = 5 }\ninterrupt_rates.line = 10\ncosts.line = '500us'
";

#[test]
fn servers_and_their_lower_clients_count_through_chains() {
    let milliseconds = |more: &str| responses(&real(&format!("{CHAIN}{more}"), 1))[0].unwrap() / MS;
    // Its budget, two calls through both servers, and two interrupts.
    assert_eq!(milliseconds(""), 1 + 2 * 5 + 1);
    assert_eq!(milliseconds("[process.idler]\npriority = 4\ncalls = ['slow']"), 12 + 2 * 7);
    assert_eq!(
        milliseconds("[process.idler]\npriority = 4\ncalls = ['outer', 'slow']"),
        12 + 2 * (7 + 5 + 7)
    );
}

#[test]
fn an_idle_cpu_does_not_shorten_the_wait_for_a_server() {
    let client =
        "period = '20ms'\nbudget = '100us'\npaced = true\ncalls = ['s']\ncalls_per_job.s = 1";
    let server = "[process.server]\npriority = 5\nserves = ['s']\ncosts.s = '2ms'";
    let low = format!("[process.low]\npriority = 210\n{client}\n{server}");
    let called = format!("{low}\n[process.high]\npriority = 220\n{client}");
    let interrupted = format!(
        "{low}\ninterrupts.line = {{ isa = 5 }}\ninterrupt_rates.line = 10\ncosts.line = '2ms'"
    );
    for system in [called, interrupted] {
        let response = responses(&real(&system, 4)).pop().flatten().unwrap();
        assert!((4 * MS..7 * MS).contains(&response), "{response} for {system}");
    }
}

#[test]
fn a_drivers_calls_count_on_the_cpu_of_their_server() {
    let system = "
        [process.task]\npriority = 210\ncpus = 0\nperiod = '10ms'\nbudget = '1ms'
        [process.server]\npriority = 230\ncpus = 0\nserves = ['s']\ncosts.s = '1ms'
        [process.driver]\npriority = 5\ncpus = 1\ncalls = ['s']\ncalls_per_job.s = 1
        interrupts.line = { isa = 5 }";
    let with = |keys: &str| real(&format!("{system}\n{keys}"), 2);
    assert_says(&with("costs.line = '10us'"), &["interrupt_rates.line = "]);
    for cost in ["10us", "0us"] {
        let model = with(&format!("costs.line = '{cost}'\ninterrupt_rates.line = 10"));
        assert!(responses(&model)[0] > Some(2 * MS), "{cost}");
    }
}

/// A task that calls `net`, and what is said of the network's processes.
fn networked(priority: u8, keys: &str) -> Model {
    let stock = "stock = ['supervisor', 'console', 'pci', 'virtio-net', 'net']";
    let task = "period = '10ms'\nbudget = '1ms'\ncalls = ['net']\ncalls_per_job.net = 1";
    real(&format!("{stock}\n{keys}\n[process.task]\npriority = {priority}\n{task}"), 1)
}

#[test]
fn a_cost_does_not_limit_what_the_network_asks() {
    let costs = "process.net.costs.net = '50us'\nprocess.virtio-net.costs.card = '1us'";
    assert_says(&networked(50, costs), &["priorities above its 90", "`virtio-net` has no budget"]);
    assert!(networked(95, costs).analyze()[0].is_met());
}

#[test]
fn no_budget_is_suggested_for_a_server_that_a_task_waits_for() {
    let costless = CHAIN.replace("costs.inner = '3ms'\ncosts.slow = '7ms'", "");
    let chained = real(&costless.replace("priority = 5", "priority = 225"), 1);
    let networked = networked(91, "process.virtio-net.priority = 5\nprocess.net.priority = 91");
    for (model, remedy) in [(chained, "costs.inner = "), (networked, "priorities above its 91")] {
        let report = text(&model, &model.analyze(), None);
        assert!(report.contains(remedy) && !report.contains("budget = "), "{report}");
    }
}

#[test]
fn a_bound_that_printing_would_break_says_so() {
    let is_noted = |system: &str| {
        let model = real(&format!("stock = ['supervisor', 'console']\n{system}"), 1);
        text(&model, &model.analyze(), None).contains("prints nothing: `high`, `low`.")
    };
    let below = PAIR.replace("210", "180");
    assert!(is_noted(&below));
    assert!(
        !is_noted(PAIR) && !is_noted(&below.replace("budget", "calls_per_job.console = 0\nbudget"))
    );
}

#[test]
fn a_client_without_limit_can_use_up_the_budget_of_a_task_that_serves() {
    let task = "[process.task]\npriority = 220\nperiod = '4ms'\nbudget = '1ms'\nserves = ['s']";
    let client = "[process.client]\npriority = 5\ncalls = ['s']";
    let chain = "[process.front]\npriority = 5\nserves = ['f']\ncosts.f = '1us'\ncalls = ['s']
                 calls_per_job.s = 1\n[process.client]\npriority = 5\ncalls = ['f']";
    for callers in [client, chain] {
        let model = real(&format!("{task}\n{callers}"), 2);
        assert_says(&model, &["`client` can call `task` without limit", "paced = true"]);
    }
    for rest in [format!("paced = true\n{client}"), format!("{client}\ncalls_per_job.s = 0")] {
        assert!(real(&format!("{task}\n{rest}"), 2).analyze()[0].is_met(), "{rest}");
    }
}

#[test]
fn an_ideal_task_is_a_textbook_task_even_if_it_serves() {
    let serving = PAIR.replace("'4ms'", "'4ms'\nserves = ['s']");
    assert_eq!(responses(&ideal(&serving, 1)), responses(&ideal(PAIR, 1)));
}

#[test]
fn a_written_ceiling_moves_with_a_suggested_priority() {
    let system = PAIR.replace("priority = 210", "priority = 210\nceiling = 212\npaced = true");
    assert_says(&real(&system, 1), &["[process.low] priority = 220, ceiling = 220"]);
}

#[test]
fn skipped_releases_leave_no_backlog() {
    let system = |paced| {
        format!(
            "[process.a]\npriority = 220\nperiod = '70ms'\nbudget = '26ms'\npaced = true
            [process.b]\npriority = 210\nperiod = '100ms'\nbudget = '62ms'\npaced = {paced}"
        )
    };
    // The first job takes 114 ms, and the fifth in a row 118 ms.
    let models = [real(&system(true), 1), real(&system(false), 1), ideal(&system(true), 1)];
    assert_eq!(models.map(|model| responses(&model)[1].unwrap() / MS), [114, 118, 118]);
}

#[test]
fn the_manuals_example_is_what_is_printed() {
    let system = include_str!("../../../tests/systems/robot.toml");
    let model = real(&system.replace("crate = \"../programs\"", ""), 1);
    let (_, example) = include_str!("../../../docs/analysis.md").split_once("```text\n").unwrap();
    assert_says(&model, &[example.split_once("```").unwrap().0]);
}

#[test]
fn nothing_is_guessed() {
    for (line, remedy) in [
        ("budget = '1ms'", "[process.task]:\n    budget = "),
        ("calls_per_job.outer = 2", "[process.task]:\n    calls_per_job.outer = "),
        ("calls_per_job.inner = 1", "[process.front]:\n    calls_per_job.inner = "),
        ("costs.inner = '3ms'", "[process.back]:\n    costs.inner = "),
        ("interrupt_rates.line = 10", "[process.device]:\n    interrupt_rates.line = "),
        (
            "costs.line = '500us'",
            "if it runs only for its calls and interrupts:\n    costs.line = ",
        ),
    ] {
        let model = real(&CHAIN.replace(line, ""), 1);
        assert_eq!(responses(&model), [None], "without {line}");
        assert_says(&model, &[remedy]);
    }
    let circular =
        CHAIN.replace("costs.slow = '7ms'", "calls = ['outer']\ncalls_per_job.outer = 1");
    assert_says(&real(&circular, 1), &["back to it"]);
    assert_says(
        &real(
            &format!(
                "stock = ['shell', 'supervisor', 'console', 'clock', 'pci']\n{}",
                PAIR.replace("210", "90")
            ),
            1,
        ),
        &["`shell` has no budget"],
    );
}

#[test]
fn the_clocks_interrupt_counts_where_it_is_granted() {
    let task = "[process.task]\npriority = 220\nperiod = '1ms'\nbudget = '100us'";
    let on = |arch, text: &str| {
        Model::new(&load(text).unwrap(), 1, Some(Costs::new(arch, 1, None).unwrap()))
    };
    let own = format!("{task}\n[process.alarm]\npriority = 10\ndevices = ['rtc']");
    assert!(on(Arch::X86_64, &own).analyze()[0].is_met());
    assert_says(&on(Arch::Riscv64, &own), &["interrupt_rates.rtc = NUMBER"]);
    let stated = on(Arch::Riscv64, &format!("{own}\ninterrupt_rates.rtc = 1"));
    let stock = on(Arch::Riscv64, &format!("stock = ['clock']\n{task}"));
    assert!(responses(&stated)[0].unwrap() > responses(&stock)[0].unwrap());
}

#[test]
fn timing_keys_are_checked() {
    for (keys, cause) in [
        ("deadline = '1ms'", "give the process a `period`"),
        ("period = '1ms'\ndeadline = '2ms'", "deadline is out of range"),
        ("paced = true", "only a process with a `period`"),
        ("serves = ['motor']\ncosts.moter = '1ms'", "did you mean `motor`?"),
        ("calls_per_job.motor = 1", "not among its `calls`"),
        ("interrupt_rates.line = 1", "not among its `interrupts`"),
    ] {
        let error = format!("{:#}", load(&format!("[process.a]\n{keys}")).err().expect(keys));
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn extreme_systems_end_soon() {
    let random = &mut Rng::with_seed(4);
    for round in 0..12 {
        let mut system = String::new();
        for index in 0..128 {
            let bits = random.u32(8..[20, 40, 62][round % 3]);
            let period = 10 * US + random.u64(..1 << bits);
            let budget = (period / [127, 128, 129, 200][round % 4]).max(10 * US);
            let _ = writeln!(
                system,
                "[process.t{index}]\npriority = {}\nperiod = '{period}ns'\nbudget = '{budget}ns'",
                random.u8(1..)
            );
        }
        let model = [ideal, real][round % 2](&system, [1, 1, 1, 1, 4, 64][round / 2]);
        let (began, outcomes) = (Instant::now(), model.analyze());
        let report = text(&model, &outcomes, None) + &timeline(&model, &outcomes);
        println!("round {round}: {:?}", began.elapsed());
        assert!(report.len() < 2 << 20 && !report.contains("NaN"));
        assert!(outcomes.iter().all(|it| {
            it.response().is_none_or(|response| response >= model.processes[it.task].budget)
        }));
    }
}

#[test]
fn a_timeline_ends_with_the_bound() {
    let random = &mut Rng::with_seed(5);
    for _ in 0..50 {
        let model = ideal(&declare(&draw(random, 1)), 1);
        for Outcome { problem, bound, .. } in model.analyze() {
            let (Ok(problem), Some(bound)) = (problem, bound) else { continue };
            let end = bound.job * problem.period + bound.response;
            let last = timeline::simulate(&problem, end).pop().unwrap();
            assert_eq!((last.0, last.2), (bound::Cause::OwnJob, end));
        }
    }
}

#[test]
fn only_what_cannot_fit_is_warned_of() {
    let warned = |cpus: [u64; 3], count, memory| {
        let tasks =
            cpus.map(|cpus| Task { priority: 9, period: 100, cost: 70, deadline: 100, cpus });
        warnings(&load(&declare(&tasks)).unwrap().manifest(), Some(count), Some(memory)).join("\n")
    };
    assert!(
        warned([1, 1, 1], 4, 1 << 30)
            .starts_with("cpu 0 is overcommitted: the budgets of `t0`, `t1`, `t2` need 210%")
    );
    assert!(warned([1, 3, 2], 4, 1 << 30).starts_with("cpus 0-1 are overcommitted"));
    assert!(warned([7, 7, 7], 2, 1 << 30).contains("210%"));
    assert_eq!(warned([7, 7, 7], 3, 1 << 30), "");
    assert!(warned([1, 2, 4], 3, 1 << 20).ends_with("the memory that another needs"));
}
