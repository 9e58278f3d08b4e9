//! Picks the backtraces of processes out of the serial output, and gives their addresses names.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use pawl_abi::report::BACKTRACE;

use super::diagnosis::describe;
use crate::executable::Symbols;

/// The executable of each process, with its debug information, if xtask has built it.
pub type Programs = BTreeMap<String, Arc<[u8]>>;

/// No line of the log is longer.
const LONGEST_LINE: usize = 1024;
const MAX_KEPT: usize = 256;

/// The backtraces that a machine has logged, and that have not been shown.
pub struct Backtraces {
    programs: Programs,
    /// The end of the unfinished line.
    line: Vec<u8>,
    found: VecDeque<Backtrace>,
}

/// One line in the form of [`pawl_abi::report::Backtrace`].
#[derive(Debug, PartialEq)]
struct Backtrace {
    event: String,
    process: String,
    thread: String,
    entries: Vec<Entry>,
}

#[derive(Debug, PartialEq)]
enum Entry {
    /// So many frames in a row have this address.
    Frames(u64, usize),
    /// The caller, if the faulting function had no frame.
    Guess(u64),
    More,
}

impl Backtraces {
    pub fn new(programs: Programs) -> Self {
        Self { programs, line: Vec::new(), found: VecDeque::new() }
    }

    /// Reads more of the serial output.
    pub fn push(&mut self, output: &[u8]) {
        for piece in output.split_inclusive(|&byte| byte == b'\n') {
            self.line.extend_from_slice(piece);
            if piece.ends_with(b"\n") {
                let parsed = Backtrace::parse(&String::from_utf8_lossy(&self.line));
                self.found.extend(parsed.filter(|new| !self.found.contains(new)));
                self.found.drain(..self.found.len().saturating_sub(MAX_KEPT));
                self.line.clear();
            }
        }
        self.line.drain(..self.line.len().saturating_sub(LONGEST_LINE));
    }

    /// Forgets those of other processes.
    pub fn retain(&mut self, is_wanted: impl Fn(&str) -> bool) {
        self.found.retain(|backtrace| is_wanted(&backtrace.process));
    }

    /// The text of the last `count`, with functions, files and lines. All of them then count as shown.
    pub fn take(&mut self, count: usize) -> String {
        let skipped = self.found.len().saturating_sub(count);
        let last = self.found.drain(..).skip(skipped);
        last.map(|one| one.explain(self.programs.get(&one.process).map(|file| &**file))).collect()
    }
}

impl Backtrace {
    fn parse(line: &str) -> Option<Self> {
        let (event, rest) = line.split_once(BACKTRACE)?.1.split_once(" in thread ")?;
        // A thread's name can hold anything, but a process's has no slash and an address no colon.
        let (process, rest) = rest.split_once('/')?;
        let (thread, entries) = rest.rsplit_once(':')?;
        let address = |word| u64::from_str_radix(word, 16).ok();
        let entry = |word| match (word, str::strip_prefix(word, '?'), str::split_once(word, '*')) {
            ("...", ..) => Some(Entry::More),
            (_, Some(word), _) => address(word).map(Entry::Guess),
            (_, _, Some((word, count))) => Some(Entry::Frames(address(word)?, count.parse().ok()?)),
            _ => Some(Entry::Frames(address(word)?, 1)),
        };
        let entries = entries.split_whitespace().map(entry).collect::<Option<_>>()?;
        let [event, process, thread] =
            [event, process, thread].map(|text| text.replace(char::is_control, "?"));
        Some(Self { event, process, thread, entries })
    }

    fn explain(&self, program: Option<&[u8]>) -> String {
        let Self { event, process, thread, entries } = self;
        let mut text = format!("the {event} in thread {process}/{thread}:\n");
        let Some(symbols) = program.and_then(|file| Symbols::new(file).ok()) else {
            return text
                + "  no functions can be named, since the program came without its symbols\n";
        };
        let pc = match entries[..] {
            [Entry::Frames(pc, _), ..] if event == "fault" => Some(pc),
            _ => None,
        };
        // Every panic begins with the same frames, which only report it.
        let is_reporter = |entry: &Entry| match *entry {
            Entry::Frames(address, _) if pc.is_none() => {
                symbols.frames(address.saturating_sub(1)).last().is_some_and(|frame| {
                    let starts = |prefix| frame.function.starts_with(prefix);
                    frame.function.ends_with("rust_begin_unwind")
                        || starts("pawl::start::guest::")
                        || starts("core::panicking::")
                })
            }
            _ => false,
        };
        for (position, entry) in entries.iter().enumerate().skip_while(|(_, one)| is_reporter(one))
        {
            match *entry {
                Entry::Frames(address, count) => {
                    describe(&mut text, &symbols, address, position > 0 || pc.is_none());
                    if count > 1 {
                        text += &format!("{:21}{count} times in a row\n", "");
                    }
                }
                Entry::Guess(caller) if pc.is_some_and(|pc| symbols.is_frameless(pc)) => {
                    describe(&mut text, &symbols, caller, true);
                }
                Entry::Guess(_) => {}
                Entry::More => text += "  and more\n",
            }
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use pawl_abi::report::{self, ThreadName};

    use super::*;

    #[test]
    fn what_the_guest_writes_is_found_in_pieces_and_once() {
        let thread = ThreadName { process: "a.b", id: 3, name: "x/y: 1" };
        let callers = [0xb, 0xb].into_iter().chain(std::iter::repeat(0xc));
        let line = report::Backtrace::of_fault(thread, 0x10, Some(0xa), callers);
        let line = [b"pawl> \xff", line.as_bytes(), b"\r\n"].concat();
        let mut backtraces = Backtraces::new(Programs::new());
        line.repeat(2).chunks(7).for_each(|piece| backtraces.push(piece));
        backtraces.push(b"backtrace of a panic in thread a/b: nonsense\n");
        let [event, process, thread] = ["fault", "a.b", "x/y: 1"].map(String::from);
        let entries = vec![
            Entry::Frames(0x10, 1),
            Entry::Guess(0xa),
            Entry::Frames(0xb, 2),
            Entry::Frames(0xc, report::MAX_FRAMES - 2),
            Entry::More,
        ];
        assert_eq!(backtraces.found, [Backtrace { event, process, thread, entries }]);
        assert!(backtraces.take(1).contains("without its symbols"));
        assert_eq!(backtraces.take(1), "");
    }
}
