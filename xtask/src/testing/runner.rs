//! Takes a machine through the steps of a fixture.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::fs::File;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Error, Result, bail, ensure};

use super::crash::Crash;
use super::fixture::{Fixture, Step};
use super::talk::Talks;
use super::{Case, crash};
use crate::host;
use crate::qemu::{Ending, Guest, Media, Options, Protocol, Restarts, Sign};

const LINES_SHOWN: usize = 20;
const CRASHES_SHOWN: usize = 5;
const LONGEST_LINE_SHOWN: usize = 300;

/// Runs a test, with its serial output in `log`. The error is the report of its failure. A pass
/// may come with a warning.
pub fn run(case: &Case, media: &Media, log: &Path) -> Result<Option<String>> {
    let fixture = &*case.fixture;
    let serial = File::create(log).with_context(|| format!("cannot write {}", host::shown(log)))?;
    let options =
        Options { serial: Box::new(serial), timeout: Some(fixture.timeout), debugger: None };
    let (mut machine, capture) = (case.machine.clone(), log.with_extension("pcap"));
    let has_datagrams = machine.network.forwards.iter().any(|it| it.protocol == Protocol::Udp);
    machine.network.capture = has_datagrams.then(|| capture.clone());
    let mut guest = Guest::start(&machine, media, options)?;
    if fixture.recovers {
        guest.restarts = Restarts::Recoveries;
    }
    let mut run =
        Run { fixture, guest, talks: Talks::new(capture), matches: Vec::new(), screened: 0 };
    let has_processes = media.image.is_some();
    let judged =
        run.all_steps().and_then(|()| if has_processes { run.judge_crashes() } else { Ok(None) });
    judged.map_err(|error| {
        // A step can fail on the first line of a crash, ahead of its backtrace. If the machine cannot
        // be waited for, the diagnosis says why.
        if has_processes {
            let _ = run.guest.settle();
        }
        run.report(&error, log)
    })
}

struct Run<'a> {
    fixture: &'a Fixture,
    guest: Guest,
    talks: Talks,
    /// Where in the transcript the steps so far have matched.
    matches: Vec<Range<usize>>,
    /// The start of the first line that `forbid` has not seen whole.
    screened: usize,
}

