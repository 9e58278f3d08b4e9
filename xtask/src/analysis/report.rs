//! The results as text, and as JSON.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde_json::{Map, json};

use super::bound::{Cause, Problem};
use super::cure::Order;
use super::demand::Gap;
use super::{Model, Observations, Outcome};
use crate::system::CONSOLE;
use crate::values::Nanoseconds;

/// The most misses that are explained, and the most parts of each.
const MISSES_SHOWN: usize = 4;
const PARTS_SHOWN: usize = 8;

/// A time with four significant digits.
pub(super) fn short(nanos: u64) -> String {
    let units = [("s", 1e9), ("ms", 1e6), ("us", 1e3)];
    let (unit, factor) =
        units.into_iter().find(|(_, factor)| nanos as f64 >= *factor).unwrap_or(("ns", 1.0));
    let value = nanos as f64 / factor;
    let digits = format!("{value:.0$}", 3usize.saturating_sub(value.max(1.0).log10() as usize));
    format!(
        "{}{unit}",
        if digits.contains('.') {
            digits.trim_end_matches('0').trim_end_matches('.')
        } else {
            &digits
        }
    )
}

/// The object that `--json` prints.
pub fn json(model: &Model, outcomes: &[Outcome], observations: Option<&Observations>) -> String {
    let describe = |outcome: &Outcome| {
        let mut task = json!({ "response_ns": outcome.response(), "deadline_ns": outcome.deadline, "met": outcome.is_met() });
        if let Some(seen) = observations.and_then(|all| all.of(model, outcome)) {
            task["observed"] = json!({
                "jobs": seen.jobs, "missed": seen.missed, "execution_ns": seen.execution, "response_ns": seen.longest(),
            });
        }
        (model.processes[outcome.task].name.clone(), task)
    };
    format!("{:#}", json!({ "tasks": Map::from_iter(outcomes.iter().map(describe)) }))
}

/// A table, and for each miss where the time goes and what would cure it.
pub fn text(model: &Model, outcomes: &[Outcome], observations: Option<&Observations>) -> String {
    if outcomes.is_empty() {
        return "No process has a `period`, so there is no deadline to meet.".into();
    }
    let mut paragraphs = vec![table(model, outcomes, observations)];
    paragraphs.extend(observations.and_then(|all| surprises(model, outcomes, all)));
    paragraphs.extend(gaps(model, outcomes));
    let misses = Vec::from_iter(outcomes.iter().filter(|it| !it.is_met() && it.problem.is_ok()));
    paragraphs.extend(
        misses.iter().take(MISSES_SHOWN).filter_map(|missed| explain(model, missed, outcomes)),
    );
    if misses.len() > MISSES_SHOWN {
        paragraphs
            .push(format!("{} lower tasks miss their deadlines too.", misses.len() - MISSES_SHOWN));
    }
    if !misses.is_empty() {
        paragraphs.extend(cures(model, outcomes));
    }
    if outcomes.iter().any(|it| it.bound.is_some_and(|bound| bound.is_rough)) {
        paragraphs.push(
            "A bound with `~` is safe but rough: the exact one would take too long to find.".into(),
        );
    }
    paragraphs.extend(silence(model, outcomes));
    let (failed, cpus) = (outcomes.iter().filter(|it| !it.is_met()).count(), model.cpus);
    let verdict =
        if failed == 0 && observations.is_some_and(|seen| !seen.are_in_time(model, outcomes)) {
            "The run has missed a deadline, though by system.toml every one is met".into()
        } else if failed == 0 {
            "Every deadline is met".into()
        } else {
            format!("{failed} of {} deadlines may be missed", outcomes.len())
        };
    let machine = format!("{cpus} CPU{}", if cpus == 1 { "" } else { "s" });
    paragraphs.push(match model.costs {
        Some(costs) => format!(
            "{verdict} on {machine} of {}, if an instruction of the kernel takes {}ns. Instructions are not cycles.",
            costs.arch,
            costs.instruction_time as f64 / 1000.0
        ),
        None => format!("{verdict} on {machine}, if the kernel, interrupts, calls and stock services are free."),
    });
    paragraphs.join("\n\n")
}

