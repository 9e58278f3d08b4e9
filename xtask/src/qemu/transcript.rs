//! What the guest has printed, and the patterns that search it while it grows.

use std::borrow::Cow;
use std::ops::Range;

use regex_automata::Input;
use regex_automata::meta::Regex;
use regex_automata::util::syntax;

/// The shell's prompt.
pub const PROMPT: &str = "pawl> ";

/// A line by which the kernel tells how it fares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sign {
    /// The kernel has printed something, so it has set the serial port up.
    Started,
    Online,
    Panic,
    Halted,
    Refusal,
    PoweringOff,
    Rebooting,
    /// The kernel has stopped for good, but found no way to power off.
    Stranded,
    TraceDone,
    /// The kernel has listed its threads, and stopped.
    TableDone,
}

/// They count anywhere in a line, since the kernel may cut into one that a process has begun.
const SIGNS: [(Sign, &str); 11] = [
    (Sign::Started, "pawl: "),
    (Sign::Online, " cpus online"),
    (Sign::Panic, "pawl: panic"),
    (Sign::Halted, "pawl: halted\n"),
    (Sign::Refusal, "pawl: cannot boot"),
    (Sign::PoweringOff, "pawl: powering off"),
    (Sign::Stranded, "cannot switch this machine off\n"),
    (Sign::Stranded, "cannot restart this machine\n"),
    (Sign::Rebooting, "pawl: rebooting"),
    (Sign::TraceDone, "pawl: trace done\n"),
    (Sign::TableDone, "pawl: end of the threads\n"),
];

/// Follows the text, so that an unfinished line ends neither a line nor a word. Otherwise `1$`
/// would match `12` whenever the two digits arrive apart.
const MORE_TO_COME: u8 = b'_';

/// The serial output, with LF for CRLF.
pub struct Transcript {
    /// The text, then [`MORE_TO_COME`] until the transcript is closed.
    bytes: Vec<u8>,
    length: usize,
    /// Carriage returns that are dropped if a line feed comes next.
    held_returns: usize,
    seen: Vec<Sign>,
}

impl Default for Transcript {
    fn default() -> Self {
        Self { bytes: vec![MORE_TO_COME], length: 0, held_returns: 0, seen: Vec::new() }
    }
}

impl Transcript {
    /// Adds output.
    pub fn push(&mut self, output: &[u8]) {
        self.bytes.truncate(self.length);
        for &byte in output {
            if byte == b'\r' {
                self.held_returns += 1;
                continue;
            }
            let returns = if byte == b'\n' { 0 } else { self.held_returns };
            self.bytes.extend(std::iter::repeat_n(b'\r', returns).chain([byte]));
            self.held_returns = 0;
            for (sign, text) in SIGNS {
                if self.bytes.ends_with(text.as_bytes()) && !self.seen.contains(&sign) {
                    self.seen.push(sign);
                }
            }
        }
        self.length = self.bytes.len();
        // Nothing follows a prompt until the user types, so there the line does end.
        if !self.bytes.ends_with(PROMPT.as_bytes()) {
            self.bytes.push(MORE_TO_COME);
        }
    }

    /// Notes that the guest has stopped, and so has finished its last line.
    pub fn close(&mut self) {
        self.bytes.truncate(self.length);
    }

    /// Forgets older output, but keeps at least `length` bytes. Positions lose their meaning.
    pub fn keep_last(&mut self, length: usize) {
        if self.length > 2 * length {
            self.bytes.drain(..self.length - length);
            self.length = length;
        }
    }

    /// Forgets the signs, for a machine that starts again.
    pub fn forget_signs(&mut self) {
        self.seen.clear();
    }

    /// Whether the kernel has given this sign.
    pub fn has(&self, sign: Sign) -> bool {
        self.seen.contains(&sign)
    }

    /// The number of bytes.
    pub fn len(&self) -> usize {
        self.length
    }

