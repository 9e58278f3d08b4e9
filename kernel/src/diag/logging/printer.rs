//! Prints the log while no console process does, without ever waiting for the serial port.
//!
//! Whoever adds a line gives the port what it takes at once: that line, and a little of what earlier
//! writers have left. A port that keeps up thus has each line before its writer goes on, whatever the
//! writer does next. The rest falls to the `log` thread, which works in short slices.
//!
//! The place in the current line is shared, and its lock is held for a few bytes at a time. So any
//! thread can go on where a preempted one stopped, and none waits for another to be scheduled.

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

/// The `log` thread's, which stands in for the stock console.
pub const PRIORITY: Priority = Priority::new(180);

/// The most bytes that are sent with the lock held.
const STEP_BYTES: usize = 8;
/// The steps that a writer takes for others, and that the thread takes between two rests. They
/// suffice for the longest line.
const SLICE_STEPS: usize = 40;
const REST: Duration = Duration::from_millis(1);
/// About the time of one byte at 115,200 baud.
const BYTE_TIME: Duration = Duration::from_micros(90);

static PRINTER: SpinLock<Printer> = SpinLock::new(Printer::new()).named("serial port");
/// Whether a console process may have left the cursor within a line.
static OWES_NEWLINE: AtomicBool = AtomicBool::new(false);
static THREAD_WAKEUP: Completion = Completion::new();
/// Keeps wake-ups from piling up while the thread is at work.
static IS_WAKEUP_PENDING: AtomicBool = AtomicBool::new(false);

struct Printer {
    record: Option<LogRecord>,
    /// How many of its bytes the port has taken.
    sent: usize,
    /// A line end is to be sent before the line.
    needs_new_row: bool,
    /// The CR of a line end has been sent, and its LF has not.
    has_sent_return: bool,
    /// A console process has the port, or gets it once the line has ended.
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

    /// Sends a few bytes of the current line, or else takes the next.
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

/// Does the part of one who has added a line of `length` bytes. That is more than the line takes, so
/// no number of writers can outrun a port that is always ready.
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

/// Prints what its writers could not. The `log` thread calls this in a loop.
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

/// Whether the cursor may be within somebody else's line. The caller is to end that.
pub fn take_owed_newline() -> bool {
    OWES_NEWLINE.swap(false, SeqCst)
}

/// Finishes the current line, and leaves the port alone from then on.
pub fn give_up_port() {
    PRINTER.lock().is_handed_over = true;
    while print(usize::MAX) == Status::PortBusy {
        if time::sleep_interruptibly(time::now() + BYTE_TIME, &mut IrqGuard::enter()).is_err() {
            *PRINTER.lock() = Printer { is_handed_over: true, ..Printer::new() };
        }
    }
    OWES_NEWLINE.store(true, SeqCst);
}

/// Goes on printing after a console process has ended.
pub fn take_port_back() {
    PRINTER.lock().is_handed_over = false;
    print_share(0);
}
