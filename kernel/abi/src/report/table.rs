//! The table of threads that `ps` prints, and that the kernel prints for a machine that has timed out.

use core::fmt::{self, Display, Write};

use super::ThreadName;
use crate::info::{ThreadDetails, ThreadInfo, ThreadState, WaitKind, name};

/// What a thread waits for, in words.
pub struct Awaited<'a> {
    /// The thread's record.
    pub details: &'a ThreadDetails,
    /// The name of the holder's process.
    pub holder_process: &'a str,
}

impl Display for Awaited<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ThreadDetails { address, holder: id, other_holders, deadline, .. } = *self.details;
        let kind = WaitKind::from_raw(self.details.wait.into()).unwrap_or(WaitKind::None);
        let service = name(&self.details.service);
        match kind {
            WaitKind::None => return f.write_str("-"),
            WaitKind::Sleep => return f.write_str("timer"),
            WaitKind::Notification => f.write_str("notification"),
            WaitKind::Receive if service.is_empty() => f.write_str("a call"),
            WaitKind::Receive => write!(f, "a call to {service}"),
            WaitKind::Call if service.is_empty() => f.write_str("endpoint"),
            WaitKind::Call => write!(f, "service {service}"),
            WaitKind::Reply => f.write_str("reply"),
            WaitKind::Join => f.write_str("end"),
            WaitKind::Mutex => write!(f, "mutex {address:#x}"),
            WaitKind::RwLock => write!(f, "rw-lock {address:#x}"),
            WaitKind::Semaphore => write!(f, "semaphore {address:#x}"),
            WaitKind::Condition => write!(f, "condition {address:#x}"),
            WaitKind::Monitor => write!(f, "monitor {address:#x}"),
        }?;
        if id != 0 {
            let link = match kind {
                WaitKind::Reply => "from",
                WaitKind::Join => "of",
                _ => "held by",
            };
            let (process, name) = (self.holder_process, name(&self.details.holder_name));
            write!(f, " {link} {}", ThreadName { process, id, name })?;
        }
        if other_holders != 0 {
            write!(f, " and {other_holders} more")?;
        }
        f.write_str(if deadline == u64::MAX { "" } else { ", timed" })
    }
}

/// The table. Each of its lines has an end.
pub struct ThreadTable<'a, 'name> {
    /// The threads, in the order in which to show them.
    pub threads: &'a [(ThreadInfo, ThreadDetails)],
    /// The name of the process with an id, which is 0 for the kernel.
    pub process: &'a dyn Fn(u32) -> &'name str,
}

const COLUMNS: usize = 9;
/// Each column's heading, its least width, and whether it is aligned to the right.
const LAYOUT: [(&str, usize, bool); COLUMNS] = [
    ("PROCESS", 7, false),
    ("PRIORITY", 8, true),
    ("STATE", 9, false),
    ("CPU", 3, true),
    ("TIME", 12, true),
    ("MISSED", 6, true),
    ("STACK", 5, true),
    ("WAITS FOR", 9, false),
    ("THREAD", 0, false),
];

impl ThreadTable<'_, '_> {
    /// The text of a cell. Row 0 is the headings.
    fn cell(&self, row: usize, column: usize, out: &mut dyn Write) -> fmt::Result {
        let Some((thread, details)) = row.checked_sub(1).map(|index| &self.threads[index]) else {
            return out.write_str(LAYOUT[column].0);
        };
        let (own, effective, micros) =
            (thread.priority, thread.effective_priority, thread.cpu_time / 1000);
        let state = ThreadState::from_raw(thread.state.into()).unwrap_or(ThreadState::Blocked);
        match LAYOUT[column].0 {
            "PROCESS" => out.write_str((self.process)(thread.process)),
            "PRIORITY" if own == effective => write!(out, "{own}"),
            "PRIORITY" => write!(out, "{own}>{effective}"),
            "STATE" => write!(out, "{state}"),
            "CPU" => write!(out, "{}", thread.cpu),
            "TIME" => write!(out, "{}.{:06}s", micros / 1_000_000, micros % 1_000_000),
            "MISSED" => write!(out, "{}", thread.missed_deadlines),
            "STACK" if details.stack_size == 0 => out.write_str("-"),
            "STACK" => {
                write!(out, "{}/{}K", details.stack_used.div_ceil(1024), details.stack_size / 1024)
            }
            "WAITS FOR" if state != ThreadState::Blocked => out.write_str("-"),
            "WAITS FOR" => {
                let holder_process = (self.process)(details.holder_process);
                write!(out, "{}", Awaited { details, holder_process })
            }
            _ => match name(&thread.name) {
                "" => write!(out, "#{}", thread.id),
                name => out.write_str(name),
            },
        }
    }

    fn width(&self, row: usize, column: usize) -> usize {
        struct Counter(usize);
        impl Write for Counter {
            fn write_str(&mut self, text: &str) -> fmt::Result {
                self.0 += text.chars().count();
                Ok(())
            }
        }
        let mut counter = Counter(0);
        _ = self.cell(row, column, &mut counter);
        counter.0
    }
}

impl Display for ThreadTable<'_, '_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = 0..=self.threads.len();
        let widths: [usize; COLUMNS - 1] = core::array::from_fn(|column| {
            rows.clone().map(|row| self.width(row, column)).fold(LAYOUT[column].1, usize::max)
        });
        for row in rows {
            for (column, width) in widths.into_iter().enumerate() {
                let padding = width - self.width(row, column);
                let (before, after) = if LAYOUT[column].2 { (padding, 0) } else { (0, padding) };
                write!(f, "{:before$}", "")?;
                self.cell(row, column, f)?;
                write!(f, "{:after$} ", "")?;
            }
            self.cell(row, COLUMNS - 1, f)?;
            f.write_str("\n")?;
        }
        Ok(())
    }
}