impl Run<'_> {
    fn all_steps(&mut self) -> Result<()> {
        for (index, step) in self.fixture.steps.iter().enumerate() {
            self.step(step).map_err(|error| {
                let expected =
                    step.expect.iter().map(|one| format!("\nexpected: '{}'", one.source));
                let expected = String::from_iter(expected);
                Error::msg(format!("{}: step {}: {error:#}{expected}", step.place, index + 1))
            })?;
        }
        self.finish()
            .with_context(|| format!("{}: after the last step", host::shown(&self.fixture.path)))
    }

    fn step(&mut self, step: &Step) -> Result<()> {
        if let Some(port) = step.port {
            self.talks.begin(step, port, &mut self.guest)?;
            while !self.talks.is_done(step, port)? {
                self.screen()?;
                if let Some(ending) = self.guest.ending() {
                    bail!(ending);
                }
                self.guest.step()?;
            }
            return Ok(());
        }
        if let Some(command) = &step.monitor {
            let reply = self.guest.monitor(command)?;
            let is_wanted = match &step.expect {
                Some(pattern) => pattern.is_in(&reply),
                None => !["unknown command", "Error: ", "Try \"help"]
                    .iter()
                    .any(|sign| reply.contains(sign)),
            };
            ensure!(is_wanted, "the monitor answered `{command}` with:\n{}", quoted(reply.lines()));
            return Ok(());
        }
        if let Some(text) = &step.send {
            if let Some(ending) = self.guest.ending() {
                bail!("cannot send {text:?}: {ending}");
            }
            self.guest.send(text.repeat(step.repeat).as_bytes());
        }
        if let Some(pattern) = &step.expect {
            let start = self.matches.last().map_or(0, |last| last.end);
            let matched = self.wait_for(|guest| guest.transcript.find(pattern, start))?;
            self.matches.push(matched);
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        if let Some(expected) = self.fixture.exit {
            let ending = self.wait_for(Guest::ending)?;
            ensure!(ending == expected, "{ending}\nexpected: {expected}");
        } else {
            self.wait_for(|guest| may_be_left(guest).then_some(()))?;
            // The answer shows that QEMU is alive, and brings in all that has happened so far.
            self.guest.monitor("info status")?;
            if let Some(ending) = self.guest.ending().filter(|&one| one != Ending::PoweredOff) {
                bail!(ending);
            }
        }
        // A forbidden pattern may span lines.
        self.screened = 0;
        self.screen()
    }

    /// Fails a fixture that lists its `crashes` on any other, and gives a warning for the rest.
    fn judge_crashes(&mut self) -> Result<Option<String>> {
        // A crash right after the last expected line has yet to reach the serial port.
        let was_running = self.guest.ending().is_none();
        let settled = self.guest.settle();
        let ending = self.guest.ending().filter(|ending| {
            was_running && !matches!(ending, Ending::PoweredOff | Ending::TimedOut(_))
        });
        let trouble = self.unexpected_crashes().or(ending.map(|ending| ending.to_string()));
        let Some(trouble) = trouble.or(settled.err().map(|error| format!("{error:#}"))) else {
            return Ok(None);
        };
        ensure!(self.fixture.crashes.is_none(), "{}: {trouble}", host::shown(&self.fixture.path));
        Ok(Some(format!("{trouble}\nwith `crashes = []` in the fixture, this would fail it")))
    }

    /// The crashes that the fixture neither lists nor waits for.
    fn surprises(&self) -> Vec<Crash> {
        let allowed = self.fixture.crashes.as_deref().unwrap_or_default();
        let mut crashes = crash::find(self.guest.transcript.bytes());
        crashes.retain(|crash| {
            !allowed.contains(&crash.process)
                && !self.matches.iter().any(|matched| crash.is_matched_by(matched))
        });
        crashes
    }

    /// A description of those, if there are any.
    fn unexpected_crashes(&self) -> Option<String> {
        let crashes = self.surprises();
        let names = BTreeSet::from_iter(crashes.iter().map(|crash| format!("`{}`", crash.process)));
        let lines = quoted(crashes.iter().take(CRASHES_SHOWN).map(|crash| &*crash.line));
        let names = Vec::from_iter(names).join(", ");
        (!crashes.is_empty()).then(|| format!("{names} crashed unexpectedly:\n{lines}"))
    }

    /// Waits for `find` to find something, as long as nothing goes wrong.
    fn wait_for<T>(&mut self, find: impl Fn(&Guest) -> Option<T>) -> Result<T> {
        loop {
            self.screen()?;
            // Taken first, so that an ending that `find` looks for is never mistaken for a failure.
            let ending = self.guest.ending();
            if let Some(found) = find(&self.guest) {
                return Ok(found);
            }
            if let Some(ending) = ending {
                bail!(ending);
            }
            self.guest.advance(None)?;
        }
    }

    /// Fails on output that must not be there.
    fn screen(&mut self) -> Result<()> {
        for (sign, ending) in [(Sign::Panic, Ending::Panicked), (Sign::Refusal, Ending::Refused)] {
            let is_foreseen =
                self.fixture.exit == Some(ending) || sign == Sign::Panic && self.fixture.recovers;
            if self.guest.transcript.has(sign) && !is_foreseen {
                // The rest of the report says why.
                self.guest.wait()?;
                bail!(ending);
            }
        }
        let transcript = &self.guest.transcript;
        for pattern in &self.fixture.forbid {
            if let Some(found) = transcript.find(pattern, self.screened) {
                let line = transcript.line_at(found.start);
                bail!("the forbidden '{}' matched in:\n{}", pattern.source, quoted([&*line]));
            }
        }
        self.screened = transcript.line_start(transcript.len());
        Ok(())
    }

    fn report(&mut self, error: &Error, log: &Path) -> Error {
        let transcript = &self.guest.transcript;
        let panic_lines = transcript.panic().map_or(0, |panic| panic.lines().count());
        let text = transcript.text();
        let skipped = text.lines().count().saturating_sub(LINES_SHOWN + panic_lines);
        let last = quoted(text.lines().skip(skipped));
        let mut report = format!("{error:#}\n");
        // A crash is the likely reason why a step failed, and may lie before the last lines.
        if let Some(crashes) = self.unexpected_crashes().filter(|text| !report.contains(text)) {
            let _ = writeln!(report, "{crashes}");
        }
        let _ = writeln!(report, "last serial lines, of {}:\n{last}", host::shown(log));
        let surprises = self.surprises();
        if !surprises.is_empty() {
            self.guest.backtraces.retain(|name| surprises.iter().any(|one| one.process == name));
        }
        let _ = write!(report, "{}", self.guest.diagnosis());
        Error::msg(report.trim_end().to_owned())
    }
}

/// Whether a machine can be judged without an ending. A fixture that only sends must not pass
/// before the kernel has run, nor one that matched the first words of a panic or a refusal.
fn may_be_left(guest: &Guest) -> bool {
    let transcript = &guest.transcript;
    let is_speaking = transcript.line_at(transcript.len()).starts_with("pawl: ");
    transcript.has(Sign::Online) && !is_speaking && !guest.has_unsent_input()
}

/// Lines of a guest, indented, in a form that cannot upset a terminal.
fn quoted<'a>(lines: impl IntoIterator<Item = &'a str>) -> String {
    let visible = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    let quote = |line: &str| {
        format!("  | {}", String::from_iter(line.chars().take(LONGEST_LINE_SHOWN).map(visible)))
    };
    let lines = Vec::from_iter(lines.into_iter().map(quote));
    if lines.is_empty() { "  (none)".into() } else { lines.join("\n") }
}
