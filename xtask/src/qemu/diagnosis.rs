//! Explains a bad ending: the functions behind each backtrace, or where each CPU and thread is.

use std::fmt::Write;
use std::io;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::registers::Registers;
use super::{Ending, Guest, Sign};
use crate::executable::Symbols;
use crate::host;

/// The most callers shown for a CPU.
const MAX_FRAMES: usize = 12;
/// The most backtraces of processes that are shown.
const MAX_BACKTRACES: usize = 5;
/// The most lines that are shown of what the log had not yet printed.
const LOG_LINES: usize = 20;
/// How long a kernel may be silent before it counts as unable to list its threads.
const TABLE_PATIENCE: Duration = Duration::from_secs(5);

impl Guest {
    /// What helps to understand why the machine is as it is, or nothing.
    pub fn diagnosis(&mut self) -> String {
        let mut text = String::new();
        if let Err(error) = self.diagnose(&mut text) {
            let _ = writeln!(text, "no further diagnosis: {error:#}");
        }
        text += &self.backtraces.take(MAX_BACKTRACES);
        let complaints = self.take_complaints();
        if !complaints.is_empty() {
            let _ = writeln!(text, "QEMU said:\n{complaints}");
        }
        text.trim_end().to_owned()
    }

    /// The error for a machine that should not have ended like this.
    pub fn failure(&mut self, ending: Ending) -> anyhow::Error {
        anyhow::Error::msg(format!("{ending}\n{}", self.diagnosis()).trim_end().to_owned())
    }

