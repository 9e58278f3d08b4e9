//! Keeps the lines of different processes apart. A line that another process has left unfinished,
//! such as a prompt, is erased and then drawn again below.

use pawl::ProcessId;
use pawl::prelude::*;

/// Clears the row, and steps up so that the line end lands on it again. Whoever reads the serial
/// line as text thus sees what follows start on a line of its own.
const ERASE: &[u8] = b"\r\x1b[K\x1b[A\r\n";
/// The longest unfinished line that is drawn again. A longer one is left where it is.
const REDRAW_LIMIT: usize = 512;

#[derive(Default)]
pub struct Screen {
    /// What has been written since the cursor was last in the first column, and by whom.
    unfinished: Vec<u8>,
    writer: Option<ProcessId>,
}

impl Screen {
    /// The bytes to send for `text` from `writer`.
    pub fn write(&mut self, writer: ProcessId, text: &[u8]) -> Vec<u8> {
        let intrudes = self.writer != Some(writer) && !self.unfinished.is_empty();
        if intrudes && text.ends_with(b"\n") {
            return self.interject(text);
        }
        self.writer = Some(writer);
        [self.append(if intrudes { b"\n" } else { b"" }), self.append(text)].concat()
    }

    /// The bytes to send for whole lines that are not part of the unfinished one.
    pub fn interject(&mut self, lines: &[u8]) -> Vec<u8> {
        if self.unfinished.is_empty() {
            return with_crlf(lines);
        }
        if self.unfinished.len() > REDRAW_LIMIT {
            return [self.append(b"\n"), with_crlf(lines)].concat();
        }
        [ERASE, &with_crlf(lines), &self.unfinished].concat()
    }

    fn append(&mut self, text: &[u8]) -> Vec<u8> {
        for &byte in text {
            if matches!(byte, b'\r' | b'\n') {
                self.unfinished.clear();
            } else if self.unfinished.len() <= REDRAW_LIMIT {
                self.unfinished.push(byte);
            }
        }
        with_crlf(text)
    }
}

fn with_crlf(text: &[u8]) -> Vec<u8> {
    text.split(|&byte| byte == b'\n').collect::<Vec<_>>().join(&b"\r\n"[..])
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHELL: ProcessId = ProcessId::new(1, 0);
    const OTHER: ProcessId = ProcessId::new(2, 0);

    #[test]
    fn a_prompt_is_redrawn_below_other_lines() {
        let mut screen = Screen::default();
        assert_eq!(screen.interject(b"boot\n"), b"boot\r\n");
        assert_eq!(screen.write(SHELL, b"done\n> e"), b"done\r\n> e");
        assert_eq!(screen.interject(b"log\n"), [ERASE, b"log\r\n> e"].concat());
        assert_eq!(screen.write(OTHER, b"news\n"), [ERASE, b"news\r\n> e"].concat());
        assert_eq!(screen.write(SHELL, b"cho"), b"cho");
        assert_eq!(screen.interject(b"log\n"), [ERASE, b"log\r\n> echo"].concat());
    }

    #[test]
    fn two_unfinished_lines_do_not_mix() {
        let mut screen = Screen::default();
        screen.write(SHELL, b"> ");
        assert_eq!(screen.write(OTHER, b"50%"), b"\r\n50%");
    }

    #[test]
    fn a_very_long_line_is_ended_instead() {
        let mut screen = Screen::default();
        screen.write(SHELL, &[b'x'; 2 * REDRAW_LIMIT]);
        assert_eq!(screen.interject(b"log\n"), b"\r\nlog\r\n");
        assert_eq!(screen.interject(b"log\n"), b"log\r\n");
    }
}
