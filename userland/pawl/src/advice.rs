//! Lines in the log that explain an [`Error`](crate::Error), which is only a number.
//!
//! The program may well handle the error, and try again for ever. So each line is logged once in a
//! run, and only the first few are. None of this uses the heap.

use core::fmt::{self, Display, Write};
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU32};

use log::Level;
use pawl_abi::image::MAX_NAME;
use pawl_abi::syscall::Topic;

use crate::ipc::shape::{HASH_START, hash};
use crate::print::{self, Line};
use crate::sync::Monitor;
use crate::{ProcessId, sys};

const MAX_LINES: usize = 32;

/// The hashes of the lines that have been logged. A free place holds 0.
static GIVEN: [AtomicU32; MAX_LINES] = [const { AtomicU32::new(0) }; MAX_LINES];
/// The latest line beyond the limit, which is logged after all if the process fails.
static WITHHELD: Monitor<Line> = Monitor::new(Line::EMPTY);
static HAS_WITHHELD: AtomicBool = AtomicBool::new(false);
/// How many calls of [`quietly`] are under way.
static QUIET: AtomicU32 = AtomicU32::new(0);

/// Runs `probe`, for a program that can do without what it asks for. Meanwhile the runtime does not
/// log why a grant or a privilege is missing, or why a call is refused, in any thread.
///
/// ```no_run
/// let clock = pawl::process::quietly(pawl::services::clock::Clock::open).ok();
/// ```
pub fn quietly<T>(probe: impl FnOnce() -> T) -> T {
    QUIET.fetch_add(1, SeqCst);
    let outcome = probe();
    QUIET.fetch_sub(1, SeqCst);
    outcome
}

/// Explains what is surely a mistake.
pub(crate) fn warn(text: fmt::Arguments) {
    give(Level::Warn, text);
}

fn give(level: Level, text: fmt::Arguments) {
    if QUIET.load(SeqCst) != 0 {
        return;
    }
    let mut key = Hasher(HASH_START);
    let _ = key.write_fmt(text);
    let key = key.0.max(1);
    let mut claims = GIVEN.iter().map(|place| place.compare_exchange(0, key, SeqCst, SeqCst));
    match claims.find(|claim| claim.is_ok() || *claim == Err(key)) {
        Some(Ok(_)) => print::record(level, text),
        Some(Err(_)) => {}
        None => {
            let line = Line::first_of(text);
            *WITHHELD.lock() = line;
            HAS_WITHHELD.store(true, SeqCst);
        }
    }
}

/// For when the process fails.
pub(crate) fn give_withheld() {
    if HAS_WITHHELD.swap(false, SeqCst) {
        let line = core::mem::replace(&mut *WITHHELD.lock(), Line::EMPTY);
        print::emit(Level::Info as u64, line.text());
    }
}

struct Hasher(u32);

impl Write for Hasher {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0 = hash(self.0, text.as_bytes());
        Ok(())
    }
}

/// A name from `system.toml`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Name([u8; MAX_NAME]);

impl Name {
    /// It is empty if there is no such process.
    pub(crate) fn of_process(process: ProcessId) -> Self {
        let mut name = Self::default();
        let _ = sys::inspect(Topic::ProcessName, process.index() as u64, &mut name.0);
        name
    }
}

impl Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(pawl_abi::info::name(&self.0))
    }
}
