//! The log of the kernel and the processes.
//!
//! A console process shows it. While there is none, the kernel's [`printer`] does.

mod printer;
mod ring;

use core::cell::UnsafeCell;
use core::fmt;

use log::{Level, LevelFilter, Metadata, Record};
pub use printer::{PRIORITY, wake_thread, work};
pub use ring::LogRecord;
use ring::{Ring, Unshown};

use crate::arch::board::write_console;
use crate::ipc::{Signal, Subscription};
use crate::sync::SpinLock;
use crate::{preempt, sched};

/// Apart from its lock, so that a panic can read it whoever holds that.
struct SharedRing(UnsafeCell<Ring>);

// SAFETY: `with_ring` and `drain` give it to one CPU at a time.
unsafe impl Sync for SharedRing {}

static RING: SharedRing = SharedRing(UnsafeCell::new(Ring::new()));
static RING_LOCK: SpinLock<()> = SpinLock::new(()).named("log");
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
    let _lock = RING_LOCK.lock_irq();
    // SAFETY: the lock is held.
    access(unsafe { &mut *RING.0.get() })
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

/// What a line says of its level.
pub fn prefix(level: Level) -> &'static str {
    match level {
        Level::Error => "ERROR ",
        Level::Warn => "WARN ",
        Level::Info | Level::Debug | Level::Trace => "",
    }
}

/// Adds a line to the log as it is.
pub fn print(text: fmt::Arguments) {
    append(&LogRecord::new(text));
}

/// Adds a line. Any context but an NMI may, unless it holds a lock of the scheduler.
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

/// Prints by polling, for when there are no threads: at the start of a CPU, and at the end.
fn show_all(mut next: impl FnMut() -> Option<Unshown>) {
    while let Some(record) = next().map(Unshown::into_record) {
        write(record.as_bytes());
        write(b"\n");
    }
}

/// Prints all that may not have been shown, and leaves the cursor at the start of a line.
///
/// # Safety
/// Nothing else may ever run again.
pub unsafe fn drain() {
    // SAFETY: the caller's promise. At worst, a line that was being written is garbled.
    let ring = unsafe { &mut *RING.0.get() };
    if printer::take_owed_line_end() | ring.take_back() {
        write(b"\n");
    }
    show_all(|| ring.next_unshown());
}

/// The first line that is kept from `number` on, and its number.
pub fn read(number: u64) -> Option<(u64, LogRecord)> {
    with_ring(|ring| ring.get(number))
}

/// How many lines have been added, and how many shown.
pub fn progress() -> pawl_abi::info::LogInfo {
    with_ring(|ring| ring.progress())
}

/// The next line for the console process to show.
pub fn next_unshown() -> Option<LogRecord> {
    with_ring(Ring::next_unshown).map(Unshown::into_record)
}

/// Leaves the serial port to a console process, or with `None` takes it back.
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