fn table(model: &Model, outcomes: &[Outcome], observations: Option<&Observations>) -> String {
    let mut heading =
        vec!["TASK", "PRIORITY", "CPUS", "PERIOD", "BUDGET", "DEADLINE", "BOUND", "SLACK"];
    heading.extend(observations.iter().flat_map(|_| ["JOBS", "MISSED", "EXECUTION", "RESPONSE"]));
    let row = |outcome: &Outcome| {
        let (process, none) = (&model.processes[outcome.task], || "none".to_owned());
        let mut cells = vec![
            process.name.clone(),
            process.priority.to_string(),
            if process.cpus.is_empty() { none() } else { process.cpus.to_string() },
            short(process.period),
            if process.budget == 0 { none() } else { short(process.budget) },
            short(outcome.deadline),
            outcome.bound.map_or_else(none, |bound| {
                if bound.is_rough { "~" } else { "" }.to_owned() + &short(bound.response)
            }),
            outcome.response().map_or("-".into(), |response| {
                if outcome.is_met() { "" } else { "-" }.to_owned()
                    + &short(outcome.deadline.abs_diff(response))
            }),
        ];
        if let Some(seen) = observations.and_then(|all| all.of(model, outcome)) {
            cells.extend([
                seen.jobs.to_string(),
                seen.missed.to_string(),
                short(seen.execution),
                short(seen.longest()),
            ]);
        }
        (cells, if outcome.is_met() { "" } else { "  MISS" })
    };
    let rows = Vec::from_iter(
        [(heading.into_iter().map(String::from).collect(), "")]
            .into_iter()
            .chain(outcomes.iter().map(row)),
    );
    let widths = Vec::from_iter((0..rows[0].0.len()).map(|column| {
        rows.iter().filter_map(|it| it.0.get(column)).map(String::len).fold(0, usize::max)
    }));
    let line = |(cells, mark): &(Vec<String>, &str)| {
        let rest =
            cells.iter().zip(&widths).skip(1).map(|(cell, width)| format!("  {cell:>width$}"));
        format!("{:<1$}{2}{mark}", cells[0], widths[0], String::from_iter(rest))
    };
    Vec::from_iter(rows.iter().map(line)).join("\n")
}

/// Where a run has contradicted what the analysis was told.
fn surprises(model: &Model, outcomes: &[Outcome], observations: &Observations) -> Option<String> {
    let surprise = |outcome: &Outcome| {
        let (process, seen) = (&model.processes[outcome.task], observations.of(model, outcome)?);
        let cause = if process.budget != 0 && seen.execution > process.budget {
            format!(
                "a job took {} of CPU time, which is more than its budget",
                short(seen.execution)
            )
        } else if outcome.response().is_some_and(|bound| seen.longest() > bound) {
            let what =
                if seen.unfinished > seen.response { "was unfinished after" } else { "took" };
            format!(
                "a job {what} {}, which is above its bound: check what system.toml says of each process, and the \
                 assumptions in the manual. A device that QEMU runs in the host's time can take any guest time",
                short(seen.longest())
            )
        } else if seen.jobs == 0 {
            "it finished no job of its period".into()
        } else {
            return None;
        };
        Some(format!("`{}`: {cause}.", process.name))
    };
    Some(Vec::from_iter(outcomes.iter().filter_map(surprise)).join("\n"))
        .filter(|text| !text.is_empty())
}

/// The processes that would break a bound by printing. That needs no grant, so nothing shows whether they do.
fn silence(model: &Model, outcomes: &[Outcome]) -> Option<String> {
    let console = model.processes.iter().find(|it| it.name == CONSOLE)?.chore?.priority;
    let bounded = outcomes.iter().filter(|it| it.bound.is_some());
    let lowest = bounded.map(|it| model.processes[it.task].priority).min();
    let (lowest, inherited) = (lowest.filter(|&it| it <= console)?, model.inherited());
    let silent = Vec::from_iter((0..model.processes.len()).filter(|&position| {
        let process = &model.processes[position];
        !process.is_stock && !process.counts_lines && inherited[position].1 >= lowest
    }));
    (!silent.is_empty()).then(|| {
        format!(
            "The console sends a printed line ahead of tasks of priority {console} or less. Their bounds hold only if each of \
             these prints nothing: {}. Say how many lines each prints in a job:\n    calls_per_job.console = NUMBER",
            names(model, &silent)
        )
    })
}

fn names(model: &Model, tasks: &[usize]) -> String {
    let shown = Vec::from_iter(
        tasks.iter().take(PARTS_SHOWN).map(|&task| format!("`{}`", model.processes[task].name)),
    );
    let rest = tasks.len() - shown.len();
    shown.join(", ") + &if rest > 0 { format!(" and {rest} more") } else { String::new() }
}

/// A name as a key of TOML.
fn key(name: &str) -> String {
    if name.contains('.') { format!("\"{name}\"") } else { name.into() }
}

