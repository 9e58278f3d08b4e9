//! Draws the worst case of the tasks with the least slack.

use std::fmt::Write;

use super::bound::{Cause, Load, Problem};
use super::report::{label, parts, short};
use super::{Model, Outcome};
use crate::xml::escape;

const PANELS: usize = 6;
/// The rows of a panel beside the task's own. All further loads share the last.
const ROWS: usize = 8;
/// The most arrivals in one panel. Loads that have more are drawn in coarser pieces.
const ARRIVALS: u64 = 4000;
const WIDTH: f64 = 960.0;
const LEFT: f64 = 230.0;
const PLOT: f64 = 630.0;
const ROW: f64 = 22.0;
const STYLE: &str = "text{font:13px sans-serif;fill:#222}.title{font-weight:bold;font-size:15px}.note{fill:#666}\
                     .end{text-anchor:end}.middle{text-anchor:middle}";
const OWN: &str = "#2a78d6";
const OTHER: &str = "#8a8f98";
const BLOCKED: &str = "#e08a00";
const LATE: &str = "#d03b3b";

/// A stretch of time, and what runs in it.
pub(super) type Stretch = (Cause, u64, u64);

/// Runs the problem's worst case up to `end`: every load arrives at once, as late as it may, and from then on as
/// early as it may. On several CPUs, the loads are taken to fill them all whenever they run.
pub(super) fn simulate(problem: &Problem, end: u64) -> Vec<Stretch> {
    let own = problem.own.iter().rev().zip(0..).map(|(&(cause, cost), order)| {
        (
            order,
            Load {
                cause,
                priority: 0,
                cost,
                period: problem.period,
                jitter: 0,
                extra: 0,
                is_sequential: true,
                is_in_server: false,
            },
        )
    });
    let others = problem.loads.iter().map(|load| {
        let (cost, extra) = (load.cost / problem.width, load.extra / problem.width);
        (u32::from(load.priority) + 4, Load { cost, extra, ..*load })
    });
    let loads = Vec::from_iter(own.chain(others).filter(|(_, load)| load.cost > 0));
    // Each arrival: when, its rank, and its work. The task's jobs go in order, and the parts of each too.
    let mut arrivals = Vec::new();
    for (rank, load) in &loads {
        let count = end.saturating_add(load.jitter).div_ceil(load.period);
        let group = count.div_ceil((ARRIVALS / loads.len() as u64).max(8));
        for first in (0..count).step_by(group.max(1) as usize) {
            let work = load
                .cost
                .saturating_mul(group.min(count - first))
                .saturating_add(if first == 0 { load.extra } else { 0 });
            let job = if load.priority == 0 { u64::MAX - first } else { u64::MAX };
            arrivals.push((
                first.saturating_mul(load.period).saturating_sub(load.jitter),
                (load.priority != 0, job, *rank),
                load.cause,
                work,
            ));
        }
    }
    arrivals.sort_by_key(|arrival| std::cmp::Reverse(arrival.0));
    let (mut now, mut ready, mut stretches) =
        (0, std::collections::BinaryHeap::new(), Vec::<Stretch>::new());
    while now < end {
        while let Some((_, rank, cause, work)) = arrivals.pop_if(|arrival| arrival.0 <= now) {
            ready.push((rank, cause, work));
        }
        let next = arrivals.last().map_or(end, |arrival| arrival.0.min(end));
        let Some((rank, cause, work)) = ready.pop() else {
            now = next;
            continue;
        };
        let until = next.min(now.saturating_add(work));
        ready.extend((until - now < work).then(|| (rank, cause, work - (until - now))));
        match stretches.last_mut() {
            Some(last) if (last.0, last.2) == (cause, now) => last.2 = until,
            _ => stretches.push((cause, now, until)),
        }
        now = until;
    }
    stretches
}

/// An SVG picture with a panel for each such task.
pub fn timeline(model: &Model, outcomes: &[Outcome]) -> String {
    let mut shown = Vec::from_iter(outcomes);
    let tightness = |it: &Outcome| {
        it.response().map_or(f64::MAX, |response| response as f64 / it.deadline as f64)
    };
    shown.sort_by(|one, other| tightness(other).total_cmp(&tightness(one)));
    let (mut body, mut y) = (String::new(), 10.0);
    for outcome in shown.iter().take(PANELS) {
        y = panel(&mut body, y, model, outcome);
    }
    let note = match shown.len() {
        0 => "No process has a period.".into(),
        count @ ..=PANELS => format!(
            "The worst case of {}, from the release of a job.",
            if count == 1 { "the task" } else { "each task" }
        ),
        count => format!(
            "The worst cases of the {PANELS} tightest of {count} tasks, from the release of a job."
        ),
    };
    let height = y + 30.0;
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" viewBox=\"0 0 {WIDTH} {height}\">\n\
         <title>Worst-case timelines</title>\n<style>{STYLE}</style>\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n\
         {body}{}</svg>\n",
        text(20.0, y + 12.0, "note", &note)
    )
}

