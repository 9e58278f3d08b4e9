//! The latest lines of the log, and how far the console has got with them.

use core::fmt;

use pawl_abi::syscall::LOG_BYTES;

const LINES: usize = 1024;
/// A record, and the level and process name before it.
const LINE_BYTES: usize = LOG_BYTES + 46;

/// One line, without its end. What does not fit is cut off.
#[derive(Clone, Copy)]
pub struct Line {
    length: u16,
    bytes: [u8; LINE_BYTES],
}

impl Line {
    pub const EMPTY: Self = Self { length: 0, bytes: [0; LINE_BYTES] };

    pub fn new(text: fmt::Arguments) -> Self {
        let mut line = Self::EMPTY;
        _ = fmt::write(&mut line, text);
        line
    }

    pub fn extend(&mut self, bytes: &[u8]) {
        let room = &mut self.bytes[self.length.into()..];
        let length = bytes.len().min(room.len());
        room[..length].copy_from_slice(&bytes[..length]);
        self.length += length as u16;
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }
}

impl fmt::Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.extend(text.as_bytes());
        Ok(())
    }
}

/// Lines are numbered from 0, for ever.
pub struct Ring {
    lines: [Line; LINES],
    written: u64,
    shown: u64,
    /// The line `shown` has been handed out, and may be only partly on the console.
    is_showing: bool,
}

/// What the console is to show next.
#[expect(clippy::large_enum_variant, reason = "it is returned, and never stored")]
pub enum Unshown {
    Line(Line),
    /// This many lines were overwritten before they were shown.
    Lost(u64),
}

impl Unshown {
    pub fn into_line(self) -> Line {
        match self {
            Self::Line(line) => line,
            Self::Lost(count) => {
                Line::new(format_args!("pawl: {count} lines of the log were lost"))
            }
        }
    }
}

impl Ring {
    pub const fn new() -> Self {
        Self { lines: [Line::EMPTY; LINES], written: 0, shown: 0, is_showing: false }
    }

    pub fn push(&mut self, line: &Line) {
        self.lines[self.written as usize % LINES] = *line;
        self.written += 1;
    }

    fn oldest(&self) -> u64 {
        self.written.saturating_sub(LINES as u64)
    }

    /// The first line that is kept from `number` on, and its number.
    pub fn get(&self, number: u64) -> Option<(u64, Line)> {
        let number = number.max(self.oldest());
        (number < self.written).then(|| (number, self.lines[number as usize % LINES]))
    }

    /// Asking also says that the line before has been shown.
    pub fn next_unshown(&mut self) -> Option<Unshown> {
        self.shown += u64::from(core::mem::take(&mut self.is_showing));
        let (number, line) = self.get(self.shown)?;
        let lost = number - core::mem::replace(&mut self.shown, number);
        self.is_showing = lost == 0;
        Some(if lost == 0 { Unshown::Line(line) } else { Unshown::Lost(lost) })
    }

    /// For when whoever was showing a line has been stopped: it is handed out again. Returns
    /// whether there was one.
    pub fn take_back(&mut self) -> bool {
        core::mem::take(&mut self.is_showing)
    }
}
