//! Plays the scenes one after another, and prints what they show. The host judges the figures.

use pawl::prelude::*;
use pawl::services::supervisor::Supervisor;
use pawl::system::ProcessState;
use pawl::{Error, Result, env, process, thread};
use pawl_test_programs::*;

use crate::board::{Board, Measure, Stage};
use crate::scene::{Home, Source};
use crate::worst::ROWS;

pub fn run(board: &Board) -> Result<()> {
    start(at(1).affinity(cpu(0)), never_idle);
    // A flood can push a line out of the log before it is shown, so the report comes at the end.
    let report = &mut Vec::new();
    match number("seed") {
        Some(first) => (0..number("seeds").unwrap_or(1))
            .try_for_each(|offset| search(first.wrapping_add(offset), board, report))?,
        None => measure_rows(&env::setting("bench").unwrap_or_default(), board, report)?,
    }
    report.iter().for_each(|line| println!("{line}"));
    power_off()
}

/// Under icount, QEMU skips the time in which all CPUs are idle, at moments that depend on the host.
fn never_idle() {
    let takes_turns = process::info().cpus.has_several();
    loop {
        thread::yield_now();
        if takes_turns { arch::relax() } else { arch::thousand_nops() }
    }
}

fn search(seed: u64, board: &Board, report: &mut Vec<String>) -> Result<()> {
    let source = Source::Seed(seed);
    println!("playing seed {seed}");
    report.extend(source.scene().gangs.iter().map(|plan| format!("gang: {seed} {plan}")));
    play(source, board)?;
    let [(sleeps, late), (waits, timeout), (_, stolen)] =
        [Measure::Lateness, Measure::Timeout, Measure::Stolen].map(|measure| board.tally(measure));
    let work = format!("releases={} steps={}", sleeps + waits, board.steps());
    report.push(format!("scene: {seed} late={late} timeout={timeout} stolen={stolen} {work}"));
    Ok(())
}

/// Reports each row as `cargo xtask bench` reads it. Only the maximum is kept.
fn measure_rows(filter: &str, board: &Board, report: &mut Vec<String>) -> Result<()> {
    for (position, row) in ROWS.iter().enumerate().filter(|(_, row)| row.name.contains(filter)) {
        let (mut samples, mut worst) = (0, (0, ""));
        for (load, name) in row.loads.iter().map(|load| load.name).enumerate() {
            play(Source::Case { row: position, load }, board)?;
            assert_ne!(board.steps(), 0, "the load of {name} has not run");
            let (count, max) = board.tally(row.measure);
            report.push(format!("load: {} {max} {name}", row.name));
            (samples, worst) = (samples + count, worst.max((max, name)));
        }
        let (name, (max, load)) = (row.name, worst);
        let figures = format!("min={max} median={max} p99={max} max={max}");
        report.push(format!("bench: {name} samples={samples} {figures} at={load}"));
    }
    Ok(())
}

fn play(source: Source, board: &Board) -> Result<()> {
    board.begin(source);
    for home in Home::ALL {
        ask(|supervisor| supervisor.start(home.name()))?;
        while !board.is_ready(home) {
            assert_runs(home);
            thread::sleep(MS);
        }
    }
    board.enter(Stage::Running);
    thread::sleep(source.scene().length);
    board.enter(Stage::Stopping);
    Home::ALL.into_iter().filter(|&home| home != Home::Victim).for_each(assert_runs);
    // A gang in the top process may start the victim again, so that is stopped twice.
    let order = [Home::Budgeted, Home::Crowd, Home::Victim, Home::Top, Home::Victim];
    order.iter().try_for_each(|home| ask(|supervisor| supervisor.stop(home.name())))
}

fn assert_runs(home: Home) {
    let (_, process) = find_process(home.name());
    assert_eq!(process.state, ProcessState::Running, "{}: {:?}", home.name(), process.ending);
}

/// Makes a request of the supervisor, which a gang may be restarting.
fn ask(request: impl Fn(&Supervisor) -> Result<()>) -> Result<()> {
    loop {
        match request(&Supervisor::open()?) {
            Err(Error::Unanswered) => {}
            outcome => return outcome,
        }
    }
}
