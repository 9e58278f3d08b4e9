//! The log of the kernel and the processes.
//!
//! The log is a ring of records, each of which is shown as one row of text. A console process normally
//! shows them. While there is no console process, the kernel's own [`printer`] does.

mod printer;
mod ring;

use core::fmt;

use log::{Level, LevelFilter, Metadata, Record};
pub use printer::{PRIORITY, wake_thread, work};
pub use ring::LogRecord;
use ring::{Ring, Unshown};

use super::shutdown::Stopped;
use crate::arch::board::write_console;
use crate::ipc::{Signal, Subscription};
use crate::sync::SpinLock;
use crate::{preempt, sched};

static RING: SpinLock<Ring> = SpinLock::new(Ring::new()).named("log");
static CONSOLE_PROCESS: Subscription = Subscription::new();

/// The serial port, without any lock.
pub struct Console;

impl fmt::Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        write(text.as_bytes());
        Ok(())
    }
}

#[inline(never)]
fn write(bytes: &[u8]) {
    bytes.chunks(1).for_each(|byte| write_console(if byte == b"\n" { b"\r\n" } else { byte }));
}

fn with_ring<R>(access: impl FnOnce(&mut Ring) -> R) -> R {
    access(&mut RING.lock_irq())
}

struct Logger;

impl log::Log for Logger {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        append(&LogRecord::new(format_args!("pawl: {}{}", prefix(record.level()), record.args())));
    }

    fn flush(&self) {}
}

pub fn init() {
    _ = log::set_logger(&Logger);
    log::set_max_level(LevelFilter::Info);
}

/// The text with which a record of this level begins.
pub fn prefix(level: Level) -> &'static str {
    match level {
        Level::Error => "ERROR ",
        Level::Warn => "WARN ",
        Level::Info | Level::Debug | Level::Trace => "",
    }
}

/// Adds a record to the log, without any prefix.
pub fn print(text: fmt::Arguments) {
    append(&LogRecord::new(text));
}

/// Adds a record to the log. The caller must not be an NMI handler, or hold a lock of the scheduler.
pub fn append(record: &LogRecord) {
    with_ring(|ring| ring.push(record));
    if CONSOLE_PROCESS.signal() {
        return;
    }
    if preempt::context().is_preemptible() {
        printer::print_share(record.as_bytes().len());
    } else if sched::try_current().is_none() {
        show_all(|| with_ring(Ring::next_unshown));
    } else {
        printer::wake_thread();
    }
}

/// Prints by polling the serial port. This is for when no thread can run: while a CPU starts, and
/// while the machine stops.
fn show_all(mut next: impl FnMut() -> Option<Unshown>) {
    while let Some(record) = next().map(Unshown::into_record) {
        write(record.as_bytes());
        write(b"\n");
    }
}

/// Prints every record that may not have been shown, and leaves the cursor at the start of a row.
/// It ignores the ring's lock, which a stopped CPU may hold.
pub(super) fn drain(_: &Stopped) {
    // SAFETY: nothing else runs any more. At worst, a record that was being written is garbled.
    let ring = unsafe { &mut *RING.data_ptr() };
    if printer::take_owed_newline() | ring.take_back() {
        write(b"\n");
    }
    show_all(|| ring.next_unshown());
}

/// The oldest record in the ring whose number is at least `number`, together with its number.
pub fn read(number: u64) -> Option<(u64, LogRecord)> {
    with_ring(|ring| ring.get(number))
}

/// How many records have been added, and how many shown.
pub fn progress() -> pawl_abi::info::LogInfo {
    with_ring(|ring| ring.progress())
}

/// The next record for the console process to show.
pub fn next_unshown() -> Option<LogRecord> {
    with_ring(Ring::next_unshown).map(Unshown::into_record)
}

/// Hands the serial port to a console process, which gets the signal for each new record. With `None`,
/// the kernel takes the port back.
pub fn hand_over(console: Option<Signal>) {
    if console.is_some() {
        printer::give_up_port();
        with_ring(Ring::take_back);
        CONSOLE_PROCESS.set(console);
        CONSOLE_PROCESS.signal();
    } else if CONSOLE_PROCESS.is_taken() {
        CONSOLE_PROCESS.set(None);
        with_ring(Ring::take_back);
        printer::take_port_back();
    }
}
