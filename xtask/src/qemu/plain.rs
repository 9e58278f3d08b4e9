//! The guest's output for a pipe or a file, where a control sequence is only clutter.

use std::io::{self, IsTerminal, Write};

/// Standard output, for a machine's serial line.
pub fn standard_output() -> Box<dyn Write> {
    let output = io::stdout();
    if output.is_terminal() { Box::new(output) } else { Box::new(Plain::new(output)) }
}

/// Leaves out backspaces and the escape sequences of ECMA-48. Text that would overwrite a line starts
/// a new one instead. It holds nothing back, so a prompt appears at once.
pub struct Plain<W> {
    output: W,
    state: State,
    /// Whether the line has any text, and whether a CR has come since.
    has_text: bool,
    has_return: bool,
}

#[derive(Clone, Copy)]
enum State {
    Text,
    /// After ESC, and any intermediate bytes.
    Escape,
    /// After `ESC [`, and any parameters.
    ControlSequence,
}

impl<W: Write> Plain<W> {
    /// Filters what is written to `output`.
    pub fn new(output: W) -> Self {
        Self { output, state: State::Text, has_text: false, has_return: false }
    }

    fn take(&mut self, byte: u8, kept: &mut Vec<u8>) {
        self.state = match (self.state, byte) {
            (_, 0x1b) => State::Escape,
            (State::Escape, b'[') => State::ControlSequence,
            (State::Escape, 0x20..0x30) | (State::ControlSequence, 0x20..0x40) => self.state,
            (State::Escape | State::ControlSequence, 0x30..0x7f) => State::Text,
            // Any other byte breaks a sequence off, so a stray ESC cannot swallow later lines.
            _ => {
                self.take_text(byte, kept);
                State::Text
            }
        };
    }

    fn take_text(&mut self, byte: u8, kept: &mut Vec<u8>) {
        match byte {
            0x08 => {}
            b'\r' => self.has_return = true,
            b'\n' => {
                kept.extend(if self.has_return { &b"\r\n"[..] } else { b"\n" });
                (self.has_text, self.has_return) = (false, false);
            }
            _ => {
                if self.has_text && self.has_return {
                    kept.extend(b"\r\n");
                }
                kept.push(byte);
                (self.has_text, self.has_return) = (true, false);
            }
        }
    }
}

impl<W: Write> Write for Plain<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut kept = Vec::with_capacity(bytes.len());
        bytes.iter().for_each(|&byte| self.take(byte, &mut kept));
        self.output.write_all(&kept).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

#[test]
fn only_text_and_line_ends_are_left_however_the_output_is_cut() {
    for (sent, expected) in [
        ("pawl> \r\x1b[K\x1b[A\r\nnews é\r\npawl> ", "pawl> \r\nnews é\r\npawl> "),
        ("\x1bc\x1b[?7l\x1b[2J\x1b(B\x1b[01;01Hboot\n", "boot\n"),
        ("\r10%\r20%\x08\r\r\n", "10%\r\n20%\r\n"),
        ("a\x1b\nb\x1b[1\nc\td", "a\nb\nc\td"),
    ] {
        for length in [1, 2, 100] {
            let mut plain = Plain::new(Vec::new());
            sent.as_bytes().chunks(length).for_each(|piece| plain.write_all(piece).unwrap());
            assert_eq!(String::from_utf8(plain.output).unwrap(), expected);
        }
    }
}
