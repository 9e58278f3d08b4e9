//! `println!` and the `log` back end. Each line goes to the kernel's log as one record, so lines do
//! not interleave, and printing never waits for the serial port.

use core::fmt::{self, Write};
use core::mem;
use core::sync::atomic::{AtomicBool, Ordering};

use pawl_abi::info::LogInfo;
use pawl_abi::syscall::{Call, LOG_BYTES, Topic};

use crate::sync::Monitor;
use crate::time::Duration;
use crate::{sys, thread};

/// Prints to the console. The text appears once its line ends, or the process exits.
#[macro_export]
macro_rules! print {
    ($($argument:tt)*) => {
        $crate::__private::print(::core::format_args!($($argument)*), false)
    };
}

/// Prints a line to the console. One of more than 240 bytes is broken into several.
#[macro_export]
macro_rules! println {
    () => {
        $crate::println!("")
    };
    ($($argument:tt)*) => {
        $crate::__private::print(::core::format_args!($($argument)*), true)
    };
}

/// The level of a record that gets no prefix.
const PLAIN: u64 = 0;

/// What `print!` has left without a line end.
static UNFINISHED: Monitor<Line> = Monitor::new(Line::EMPTY);
/// Whether `print!` has ever left any. A program that only prints whole lines takes no lock.
static USES_UNFINISHED: AtomicBool = AtomicBool::new(false);

pub(crate) struct Line {
    bytes: [u8; LOG_BYTES],
    length: usize,
}

impl Line {
    pub(crate) const EMPTY: Self = Self { bytes: [0; LOG_BYTES], length: 0 };

    /// The first record of `text`.
    pub(crate) fn first_of(text: fmt::Arguments) -> Self {
        let mut first = Self::EMPTY;
        let keep = |record: &[u8]| {
            if first.length == 0 {
                first.bytes[..record.len()].copy_from_slice(record);
                first.length = record.len();
            }
        };
        let _ = writeln!(Records { line: Self::EMPTY, emit: keep }, "{text}");
        first
    }

    pub(crate) fn text(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

/// Cuts text into records: at each line end, and between characters where a record is full.
struct Records<F> {
    line: Line,
    emit: F,
}

impl<F: FnMut(&[u8])> Records<F> {
    fn end_line(&mut self) {
        (self.emit)(self.line.text());
        self.line.length = 0;
    }
}

impl<F: FnMut(&[u8])> Write for Records<F> {
    fn write_str(&mut self, mut text: &str) -> fmt::Result {
        while !text.is_empty() {
            let line_length = text.find('\n').unwrap_or(text.len());
            let mut taken = line_length.min(LOG_BYTES - self.line.length);
            while !text.is_char_boundary(taken) {
                taken -= 1;
            }
            self.line.bytes[self.line.length..][..taken].copy_from_slice(&text.as_bytes()[..taken]);
            self.line.length += taken;
            if taken < text.len() {
                self.end_line();
            }
            text = text[taken..].strip_prefix('\n').unwrap_or(&text[taken..]);
        }
        Ok(())
    }
}

pub(crate) fn emit(level: u64, text: &[u8]) {
    // There is nowhere to report a failure to print.
    let _ = sys::call(Call::Log, [level, sys::address(text), text.len() as u64]);
}

/// Emits `line` and `text`, and returns what is left without a line end.
fn write(level: u64, line: Line, text: fmt::Arguments, end_line: bool) -> Line {
    let mut records = Records { line, emit: |text: &[u8]| emit(level, text) };
    let _ = records.write_fmt(text);
    if end_line {
        records.end_line();
    }
    records.line
}

fn take_unfinished() -> Line {
    if USES_UNFINISHED.load(Ordering::SeqCst) {
        mem::replace(&mut UNFINISHED.lock(), Line::EMPTY)
    } else {
        Line::EMPTY
    }
}

/// Prints plain text. No lock is held while it is formatted, so a `Display` may print or panic.
pub fn print(text: fmt::Arguments, end_line: bool) {
    let rest = write(PLAIN, take_unfinished(), text, end_line);
    if rest.length > 0 {
        USES_UNFINISHED.store(true, Ordering::SeqCst);
        let displaced = mem::replace(&mut *UNFINISHED.lock(), rest);
        emit_unless_empty(&displaced);
    }
}

/// Prints the unfinished line, if there is one.
pub(crate) fn flush() {
    emit_unless_empty(&take_unfinished());
}

/// Prints any unfinished line, and waits until the serial port has taken all that the log holds by
/// then. The log's own `flush` does the same.
///
/// It looks again each millisecond, and lends nobody its priority.
pub fn flush_and_wait() {
    let progress = || sys::inspect_record::<LogInfo>(Topic::LogProgress, 0).map(|(info, _)| info);
    flush();
    let end = progress().map_or(0, |info| info.written);
    while progress().is_ok_and(|info| info.shown < end) {
        thread::sleep(Duration::from_millis(1));
    }
}

fn emit_unless_empty(line: &Line) {
    if line.length > 0 {
        emit(PLAIN, line.text());
    }
}

/// Logs an error, whatever the level of `log`, with neither a lock nor the heap.
pub(crate) fn error(text: fmt::Arguments) {
    record(log::Level::Error, text);
}

/// As [`error`], at any level.
pub(crate) fn record(level: log::Level, text: fmt::Arguments) {
    write(level as u64, Line::EMPTY, text, true);
}

pub(crate) fn install_logger() {
    struct Logger;

    impl log::Log for Logger {
        fn enabled(&self, metadata: &log::Metadata) -> bool {
            metadata.level() <= log::max_level()
        }

        fn log(&self, record: &log::Record) {
            write(record.level() as u64, Line::EMPTY, *record.args(), true);
        }

        fn flush(&self) {
            flush_and_wait();
        }
    }

    if log::set_logger(&Logger).is_ok() {
        log::set_max_level(log::LevelFilter::Info);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::prelude::{String, Vec};

    fn records(pieces: &[&str]) -> Vec<String> {
        let mut lines = Vec::new();
        let emit = |text: &[u8]| lines.push(String::from_utf8(text.into()).unwrap());
        let mut records = Records { line: Line::EMPTY, emit };
        pieces.iter().for_each(|piece| records.write_str(piece).unwrap());
        lines
    }

    #[test]
    fn each_line_is_one_record() {
        assert_eq!(records(&["a", "b\n\nc", "\n", "unfinished"]), ["ab", "", "c"]);
    }

    #[test]
    fn a_line_that_just_fits_is_one_record() {
        let line = "x".repeat(LOG_BYTES);
        assert_eq!(records(&[&line, "\n"]), [line]);
    }

    #[test]
    fn a_long_line_breaks_between_characters() {
        let line = alloc::format!("x{}", "é".repeat(LOG_BYTES));
        let records = records(&[&line, "\n"]);
        assert_eq!(records.iter().map(String::len).collect::<Vec<_>>(), [239, 240, 2]);
        assert_eq!(records.concat(), line);
    }
}