fn text(x: f64, y: f64, class: &str, content: &str) -> String {
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" class=\"{class}\">{}</text>\n", escape(content))
}

/// Draws from `top` down, and returns where the next panel begins.
fn panel(svg: &mut String, top: f64, model: &Model, outcome: &Outcome) -> f64 {
    let verdict = match outcome.response() {
        Some(response) if outcome.is_met() => format!(
            "at most {}, with {} to spare",
            short(response),
            short(outcome.deadline - response)
        ),
        Some(response) => format!(
            "at most {}, which misses its deadline by {}",
            short(response),
            short(response - outcome.deadline)
        ),
        None if outcome.problem.is_ok() => "no bound, since too little time is left for it".into(),
        None => "no bound, until system.toml says more".into(),
    };
    *svg += &text(
        20.0,
        top + 20.0,
        "title",
        &format!("{}: {verdict}", model.processes[outcome.task].name),
    );
    let Ok(problem) = &outcome.problem else { return top + 34.0 };

    let (job, response) =
        outcome.bound.map_or((0, outcome.deadline), |bound| (bound.job, bound.response));
    let release = job.saturating_mul(problem.period);
    let (end, deadline) =
        (release.saturating_add(response), release.saturating_add(outcome.deadline));
    // A deadline that is far off would leave no room for the rest.
    let span = if deadline / 4 > end { end } else { end.max(deadline) } as f64 * 1.02;
    let x = |time: u64| LEFT + time as f64 / span * PLOT;

    let (mut rows, own): (Vec<_>, Vec<_>) =
        parts(problem, end, job + 1).into_iter().partition(|part| part.0 < Cause::Kernel);
    let rest = rows.split_off(if rows.len() > ROWS { ROWS - 1 } else { rows.len() });
    let rank =
        |cause| problem.loads.iter().find(|load| load.cause == cause).map(|load| load.priority);
    rows.sort_by_key(|part| std::cmp::Reverse(rank(part.0)));
    let single = |part: &(Cause, u64)| (label(model, part.0), vec![*part]);
    let mut rows = Vec::from_iter(rows.iter().map(single));
    rows.extend((!rest.is_empty()).then(|| (format!("{} others", rest.len()), rest)));
    rows.extend(
        problem.own.iter().filter_map(|it| own.iter().find(|part| part.0 == it.0)).map(single),
    );

    let (stretches, first) = (simulate(problem, end), top + 50.0);
    let bottom = first + rows.len() as f64 * ROW;
    for (position, (name, parts)) in rows.iter().enumerate() {
        let (y, total) = (
            first + position as f64 * ROW,
            parts.iter().map(|part| part.1).fold(0, u64::saturating_add),
        );
        let name = if name.len() > 32 { format!("{}…", &name[..31]) } else { name.clone() };
        *svg += &(text(LEFT - 10.0, y + 15.0, "end", &name)
            + &text(WIDTH - 20.0, y + 15.0, "end note", &short(total)));
        let colour = match parts[0].0 {
            Cause::OwnJob | Cause::OwnCalls => OWN,
            Cause::Blocking => BLOCKED,
            _ => OTHER,
        };
        let _ = write!(
            svg,
            "<path d=\"M{LEFT} {}h{PLOT}\" stroke=\"#e4e4e4\"/><path fill=\"{colour}\" d=\"",
            y + 18.5
        );
        for &(_, from, to) in stretches.iter().filter(|it| parts.iter().any(|part| part.0 == it.0))
        {
            let _ = write!(
                svg,
                "M{:.2} {}h{:.2}v14H{0:.2}z",
                x(from),
                y + 4.0,
                (x(to) - x(from)).max(0.5)
            );
        }
        *svg += "\"/>\n";
    }
    let step = [1.0, 2.0, 5.0, 10.0]
        .map(|it| it * 10f64.powf((span / 8.0).log10().floor()))
        .into_iter()
        .find(|it| span / it <= 8.0);
    for tick in (0..=8)
        .map(|count| count as f64 * step.unwrap_or(span).max(1.0))
        .take_while(|&tick| tick <= span)
    {
        let _ = writeln!(svg, "<path d=\"M{:.1} {bottom}v5\" stroke=\"#666\"/>", x(tick as u64));
        *svg += &text(
            x(tick as u64),
            bottom + 19.0,
            "middle note",
            &if tick == 0.0 { "0".into() } else { short(tick as u64) },
        );
    }
    if deadline as f64 <= span {
        let colour = if outcome.is_met() { "#222" } else { LATE };
        let _ = writeln!(
            svg,
            "<path d=\"M{:.1} {}V{bottom}\" stroke=\"{colour}\" stroke-width=\"2\" stroke-dasharray=\"5 3\"/>",
            x(deadline),
            first - 4.0
        );
        *svg += &text(x(deadline), first - 9.0, "middle", "deadline");
    }
    if problem.width > 1 {
        *svg += &text(20.0, bottom + 19.0, "note", &format!("spread over {} CPUs", problem.width));
    }
    bottom + 32.0
}