/// A paragraph for each thing that `system.toml` leaves open.
fn gaps(model: &Model, outcomes: &[Outcome]) -> Vec<String> {
    let mut victims = BTreeMap::<&Gap, Vec<usize>>::new();
    for outcome in outcomes {
        outcome
            .problem
            .as_ref()
            .err()
            .into_iter()
            .flatten()
            .for_each(|gap| victims.entry(gap).or_default().push(outcome.task));
    }
    victims
        .iter()
        .map(|(gap, tasks)| format!("No bound for {}: {}", names(model, tasks), remedy(model, gap)))
        .collect()
}

fn remedy(model: &Model, gap: &Gap) -> String {
    let (Gap::NoCpu(position)
    | Gap::Budget(position)
    | Gap::Period(position)
    | Gap::Count(position, _)
    | Gap::Cost(position, _)
    | Gap::Rate(position, _)
    | Gap::ThrottledServer(position)
    | Gap::PeriodicServer(position)
    | Gap::Cycle(position)
    | Gap::Drained(position, _)) = gap;
    let process = &model.processes[*position];
    let (name, table) = (&process.name, format!("[process.{}]", key(&process.name)));
    let add = |lines: &str| format!("Add to {table}:\n    {lines}");
    match gap {
        Gap::NoCpu(_) => format!(
            "`{name}` has none of this machine's CPUs. Change the `cpus` of {table}, or `--smp`."
        ),
        // With a budget it would leave its clients without a bound.
        Gap::Budget(_)
            if process.period == 0 && model.find_client(model.tasks(), *position).is_some() =>
        {
            let text = format!(
                "the server `{name}` can run without limit. Give the tasks priorities above its {}.",
                process.ceiling
            );
            match process.services.iter().map(|it| &it.0).next().filter(|_| !process.is_stock) {
                Some(service) => format!(
                    "{text} Or, if it runs only for its calls and interrupts, a{}",
                    &add(&format!("costs.{} = \"TIME\"", key(service)))[1..]
                ),
                None => text,
            }
        }
        Gap::Budget(_) => {
            let period = if process.period == 0 { "period = \"TIME\"\n    " } else { "" };
            let lines = add(&format!(
                "{period}budget = \"TIME\"    # the most CPU time that it needs in a period"
            ));
            if process.is_stock {
                return format!(
                    "`{name}` has no budget. Give the tasks priorities above its {}. Or a{}",
                    process.ceiling,
                    &lines[1..]
                );
            }
            let mut text = format!("`{name}` has no budget. {lines}");
            if let Some(service) = process
                .services
                .iter()
                .map(|it| &it.0)
                .chain(process.interrupts.iter().map(|it| &it.name))
                .next()
                .filter(|_| process.period == 0)
            {
                text += &format!(
                    "\nOr, if it runs only for its calls and interrupts:\n    costs.{} = \"TIME\"",
                    key(service)
                );
            }
            text
        }
        Gap::Period(_) => format!(
            "`{name}` can call a server of a higher priority without limit. Lower that server's `priority`, since it inherits \
             its callers'. Or a{}",
            &add("period = \"TIME\"    # the time in which its `calls_per_job` are counted")[1..]
        ),
        Gap::Count(_, service) => format!(
            "it is not said how often `{name}` calls `{service}`. {}",
            add(&format!("calls_per_job.{} = NUMBER    # 0 if only while it starts", key(service)))
        ),
        Gap::Cost(_, what) => format!(
            "it is not said what `{what}` costs. {}",
            add(&format!(
                "costs.{} = \"TIME\"    # the longest that it takes over one call or interrupt",
                key(what)
            ))
        ),
        Gap::Rate(_, source) => format!(
            "it is not said how often `{source}` interrupts. {}",
            add(&format!(
                "interrupt_rates.{} = NUMBER    # the most in a second, or 0 if it never does",
                key(source)
            ))
        ),
        Gap::ThrottledServer(_) | Gap::PeriodicServer(_) => format!(
            "the server `{name}` has a period of its own, so a call may wait for its job or its budget. \
             Remove `period` and `budget` from {table}, and state its `costs`."
        ),
        Gap::Drained(_, client) => format!(
            "`{}` can call `{name}` without limit, and so use up its budget. Move the service to a process of its own. \
             Or, if `{name}` receives calls only in the jobs of its `Periodic` loop, a{}",
            model.processes[*client].name,
            &add("paced = true")[1..]
        ),
        Gap::Cycle(_) => format!(
            "calls can lead from `{name}` back to it. Write `calls_per_job.SERVICE = 0` for those that a server does not make while it serves."
        ),
    }
}

