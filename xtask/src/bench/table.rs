//! Results as text.

use super::network::UDP_TARGET;
use super::peers::{
    Figure, PEERS, UNIPROCESSOR_PEER, YARDSTICKS, Yardstick, is_worst_case, yardsticks,
};
use super::results::{Results, Row};
use super::runs::BOOT_ROW;

/// Rows that should cost the same, within [`SPREAD_TARGET`] percent, in each of [`SURROUNDINGS`].
const SCALE_FREE: [&str; 2] = ["wake.notify", "ipc.round_trip"];
const SURROUNDINGS: [&str; 3] = ["10_threads", "1000_threads", "4cpus"];
const SPREAD_TARGET: f64 = 5.0;
const SCALING_TARGET: f64 = 1.7;
const BOOT_TARGET_MS: u64 = 1000;

/// The rows, beside the targets and the peers if they are comparable, and what follows from them.
pub fn table(results: &Results) -> String {
    // The targets and the peers are those of a PC.
    let compared = results.counts_instructions() && results.arch.is_pc();
    let mut heading = vec![&*results.unit, "samples", "min", "median", "p99", "max"];
    if compared {
        heading.extend(["target"].iter().chain(&PEERS));
    }
    let mut lines = vec![(Vec::from_iter(heading.into_iter().map(String::from)), String::new())];
    let mut rows = Vec::from_iter(&results.rows);
    rows.sort_by_key(|(name, _)| YARDSTICKS.iter().take_while(|one| one.name != *name).count());
    for (name, row) in rows {
        let label = row.unit.as_ref().map_or(name.clone(), |unit| format!("{name} ({unit})"));
        let mut figures = [row.samples, row.min, row.median, row.p99, row.max].map(grouped);
        if row.at.is_some() {
            // Only the maximum is kept, and repeated in the other figures.
            figures[1..4].fill(String::new());
        }
        let remark = row
            .at
            .as_ref()
            .map(|at| format!("{} {at}", if is_worst_case(name) { "beside" } else { "at" }))
            .unwrap_or_default();
        lines.push(([label].into_iter().chain(figures).collect(), remark));
        for yardstick in yardsticks(name).filter(|_| compared) {
            if yardstick.figure == Figure::Max && row.at.is_none() {
                let cells = ["  its maximum", "", "", "", "", &grouped(row.max)].map(String::from);
                lines.push((cells.into(), String::new()));
            }
            if let Some(line) = lines.last_mut() {
                compare(line, row, yardstick, yardstick.target_of(results.uniprocessor));
            }
        }
    }
    let conclusions = conclusions(results);
    let gap = (!conclusions.is_empty()).then(String::new);
    Vec::from_iter(align(&lines).into_iter().chain(gap).chain(conclusions)).join("\n")
}

/// The cells of a line, and a remark after them.
type Line = (Vec<String>, String);

fn compare((cells, remark): &mut Line, row: &Row, yardstick: &Yardstick, target: Option<u64>) {
    let figures = [target].into_iter().chain(yardstick.peers);
    cells.extend(figures.map(|figure| figure.map(grouped).unwrap_or_default()));
    if target.is_some_and(|target| yardstick.figure.of(row) > target) {
        remark.insert_str(0, "MISSED ");
    }
}

fn align(lines: &[Line]) -> Vec<String> {
    let width = |column: usize| {
        lines.iter().filter_map(|(cells, _)| cells.get(column)).map(String::len).max().unwrap_or(0)
    };
    let line = |(cells, remark): &Line| {
        let cells = cells.iter().enumerate().map(|(column, cell)| match column {
            0 => format!("{cell:<0$}", width(0)),
            _ => format!("{cell:>0$}", width(column) + 2),
        });
        format!("{}  {remark}", String::from_iter(cells)).trim_end().to_owned()
    };
    lines.iter().map(line).collect()
}

