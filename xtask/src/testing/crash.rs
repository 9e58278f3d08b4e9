//! Finds the crashes of processes in a machine's serial output.

use std::ops::Range;
use std::sync::LazyLock;

use regex_automata::meta::Regex;
use regex_automata::util::syntax;

/// The lines that tell of a crash. Each captures the process and the words for the cause. They
/// count anywhere in a line, which the prompt may have begun.
const REPORTS: [&str; 7] = [
    // The runtime's panic handler.
    r"ERROR (?<process>[\w.-]+): (?<cause>panicked)(?: at |: )",
    // The kernel, at the moment of a fault.
    r"pawl: backtrace of a (?<cause>fault) in thread (?<process>[\w.-]+)/",
    // The supervisor, which also reports a clean exit if it restarts the process.
    r"WARN [\w.-]+: (?<process>[\w.-]+): (?<cause>exited with code [1-9]\d*|watchdog expired|[a-z ]+(?: at 0x\w+)?, pc 0x\w+)",
    r"ERROR [\w.-]+: (?<cause>cannot start) (?<process>[\w.-]+): ",
    // The kernel, for the processes that no supervisor looks after, and at a power-off.
    r"pawl: (?<process>[\w.-]+) (?<cause>exited with code [1-9]\d*)",
    r"pawl: (?<process>[\w.-]+) ended: (?<cause>[a-z ]+), address ",
    r"pawl: ERROR `(?<process>[\w.-]+)` (?<cause>cannot start): ",
];
const PANIC: &[u8] = b"panicked";
/// What follows a panic, as part of the same crash.
const EXIT_AFTER_PANIC: &[u8] = b"exited with code 101";
const FAULT: &[u8] = b"fault";
/// Ends the kernel's line on a crash that may have been reported already.
const AT_POWER_OFF: &[u8] = b", before the power-off";
/// How the stock supervisor obeys `restart supervisor`: only a failure makes the kernel restart it.
const SUPERVISOR_RESTARTS: &[u8] = b"pawl: supervisor exited with code 75";

static REPORT: LazyLock<Regex> = LazyLock::new(|| {
    let ascii = syntax::Config::new().unicode(false);
    Regex::builder().syntax(ascii).build_many(&REPORTS).expect("the patterns are valid")
});

/// A process has panicked, faulted, exited with a code other than 0, let its watchdog expire, or
/// failed to start.
pub struct Crash {
    pub process: String,
    /// The first line that tells of its cause.
    pub line: String,
    mentions: Vec<Mention>,
    /// The words for the cause, in the latest of those.
    cause: Vec<u8>,
}

/// Where a line that tells of a crash lies in the output.
struct Mention {
    cause: Range<usize>,
    line_end: usize,
}

impl Crash {
    /// Whether a later line about the same process tells more of this crash, and not of another.
    fn goes_on_in(&self, line: &[u8], cause: &[u8]) -> bool {
        match &*self.cause {
            PANIC => cause == EXIT_AFTER_PANIC,
            FAULT => cause != FAULT && line.windows(7).any(|words| words == b", pc 0x"),
            known => line.ends_with(AT_POWER_OFF) && known.starts_with(cause),
        }
    }

    /// Whether a step that matched this range of the output was waiting for the crash. A pattern
    /// that only passes over it, or that hits a word of the panic's message, was not.
    pub fn is_matched_by(&self, matched: &Range<usize>) -> bool {
        self.mentions.iter().any(|Mention { cause, line_end }| {
            matched.start < cause.end && (cause.start + 1..=line_end + 1).contains(&matched.end)
        })
    }
}