pub(super) fn label(model: &Model, cause: Cause) -> String {
    let name = |position: usize| &model.processes[position].name;
    match cause {
        Cause::OwnJob => "its own budget".into(),
        Cause::OwnCalls => "its calls".into(),
        Cause::Blocking => "lower clients of its servers".into(),
        Cause::Kernel => "the kernel".into(),
        Cause::Process(position) => name(position).clone(),
        Cause::CallsOf(position) => format!("calls by {}", name(position)),
        Cause::Interrupts(position) => format!("interrupts for {}", name(position)),
        Cause::Watchdog(position) => format!("the watchdog of {}", name(position)),
    }
}

/// What delays a task in a window that holds so many of its jobs, the largest part first.
pub(super) fn parts(problem: &Problem, window: u64, jobs: u64) -> Vec<(Cause, u64)> {
    let mut totals = BTreeMap::<Cause, u64>::new();
    let own = problem.own.iter().map(|&(cause, time)| (cause, time.saturating_mul(jobs)));
    for (cause, time) in
        own.chain(problem.interference(window).map(|(cause, time)| (cause, time / problem.width)))
    {
        let total = totals.entry(cause).or_default();
        *total = total.saturating_add(time);
    }
    let mut parts = Vec::from_iter(totals.into_iter().filter(|part| part.1 > 0));
    parts.sort_by_key(|part| Reverse(part.1));
    parts
}

fn explain(model: &Model, missed: &Outcome, outcomes: &[Outcome]) -> Option<String> {
    let (problem, name) = (missed.problem.as_ref().ok()?, &model.processes[missed.task].name);
    let (window, jobs) = match missed.bound {
        Some(bound) => {
            (bound.job.saturating_mul(problem.period).saturating_add(bound.response), bound.job + 1)
        }
        None => (missed.deadline, 1),
    };
    let mut lines = vec![
        match missed.response().map(|response| short(response - missed.deadline)) {
            Some(late) if jobs == 1 => {
                format!("`{name}` can miss its deadline by {late}. The time goes to:")
            }
            Some(late) => format!(
                "`{name}` can miss its deadline by {late}, in the last of {jobs} jobs in a row. Their time goes to:"
            ),
            None if problem.width == 1 => format!(
                "`{name}` has no bound: it and all that can delay it need {:.1}% of a CPU. Within its deadline, these ask for time:",
                problem.utilization() * 100.0
            ),
            None => format!(
                "`{name}` has no bound within its period. Within its deadline, these ask for time on each of its CPUs:"
            ),
        },
    ];
    let mut parts = parts(problem, window, jobs);
    let rest = parts.split_off(parts.len().min(PARTS_SHOWN));
    lines.extend(
        parts.iter().map(|&(cause, time)| format!("{:>12}  {}", short(time), label(model, cause))),
    );
    if !rest.is_empty() {
        let total = rest.iter().map(|part| part.1).fold(0, u64::saturating_add);
        lines.push(format!("{:>12}  {} others", short(total), rest.len()));
    }
    let budgets = model.find_budgets(missed, outcomes);
    lines.extend(budgets.iter().map(|&(position, budget)| {
        format!(
            "It would fit with at most `budget = \"{}\"` in [process.{}].",
            Nanoseconds(budget),
            key(&model.processes[position].name)
        )
    }));
    lines.extend(budgets.is_empty().then(|| "No budget of its own would fit.".into()));
    Some(lines.join("\n"))
}

fn cures(model: &Model, outcomes: &[Outcome]) -> Vec<String> {
    let order = match model.find_order() {
        Order::Found(order) => {
            let line = |(task, priority): (usize, u8)| {
                let process = &model.processes[task];
                let mut line =
                    format!("\n    [process.{}] priority = {priority}", key(&process.name));
                let ceiling = process.least_ceiling.max(priority);
                if process.has_ceiling && ceiling != process.ceiling {
                    line += &format!(", ceiling = {ceiling}");
                }
                line
            };
            format!(
                "Every deadline would be met with these priorities:{}",
                String::from_iter(order.into_iter().map(line))
            )
        }
        // Until every task has its facts, no order can be shown to work.
        _ if outcomes.iter().any(|it| it.problem.is_err()) => return Vec::new(),
        Order::None => "No order of priorities was found that meets every deadline.".into(),
        Order::GivenUp => {
            "The search for an order of priorities took too long, and was given up.".into()
        }
    };
    let pacing = model.find_unpaced().map(|tasks| {
        format!(
            "A process can spend one budget just before a refill, and the next just after. If {} work only in the jobs of a \
             `Periodic` loop, say so with `paced = true`: every deadline is then met.",
            names(model, &tasks)
        )
    });
    [order].into_iter().chain(pacing).collect()
}
