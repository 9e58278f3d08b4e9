//! Prints the log while no console process does, without ever waiting for the serial port.
//!
//! A thread that adds a record also prints as much as the serial port accepts without waiting: its own
//! record, and a little of any backlog. If the port keeps up, each record is therefore out before its
//! writer continues, whatever the writer does next. The `log` thread prints the rest, in short slices.
//!
//! All threads share the position in the current record, and hold its lock for only a few bytes at a
//! time. Any thread can thus continue where a preempted one stopped, and no thread waits for another to
//! be scheduled.

use core::mem::take;
use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use pawl_abi::Priority;
use pawl_sync::atomic::AtomicBool;

use super::ring::{LogRecord, Ring};
use super::with_ring;
use crate::arch::board::try_write_console;
use crate::sync::{Completion, IrqGuard, SpinLock};
use crate::time;

/// The priority of the `log` thread, which stands in for the stock console process.
pub const PRIORITY: Priority = Priority::new(180);

/// The most bytes that are sent with the lock held.
const STEP_BYTES: usize = 8;
/// How many steps a writer spends on the backlog, and how many the `log` thread takes between two
/// sleeps. This is enough for the longest record.
const SLICE_STEPS: usize = 40;
const REST: Duration = Duration::from_millis(1);
/// About the time of one byte at 115,200 baud.
const BYTE_TIME: Duration = Duration::from_micros(90);

static PRINTER: SpinLock<Printer> = SpinLock::new(Printer::new()).named("serial port");
/// Whether a console process may have left the cursor in the middle of a row.
static OWES_NEWLINE: AtomicBool = AtomicBool::new(false);
static THREAD_WAKEUP: Completion = Completion::new();
/// Keeps wake-ups from piling up while the thread is at work.
static IS_WAKEUP_PENDING: AtomicBool = AtomicBool::new(false);

struct Printer {
    record: Option<LogRecord>,
    /// How many bytes of the record the port has taken.
    sent: usize,
    /// A newline must be sent before the record.
    needs_new_row: bool,
    /// The CR of a newline has been sent, and its LF has not.
    has_sent_return: bool,
    /// A console process has the port, or gets it once the current record is out.
    is_handed_over: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Unfinished,
    PortBusy,
    Finished,
}

impl Printer {
    const fn new() -> Self {
        Self {
            record: None,
            sent: 0,
            needs_new_row: false,
            has_sent_return: false,
            is_handed_over: false,
        }
    }

    /// Sends a few bytes of the current record, or else fetches the next record.
    fn step(&mut self) -> Status {
        let Some(record) = &self.record else { return self.take_record() };
        let text = record.as_bytes();
        for _ in 0..STEP_BYTES {
            let byte = text.get(self.sent).filter(|_| !self.needs_new_row).map_or(b'\n', |&it| it);
            let is_return = byte == b'\n' && !self.has_sent_return;
            if !try_write_console(if is_return { b'\r' } else { byte }) {
                return Status::PortBusy;
            }
            self.has_sent_return = is_return;
            self.sent += usize::from(!is_return && !take(&mut self.needs_new_row));
            if self.sent > text.len() {
                with_ring(Ring::mark_shown);
                self.record = None;
                break;
            }
        }
        Status::Unfinished
    }

    #[inline(never)]
    fn take_record(&mut self) -> Status {
        if self.is_handed_over {
            return Status::Finished;
        }
        let Some(unshown) = with_ring(Ring::next_unshown) else { return Status::Finished };
        self.record = Some(unshown.into_record());
        (self.sent, self.needs_new_row) = (0, take_owed_newline());
        Status::Unfinished
    }
}

fn print(steps: usize) -> Status {
    let mut statuses = (0..steps).map(|_| PRINTER.lock().step());
    statuses.find(|&status| status != Status::Unfinished).unwrap_or(Status::Unfinished)
}

/// Does the printing that is due from a thread that has added a record of `length` bytes. The thread
/// prints more than it has added, so no number of writers can outrun a port that is always ready.
pub fn print_share(length: usize) {
    if print(length / STEP_BYTES + 3 + SLICE_STEPS) != Status::Finished {
        wake_thread();
    }
}

pub fn wake_thread() {
    if !IS_WAKEUP_PENDING.swap(true, SeqCst) {
        THREAD_WAKEUP.complete();
    }
}

/// Prints the backlog that the writers have left. The `log` thread calls this in a loop.
pub fn work() {
    THREAD_WAKEUP.wait();
    IS_WAKEUP_PENDING.store(false, SeqCst);
    loop {
        match print(SLICE_STEPS) {
            Status::Unfinished => time::sleep_for(REST),
            Status::PortBusy => time::sleep_for(BYTE_TIME),
            Status::Finished => return,
        }
    }
}

/// Whether a console process may have left a row unfinished. If so, the caller must send a newline.
pub fn take_owed_newline() -> bool {
    OWES_NEWLINE.swap(false, SeqCst)
}

/// Finishes the current record, and leaves the port alone from then on.
pub fn give_up_port() {
    PRINTER.lock().is_handed_over = true;
    while print(usize::MAX) == Status::PortBusy {
        if time::sleep_interruptibly(time::now() + BYTE_TIME, &mut IrqGuard::enter()).is_err() {
            *PRINTER.lock() = Printer { is_handed_over: true, ..Printer::new() };
        }
    }
    OWES_NEWLINE.store(true, SeqCst);
}

/// Resumes printing after a console process has ended.
pub fn take_port_back() {
    PRINTER.lock().is_handed_over = false;
    print_share(0);
}