/// The crashes in the whole lines of `output`, in order.
pub fn find(output: &[u8]) -> Vec<Crash> {
    let mut crashes: Vec<Crash> = Vec::new();
    let mut found = REPORT.create_captures();
    let mut next = 0;
    for whole in output.split_inclusive(|&byte| byte == b'\n') {
        let start = next;
        next += whole.len();
        let Some(line) = whole.strip_suffix(b"\n") else { break };
        if line.strip_suffix(AT_POWER_OFF).unwrap_or(line).ends_with(SUPERVISOR_RESTARTS) {
            continue;
        }
        REPORT.captures(line, &mut found);
        let (Some(report), Some(process), Some(cause)) = (
            found.get_match(),
            found.get_group_by_name("process"),
            found.get_group_by_name("cause"),
        ) else {
            continue;
        };
        let process = String::from_utf8_lossy(&line[process]).into_owned();
        let mention = Mention { cause: start + cause.start..start + cause.end, line_end: next - 1 };
        let latest = crashes.iter_mut().rfind(|crash| crash.process == process);
        let (text, cause) = (String::from_utf8_lossy(&line[report.start()..]), &line[cause]);
        match latest.filter(|crash| crash.goes_on_in(line, cause)) {
            Some(crash) => {
                if crash.cause == FAULT {
                    crash.line = text.into_owned();
                }
                crash.cause = cause.to_vec();
                crash.mentions.push(mention);
            }
            None => crashes.push(Crash {
                process,
                line: text.into_owned(),
                mentions: vec![mention],
                cause: cause.to_vec(),
            }),
        }
    }
    crashes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_report_names_its_process() {
        for line in [
            "pawl> ERROR a.b-1: panicked at src/main.rs:3:5: boom",
            "WARN supervisor: a.b-1: page fault at 0x0, pc 0x2011f0; restarting in 10 ms",
            "WARN supervisor: a.b-1: invalid instruction, pc 0x2011f0",
            "WARN supervisor: a.b-1: exited with code 10",
            "WARN supervisor: a.b-1: watchdog expired: no check-in for 5 ms",
            "ERROR supervisor: cannot start a.b-1: out of memory",
            "pawl: a.b-1 exited with code 1",
            "pawl: a.b-1 ended: stack overflow, address 0x7ff000, pc 0x2011f0",
            "pawl: ERROR `a.b-1` cannot start: out of memory",
        ] {
            let crashes = find(format!("first\n{line}\n").as_bytes());
            assert_eq!(
                Vec::from_iter(crashes.iter().map(|one| &*one.process)),
                ["a.b-1"],
                "{line}"
            );
        }
    }

    #[test]
    fn the_lines_about_one_crash_count_once() {
        let fault = "pawl: backtrace of a fault in thread a/main: 2011f0\n";
        let report = "WARN supervisor: a: page fault at 0x0, pc 0x2011f0; restarting in 10 ms\n";
        let last = "pawl: a ended: page fault, address 0x0, pc 0x2011f0, before the power-off\n";
        let exit = "pawl: a exited with code 3, before the power-off\n";
        let count = |lines: &[&str]| find(lines.concat().as_bytes()).len();
        assert_eq!([count(&[fault]), count(&[exit]), count(&[fault, last])], [1; 3]);
        assert_eq!(count(&[fault, report, last]), 1);
        assert_eq!([count(&[fault, report, fault, last]), count(&[fault, report, exit])], [2; 2]);
    }

    #[test]
    fn a_clean_ending_is_no_crash() {
        let output = "supervisor: a: exited with code 0\npawl: a exited with code 0\n\
                      WARN supervisor: a: exited with code 0; restarting in 10 ms\n\
                      pawl: supervisor exited with code 75\n\
                      ERROR a: the sensor is late\nnobody panicked\n";
        assert_eq!(find(output.as_bytes()).len(), 0);
    }

    #[test]
    fn a_step_expects_a_crash_only_by_its_cause() {
        let output = "up\nERROR a: panicked at x: not ready\nWARN supervisor: a: exited with code 101\n\
                      ERROR a: panicked at x: again\ndone\n";
        let crashes = find(output.as_bytes());
        let expected = |text: &str| {
            let start = output.find(text).unwrap();
            Vec::from_iter(
                crashes.iter().map(|one| one.is_matched_by(&(start..start + text.len()))),
            )
        };
        assert_eq!(expected("a: panicked"), [true, false]);
        assert_eq!(expected("code 101"), [true, false]);
        assert_eq!(expected("panicked at x: again\n"), [false, true]);
        assert_eq!(expected("ready"), [false, false]);
        assert_eq!(expected(output), [false, false]);
    }
}