fn conclusions(results: &Results) -> Vec<String> {
    let median = |name: &str| results.rows.get(name).map(|row| row.median as f64);
    let verdict = |is_met| if is_met { "met" } else { "MISSED" };
    let mut lines = Vec::new();
    for name in SCALE_FREE.into_iter().filter(|_| results.counts_instructions()) {
        let medians: Option<Vec<_>> =
            SURROUNDINGS.iter().map(|case| median(&format!("{name}.{case}"))).collect();
        if let (Some(alone), Some(medians)) = (median(name), medians) {
            let (least, most) = medians
                .iter()
                .fold((alone, alone), |(least, most), &one| (least.min(one), most.max(one)));
            let spread = (most / least - 1.0) * 100.0;
            lines.push(format!(
                "{name} varies by {spread:.1}% with 10 or 1,000 other threads and on 4 CPUs \
                 (target {SPREAD_TARGET}%: {})",
                verdict(spread <= SPREAD_TARGET)
            ));
        }
    }
    lines.extend(beside_uniprocessor_peer(results));
    if let (Some(one), Some(two)) = (median("ipc.pairs.1"), median("ipc.pairs.2")) {
        let (factor, met) = (two / one, verdict(two >= one * SCALING_TARGET));
        lines.push(format!(
            "two IPC pairs make {factor:.2} times the calls of one (target {SCALING_TARGET}: {met})"
        ));
    }
    if let Some(Row { median, .. }) = results.rows.get(UDP_TARGET.0) {
        let [cost, target] = [*median, UDP_TARGET.1].map(grouped);
        let met = verdict(*median <= UDP_TARGET.1);
        lines
            .push(format!("an echoed datagram takes {cost} instructions (target {target}: {met})"));
    }
    if let Some(Row { median, .. }) = results.rows.get(BOOT_ROW) {
        let met = verdict(*median <= BOOT_TARGET_MS);
        lines.push(format!(
            "the prompt takes {median} ms of host time (target {BOOT_TARGET_MS}: {met})"
        ));
    }
    lines
}

/// On how many of the paths that both have the uniprocessor build is ahead of its peer.
fn beside_uniprocessor_peer(results: &Results) -> Option<String> {
    let outcomes = Vec::from_iter(YARDSTICKS.iter().filter_map(|one| {
        let row = results.rows.get(one.name).filter(|row| row.unit.is_none())?;
        Some(one.figure.of(row) < one.peers[UNIPROCESSOR_PEER]?)
    }));
    let (ahead, all) = (outcomes.iter().filter(|&&is_ahead| is_ahead).count(), outcomes.len());
    let verdict = if ahead == all { "met" } else { "MISSED" };
    (results.uniprocessor && results.counts_instructions() && all > 0).then(|| {
        format!(
            "ahead of {} on {ahead} of {all} paths (target all: {verdict})",
            PEERS[UNIPROCESSOR_PEER]
        )
    })
}

/// A number with commas between its thousands.
pub(super) fn grouped(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::super::results::tests::results;
    use super::*;

    fn words(text: &str) -> Vec<String> {
        text.lines().map(|line| Vec::from_iter(line.split_whitespace()).join(" ")).collect()
    }

    #[test]
    fn a_missed_target_is_marked() {
        let text = table(&results(&[("timer.lateness", 1000, 2501), ("syscall.null", 81, 90)]));
        assert_eq!(
            words(&text)[1..],
            [
                "syscall.null 9 0 81 90 90 80 138 83 313 MISSED",
                "timer.lateness 9 0 1,000 2,501 2,501 1,000 3,189",
                "its maximum 2,501 1,600 7,118 MISSED",
            ]
        );
    }

    #[test]
    fn the_uniprocessor_build_has_its_own_targets_and_peer() {
        let rows = results(&[("ipc.round_trip", 331, 331), ("syscall.null", 83, 83)]);
        let text = table(&Results { uniprocessor: true, ..rows });
        assert_eq!(words(&text)[2], "ipc.round_trip 9 0 331 331 331 330 762 467 7,272 MISSED");
        assert!(text.ends_with("seL4 1-CPU on 1 of 2 paths (target all: MISSED)"), "{text}");
    }

    #[test]
    fn nanoseconds_are_not_set_beside_the_peers_instructions() {
        let mut wall =
            results(&[("syscall.null", 81, 90), ("ipc.pairs.1", 10, 10), ("ipc.pairs.2", 16, 16)]);
        wall.unit = Results::new(true).unit;
        let text = table(&wall);
        assert_eq!(words(&text)[1], "syscall.null 9 0 81 90 90");
        assert!(text.ends_with("1.60 times the calls of one (target 1.7: MISSED)"), "{text}");
    }

    #[test]
    fn the_spread_is_that_of_the_extremes() {
        let rows = [
            ("wake.notify", 400, 999),
            ("wake.notify.10_threads", 400, 999),
            ("wake.notify.1000_threads", 404, 999),
            ("wake.notify.4cpus", 424, 999),
        ];
        let lines = conclusions(&results(&rows));
        assert!(lines[0].contains("by 6.0%") && lines[0].ends_with("MISSED)"), "{lines:?}");
    }
}