    /// Whether every CPU waits for an interrupt.
    pub(super) fn is_idle(&mut self) -> Result<bool> {
        let dump = self.monitor("info registers -a")?;
        for (number, cpu) in Registers::all(self.arch, &dump).enumerate() {
            if !self.is_halted(number, &cpu)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn is_halted(&mut self, number: usize, cpu: &Registers) -> Result<bool> {
        cpu.is_halted().map_or_else(
            || {
                let before = self.words(number, "1wx", cpu.instruction().wrapping_sub(4))?;
                Ok(before.first().is_some_and(|&instruction| cpu.is_wait(instruction)))
            },
            Ok,
        )
    }

    /// Reads memory as a CPU sees it, in a format of the monitor's `x`. It is empty where that fails.
    fn words(&mut self, cpu: usize, format: &str, address: u64) -> Result<Vec<u64>> {
        let reply = self.monitor_on(cpu, &format!("x/{format} {address:#x}"))?;
        Ok(reply.split_whitespace().skip(1).filter_map(hexadecimal).collect())
    }

    fn diagnose(&mut self, text: &mut String) -> Result<()> {
        let kernel = host::read(self.kernel())?;
        let symbols = Symbols::new(&kernel)?;
        if let Some(panic) = self.transcript.panic() {
            text.push_str("backtrace:\n");
            for (address, is_return) in backtrace(&panic) {
                describe(text, &symbols, address, is_return);
            }
        }
        if matches!(self.ending(), Some(Ending::TimedOut(_) | Ending::Reset)) {
            self.monitor("stop")?;
            let dump = self.monitor("info registers -a")?;
            for (number, cpu) in Registers::all(self.arch, &dump).enumerate() {
                writeln!(text, "cpu {number}: {}", cpu.state(self.is_halted(number, &cpu)?))?;
                let here = cpu.instruction();
                if !cpu.is_in_kernel(here) {
                    writeln!(text, "  {here:#018x} in {}", cpu.other_code())?;
                    continue;
                }
                describe(text, &symbols, here, false);
                for caller in self.callers(number, &cpu)? {
                    if cpu.is_in_kernel(caller) && !symbols.frames(caller).is_empty() {
                        describe(text, &symbols, caller, true);
                    }
                }
            }
        }
        if matches!(self.ending(), Some(Ending::TimedOut(_))) && self.transcript.has(Sign::Online) {
            text.push_str(&self.thread_table()?);
        }
        Ok(())
    }

    /// Has the kernel stop for good, and print the rest of the log and then what `ps` would.
    fn thread_table(&mut self) -> Result<String> {
        // It is part of the diagnosis, and not of the guest's own output.
        self.serial = Box::new(io::sink());
        let start = self.transcript.len();
        if self.arch.is_pc() {
            // A `T` in the console's scratch register tells the kernel what the NMI is for.
            for command in [&format!("o /b 0x3ff {}", b'T'), "cont", "nmi"] {
                self.monitor(command)?;
            }
        } else {
            self.request_table_through_stub()?;
            self.monitor("cont")?;
        }
        let (mut length, mut give_up) = (start, Instant::now() + TABLE_PATIENCE);
        let last_chance = Instant::now() + 6 * TABLE_PATIENCE;
        while !self.transcript.has(Sign::TableDone) {
            if self.transcript.len() > length {
                length = self.transcript.len();
                give_up = last_chance.min(Instant::now() + TABLE_PATIENCE);
            }
            if Instant::now() >= give_up || !matches!(self.ending(), Some(Ending::TimedOut(_))) {
                return Ok("the kernel did not list its threads\n".into());
            }
            self.exchange(None, Some(give_up))?;
        }
        let output = String::from_utf8_lossy(&self.transcript.bytes()[start..]);
        let (log, table) = output.rsplit_once("pawl: threads:\n").unwrap_or_default();
        let log = Vec::from_iter(log.lines().filter(|line| !line.is_empty()));
        let mut text = String::new();
        let mut section = |heading: &str, lines: &[&str]| {
            text += if lines.is_empty() { "" } else { heading };
            text.extend(
                lines.iter().map(|line| format!("  {}\n", line.replace(char::is_control, "?"))),
            );
        };
        section("the log went on:\n", &log[log.len().saturating_sub(LOG_LINES)..]);
        let rows = table.lines().take_while(|&line| line != "pawl: end of the threads");
        section("threads:\n", &Vec::from_iter(rows));
        Ok(text)
    }

    /// The return addresses in a chain of frame pointers.
    fn callers(&mut self, number: usize, cpu: &Registers) -> Result<Vec<u64>> {
        let (mut callers, mut frame) = (Vec::new(), cpu.frame_pointer());
        while frame != 0 && callers.len() < MAX_FRAMES {
            let [outer, caller] = self.words(number, "2gx", cpu.record_of(frame))?[..] else {
                break;
            };
            callers.push(caller);
            frame = outer;
        }
        Ok(callers)
    }
}

/// The addresses in a panic's backtrace, and whether each is a return address. One that the report
/// has named before is the faulting instruction itself.
fn backtrace(panic: &str) -> Vec<(u64, bool)> {
    let heading = panic.split("  at 0x").next().unwrap_or_default();
    let words = panic.lines().filter_map(|line| line.strip_prefix("  at ")?.split(' ').next());
    words.filter_map(hexadecimal).map(|at| (at, !heading.contains(&format!("{at:x}")))).collect()
}

fn hexadecimal(word: &str) -> Option<u64> {
    u64::from_str_radix(word.strip_prefix("0x")?, 16).ok()
}

pub(super) fn describe(text: &mut String, symbols: &Symbols, address: u64, is_return: bool) {
    // A return address may already belong to the next line, or to the next function.
    let frames = symbols.frames(address.saturating_sub(is_return.into()));
    let places = Vec::from_iter(frames.iter().map(ToString::to_string));
    let places = places.join(&format!("\n{:21}inlined in ", ""));
    let _ = writeln!(text, "{}", format!("  {address:#018x} {places}").trim_end());
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_faulting_address_is_exact() {
        let panic =
            "pawl: panic: fault\nrip 0xffff8010\n  at 0xffff8010\n  at 0xffff8200\npawl: halted";
        assert_eq!(super::backtrace(panic), [(0xffff_8010, false), (0xffff_8200, true)]);
    }
}
