//! The latest records of the log, and which of them the console has shown.

use core::fmt;

use pawl_abi::Priority;
use pawl_abi::info::LogInfo;
use pawl_abi::syscall::LOG_BYTES;

const RECORDS: usize = 1024;
/// Room for a process's text, and for the level and process name before it.
const RECORD_BYTES: usize = LOG_BYTES + 46;

/// One entry of the log, without a final newline. Text that does not fit is cut off.
#[derive(Clone, Copy)]
pub struct LogRecord {
    /// How urgent the record is. The console process shows it at this priority.
    pub priority: Priority,
    length: u16,
    bytes: [u8; RECORD_BYTES],
}

impl LogRecord {
    pub const EMPTY: Self = Self { priority: Priority::MIN, length: 0, bytes: [0; RECORD_BYTES] };

    pub fn new(text: fmt::Arguments) -> Self {
        let mut record = Self::EMPTY;
        _ = fmt::write(&mut record, text);
        record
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

impl fmt::Write for LogRecord {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.extend(text.as_bytes());
        Ok(())
    }
}

/// Records are numbered from 0, and a number is never reused. When the ring is full, a new record
/// overwrites the oldest. If that one had not been shown, the console shows a notice of the loss.
pub struct Ring {
    records: [LogRecord; RECORDS],
    written: u64,
    /// The records before this one have been shown, or were lost, or are `current`.
    taken: u64,
    /// The next record to show. It is a copy, so a flood of records cannot overwrite it while the console
    /// shows a notice of loss. Every notice is therefore followed by a record.
    current: LogRecord,
    has_current: bool,
    /// How many records just before `current` were lost. It becomes 0 once the notice has been shown.
    lost: u64,
    /// The notice, or else `current`, has been handed out, and may be only partly on the console.
    is_showing: bool,
}

/// What the console is to show next.
#[expect(clippy::large_enum_variant, reason = "it is returned, and never stored")]
pub enum Unshown {
    LogRecord(LogRecord),
    /// This many records were overwritten before they were shown. The priority is the next record's.
    Lost(u64, Priority),
}

impl Unshown {
    pub fn into_record(self) -> LogRecord {
        match self {
            Self::LogRecord(record) => record,
            Self::Lost(count, priority) => LogRecord {
                priority,
                ..LogRecord::new(format_args!("pawl: {count} lines of the log were lost"))
            },
        }
    }
}

impl Ring {
    pub const fn new() -> Self {
        // All zeros, so that the ring takes no room in the kernel's file.
        const UNUSED: LogRecord = LogRecord { priority: Priority::IDLE, ..LogRecord::EMPTY };
        Self {
            records: [UNUSED; RECORDS],
            written: 0,
            taken: 0,
            current: UNUSED,
            has_current: false,
            lost: 0,
            is_showing: false,
        }
    }

    pub fn push(&mut self, record: &LogRecord) {
        self.records[self.written as usize % RECORDS] = *record;
        self.written += 1;
    }

    /// The number of the oldest record in the ring whose number is at least `number`.
    fn first_kept(&self, number: u64) -> Option<u64> {
        let oldest = self.written.saturating_sub(RECORDS as u64);
        Some(number.max(oldest)).filter(|&number| number < self.written)
    }

    /// The oldest record in the ring whose number is at least `number`, together with its number.
    pub fn get(&self, number: u64) -> Option<(u64, LogRecord)> {
        self.first_kept(number).map(|number| (number, self.records[number as usize % RECORDS]))
    }

    pub fn progress(&self) -> LogInfo {
        LogInfo { written: self.written, shown: self.taken - u64::from(self.has_current) }
    }

    /// Marks the record or notice that was handed out last as shown.
    pub fn mark_shown(&mut self) {
        if core::mem::take(&mut self.is_showing) && core::mem::take(&mut self.lost) == 0 {
            self.has_current = false;
        }
    }

    /// Hands out what to show next. The call also marks the previous record or notice as shown.
    pub fn next_unshown(&mut self) -> Option<Unshown> {
        self.mark_shown();
        if !self.has_current {
            let number = self.first_kept(self.taken)?;
            self.current = self.records[number as usize % RECORDS];
            (self.has_current, self.lost, self.taken) = (true, number - self.taken, number + 1);
        }
        self.is_showing = true;
        Some(match self.lost {
            0 => Unshown::LogRecord(self.current),
            lost => Unshown::Lost(lost, self.current.priority),
        })
    }

    /// Makes the record or notice that was being shown come up again, because the thread that was
    /// showing it has been stopped. Returns whether there was one.
    pub fn take_back(&mut self) -> bool {
        core::mem::take(&mut self.is_showing)
    }
}
