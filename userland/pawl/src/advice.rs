//! Lines in the log that explain an [`Error`](crate::Error), which is only a number.
//!
//! The program may well handle the error, and try again for ever. So each line is logged once in a
//! run, and only the first few are. None of this uses the heap.

use core::fmt::{self, Display, Write};
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use log::Level;
use pawl_abi::image::MAX_NAME;
use pawl_abi::syscall::Topic;

use crate::ipc::shape::{HASH_START, hash};
use crate::print::{self, Line};
use crate::sync::Monitor;
use crate::{ProcessId, sys};

const MAX_LINES: usize = 32;
/// The most lines that differ only in their digits, as when a program tries `adc0`, `adc1` and so on.
const MAX_RELATIVES: usize = 3;

/// The hashes of the lines that have been logged. A free place holds 0.
static GIVEN: [AtomicU64; MAX_LINES] = [const { AtomicU64::new(0) }; MAX_LINES];
/// The latest line beyond those limits, which is logged after all if the process fails.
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
    give(Level::Warn, text, text);
}

/// Explains what a program may have expected. The remedy is worked out only if the problem is new.
pub(crate) fn note(problem: fmt::Arguments, remedy: &dyn Display) {
    give(Level::Info, problem, format_args!("{problem}: {remedy}"));
}

fn give(level: Level, problem: fmt::Arguments, text: fmt::Arguments) {
    if QUIET.load(SeqCst) != 0 {
        return;
    }
    let mut hasher = Hasher { whole: HASH_START, family: HASH_START };
    let _ = hasher.write_fmt(problem);
    let (key, mut relatives) = (u64::from(hasher.family) << 32 | u64::from(hasher.whole) | 1, 0);
    for place in &GIVEN {
        match place.compare_exchange(0, key, SeqCst, SeqCst) {
            Ok(_) => return print::record(level, text),
            Err(other) if other == key => return,
            Err(other) => relatives += usize::from(other >> 32 == key >> 32),
        }
        if relatives == MAX_RELATIVES {
            break;
        }
    }
    let line = Line::first_of(text);
    *WITHHELD.lock() = line;
    HAS_WITHHELD.store(true, SeqCst);
}

/// For when the process fails.
pub(crate) fn give_withheld() {
    if HAS_WITHHELD.swap(false, SeqCst) {
        let line = core::mem::replace(&mut *WITHHELD.lock(), Line::EMPTY);
        print::emit(Level::Info as u64, line.text());
    }
}

struct Hasher {
    whole: u32,
    /// Of all but the digits.
    family: u32,
}

impl Write for Hasher {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.whole = hash(self.whole, text.as_bytes());
        let letters = text.bytes().filter(|byte| !byte.is_ascii_digit());
        self.family = letters.fold(self.family, |state, byte| hash(state, &[byte]));
        Ok(())
    }
}

/// A name from `system.toml`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Name(pub(crate) [u8; MAX_NAME]);

impl Name {
    /// It is empty if there is no such process.
    pub(crate) fn of_process(process: ProcessId) -> Self {
        let mut name = Self::default();
        let _ = sys::inspect(Topic::ProcessName, process.index() as u64, &mut name.0);
        name
    }
}

impl AsRef<str> for Name {
    fn as_ref(&self) -> &str {
        pawl_abi::info::name(&self.0)
    }
}

impl Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_ref())
    }
}