    /// The text, as the bytes that positions refer to.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    /// The text.
    pub fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.bytes[..self.length])
    }

    /// The text from the last panic on.
    pub fn panic(&self) -> Option<String> {
        let text = self.text();
        text.rfind("pawl: panic").map(|start| text[start..].to_owned())
    }

    /// The first match from position `start` on.
    pub fn find(&self, pattern: &Pattern, start: usize) -> Option<Range<usize>> {
        pattern.regex.find(Input::new(&self.bytes).range(start..self.length)).map(|at| at.range())
    }

    /// Where the line that has `position` starts.
    pub fn line_start(&self, position: usize) -> usize {
        self.bytes[..position].iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1)
    }

    /// The line that has `position`.
    pub fn line_at(&self, position: usize) -> Cow<'_, str> {
        let rest = &self.bytes[self.line_start(position)..self.length];
        String::from_utf8_lossy(rest.split(|&byte| byte == b'\n').next().unwrap_or_default())
    }
}

/// A regular expression in which `^` and `$` match at line ends.
pub struct Pattern {
    /// As it was written.
    pub source: String,
    regex: Regex,
}

impl Pattern {
    /// Compiles a pattern, or says what is wrong with it.
    pub fn new(source: &str) -> Result<Self, String> {
        let syntax = syntax::Config::new().multi_line(true).crlf(true).utf8(false);
        let builder =
            Regex::builder().syntax(syntax).configure(Regex::config().utf8_empty(false)).clone();
        let compile = |source: &str| {
            builder.build(source).map_err(|error| match error.syntax_error() {
                Some(cause) => cause.to_string(),
                None => "the regex is too large".to_owned(),
            })
        };
        // The transcript has no CRLF left for a pattern that spells it out.
        let regex = compile(source).and_then(|regex| {
            if source.contains(r"\r\n") {
                compile(&source.replace(r"\r\n", r"\r?\n"))
            } else {
                Ok(regex)
            }
        })?;
        Ok(Self { source: source.to_owned(), regex })
    }

    /// Whether it matches in a finished text.
    pub fn is_in(&self, text: &str) -> bool {
        self.regex.is_match(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many bytes of `output`, arriving one by one, it takes for `pattern` to match.
    fn bytes_until_match(pattern: &str, output: &[u8]) -> Option<usize> {
        let (pattern, mut transcript) = (Pattern::new(pattern).unwrap(), Transcript::default());
        (1..=output.len()).find(|&count| {
            transcript.push(&output[count - 1..count]);
            transcript.find(&pattern, 0).is_some()
        })
    }

    #[test]
    fn a_line_or_word_ends_only_when_the_guest_ends_it() {
        assert_eq!(bytes_until_match("^count 1$", b"count 12\n"), None);
        assert_eq!(bytes_until_match(r"count 1\b", b"count 12\n"), None);
        assert_eq!(bytes_until_match("count 1.", b"count 1"), None);
        assert_eq!(bytes_until_match("^count 1$", b"count 1\n"), Some(8));
        assert_eq!(bytes_until_match("^pawl> $", b"\npawl> "), Some(7));
    }

    #[test]
    fn lf_and_crlf_match_alike() {
        for pattern in [r"^a$\n^b$", r"a\r\nb", r"a\r?\nb"] {
            for output in [&b"\xff\na\nb\n"[..], b"\xff\r\na\r\nb\r\n"] {
                assert!(bytes_until_match(pattern, output).is_some(), "{pattern}");
            }
        }
    }

    #[test]
    fn a_search_reads_on_without_inventing_a_line_start() {
        let mut transcript = Transcript::default();
        transcript.push(b"pawl> echo hi\nhi");
        let pattern = Pattern::new("^(echo )?hi$").unwrap();
        assert_eq!(transcript.find(&pattern, 6), None);
        transcript.close();
        assert_eq!(transcript.find(&pattern, 6), Some(14..16));
    }

    #[test]
    fn a_sign_is_seen_in_pieces_and_remembered() {
        let mut transcript = Transcript::default();
        transcript.push(b"pawl> pawl: pa");
        assert!(!transcript.has(Sign::Panic));
        transcript.push(b"nic: boom\n");
        transcript.keep_last(2);
        assert_eq!(transcript.text(), "m\n");
        assert!(transcript.has(Sign::Panic));
    }
}
