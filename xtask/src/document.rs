//! A TOML file that a user wrote, and errors that point into it.

use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Error, Result};
use pawl_abi::image::nearest_name;
use serde::de::DeserializeOwned;

use crate::error::bad_input;
use crate::host;

const MAX_SIZE: usize = 1 << 20;

/// The text of a file, with LF line ends whatever the file has.
pub struct Document {
    path: PathBuf,
    text: String,
}

impl Document {
    /// Reads a file in UTF-8, or in UTF-16 with a byte-order mark.
    pub fn load(path: &Path) -> Result<Self> {
        let (text, fault) = decode(&host::read_input(path, MAX_SIZE)?);
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let document = Self { path: path.to_owned(), text };
        let advice = "save the file as UTF-8";
        if let Some(at) = document.text.find('\0') {
            let cause = "a NUL character, as in a binary file or UTF-16 with no byte-order mark";
            return Err(document.error(at..at, format_args!("{cause}; {advice}")));
        }
        let end = document.text.len();
        match fault {
            Some(encoding) => {
                Err(document.error(end..end, format_args!("not {encoding}; {advice}")))
            }
            None => Ok(document),
        }
    }

    /// Parses the file.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        toml::from_str(&self.text).map_err(|error| {
            let span = error.span().unwrap_or_default();
            let message = error.message().trim_end().replacen(" field `", " key `", 1);
            let message = format!("{message}{}", guess(&message).unwrap_or_default());
            // Some of the parser's messages make sense only beside the text that they are about.
            match self.text.lines().nth(self.line(&span) - 1).map(str::trim_ascii) {
                Some(line) if (1..200).contains(&line.len()) && span != (0..0) => {
                    self.error(span, format_args!("{message}{}\n    {line}", invisible(line)))
                }
                _ => self.error(span, message),
            }
        })
    }

    /// The file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A path that the file gives relative to itself.
    pub fn resolve(&self, relative: &Path) -> PathBuf {
        self.path.with_file_name("").join(relative)
    }

    /// `FILE:LINE` of a range of the text.
    pub fn place(&self, span: Range<usize>) -> String {
        format!("{}:{}", host::shown(&self.path), self.line(&span))
    }

    /// An error about a range of the text.
    pub fn error(&self, span: Range<usize>, cause: impl Display) -> Error {
        bad_input!("{}: {cause}", self.place(span))
    }

    fn line(&self, span: &Range<usize>) -> usize {
        1 + self.text.bytes().take(span.start).filter(|&byte| byte == b'\n').count()
    }
}

/// The nearest choice, for a message of the form "unknown key `a`, expected one of `b`, `c`".
fn guess(message: &str) -> Option<String> {
    let mut quoted = message.strip_prefix("unknown ")?.split('`').skip(1).step_by(2);
    nearest_name(quoted.next()?, quoted).map(|name| format!("; did you mean `{name}`?"))
}

/// Names a character that came with text pasted from a page, and looks like a space or like
/// nothing.
fn invisible(line: &str) -> String {
    let hides = |&c: &char| !c.is_ascii() && (c.is_whitespace() || "\u{200b}\u{feff}".contains(c));
    let name = |c| format!(" (the line has the invisible character U+{:04X})", u32::from(c));
    line.chars().find(hides).map(name).unwrap_or_default()
}

/// The text up to the first fault, and the encoding that the fault breaks if there is one.
fn decode(bytes: &[u8]) -> (String, Option<&'static str>) {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units = bytes.as_chunks().0.iter().copied().map(unit);
        let text: String = char::decode_utf16(units).map_while(Result::ok).collect();
        let is_whole = text.encode_utf16().count() * 2 == bytes.len();
        (text, (!is_whole).then_some("valid UTF-16"))
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => {
            let valid = rest.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            (valid.to_owned(), (valid.len() < rest.len()).then_some("valid UTF-8"))
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn read(bytes: &[u8]) -> Result<BTreeMap<String, String>> {
        let file = tempfile::NamedTempFile::new().unwrap();
        host::write(file.path(), bytes).unwrap();
        Document::load(file.path())?.parse()
    }

    #[test]
    fn every_marked_encoding_and_line_end_reads_alike() {
        for end in ["\n", "\r\n", "\r"] {
            let plain = "a = 'é'\nb = '''\nx\ny'''\n".replace('\n', end);
            let marked = format!("\u{feff}{plain}");
            let little: Vec<_> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<_> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [plain.as_bytes(), marked.as_bytes(), &little, &big] {
                let table = read(bytes).unwrap();
                assert_eq!((&*table["a"], &*table["b"]), ("é", "x\ny"));
            }
        }
    }

    #[test]
    fn another_encoding_is_refused_at_its_line() {
        for (bytes, expected) in [
            (&b"a = 'x'\nb = '\xe9'\n"[..], ":2: not valid UTF-8"),
            (b"\xff\xfe\n\0\n\0\x00\xd8a\0", ":3: not valid UTF-16"),
            (b"a\0 \0=\0", ":1: a NUL character"),
        ] {
            let message = read(bytes).unwrap_err().to_string();
            assert!(message.contains(expected), "{message}");
        }
    }
}
