//! Line editing and history, for a VT100 terminal. Bytes go in, and echo and lines come out.

use alloc::collections::VecDeque;
use core::fmt::Write;
use core::mem;

use pawl::prelude::*;

use crate::keys::{Key, Keyboard};

pub const PROMPT: &str = "pawl> ";
/// The most characters in a line.
pub const LINE_LIMIT: usize = 128 << 10;
const HISTORY_LINES: usize = 64;
/// Longer lines are not remembered.
const HISTORY_WIDTH: usize = 1024;

#[derive(Debug, PartialEq, Eq)]
pub struct TooLong;

#[derive(Default)]
pub struct Editor {
    keyboard: Keyboard,
    line: Vec<char>,
    cursor: usize,
    overflowed: bool,
    /// Newest first.
    history: VecDeque<Vec<char>>,
    /// How many lines back the history is shown, and the line that was being typed before.
    recalled: usize,
    draft: Vec<char>,
}

impl Editor {
    /// Takes one byte, and adds what the terminal should show to `echo`. Returns the line if the
    /// byte ends it.
    pub fn feed(&mut self, byte: u8, echo: &mut String) -> Option<Result<String, TooLong>> {
        let (cursor, end) = (self.cursor, self.line.len());
        match self.keyboard.feed(byte)? {
            Key::Enter => return Some(self.finish(echo)),
            Key::Cancel => {
                self.move_to(end, echo);
                echo.push_str("^C");
                self.line.clear();
                self.overflowed = false;
                return Some(self.finish(echo));
            }
            Key::Character(_) if end == LINE_LIMIT => self.overflowed = true,
            Key::Character(character) => self.replace(cursor, cursor, &[character], echo),
            Key::Backspace => self.replace(cursor.saturating_sub(1), cursor, &[], echo),
            Key::Delete => self.replace(cursor, end.min(cursor + 1), &[], echo),
            Key::EraseToStart => self.replace(0, cursor, &[], echo),
            Key::EraseToEnd => self.replace(cursor, end, &[], echo),
            Key::EraseWord => self.replace(self.word_start(), cursor, &[], echo),
            Key::Left => self.move_to(cursor.saturating_sub(1), echo),
            Key::Right => self.move_to(end.min(cursor + 1), echo),
            Key::Home => self.move_to(0, echo),
            Key::End => self.move_to(end, echo),
            Key::Up => self.recall(self.history.len().min(self.recalled + 1), echo),
            Key::Down => self.recall(self.recalled.saturating_sub(1), echo),
        }
        None
    }

    fn finish(&mut self, echo: &mut String) -> Result<String, TooLong> {
        echo.push('\n');
        let line = mem::take(&mut self.line);
        (self.cursor, self.recalled) = (0, 0);
        if mem::take(&mut self.overflowed) {
            return Err(TooLong);
        }
        let text: String = line.iter().collect();
        let is_new = self.history.front() != Some(&line);
        if is_new && !text.trim().is_empty() && line.len() <= HISTORY_WIDTH {
            self.history.truncate(HISTORY_LINES - 1);
            self.history.push_front(line);
        }
        Ok(text)
    }

    fn word_start(&self) -> usize {
        let before = &self.line[..self.cursor];
        let word_end = before.iter().rposition(|&character| character != ' ').unwrap_or(0);
        before[..word_end].iter().rposition(|&character| character == ' ').map_or(0, |gap| gap + 1)
    }

    fn recall(&mut self, steps: usize, echo: &mut String) {
        if steps == self.recalled {
            return;
        }
        if mem::replace(&mut self.recalled, steps) == 0 {
            self.draft = self.line.clone();
        }
        let line = steps.checked_sub(1).map_or(&self.draft, |age| &self.history[age]).clone();
        self.replace(0, self.line.len(), &line, echo);
    }

    /// Puts `text` in place of the characters from `start` to `end`, and the cursor after it.
    fn replace(&mut self, start: usize, end: usize, text: &[char], echo: &mut String) {
        self.move_to(start, echo);
        self.line.splice(start..end, text.iter().copied());
        self.move_to(self.line.len(), echo);
        if end - start > text.len() {
            echo.push_str("\x1b[K");
        }
        self.move_to(start + text.len(), echo);
    }

    fn move_to(&mut self, position: usize, echo: &mut String) {
        match self.cursor.checked_sub(position) {
            Some(0) => {}
            Some(back) => write!(echo, "\x1b[{back}D").expect("a string takes any text"),
            None => echo.extend(&self.line[self.cursor..position]),
        }
        self.cursor = position;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The lines that the input gives, each checked against what a terminal would show.
    fn lines(input: impl AsRef<[u8]>) -> Vec<String> {
        let (mut editor, mut echo) = (Editor::default(), String::new());
        let lines: Vec<_> = (input.as_ref().iter())
            .filter_map(|&byte| editor.feed(byte, &mut echo))
            .map(Result::unwrap)
            .collect();
        for (line, shown) in lines.iter().zip(echo.split('\n').map(render)) {
            assert!(shown == *line || shown.ends_with("^C"), "{shown:?} is not {line:?}");
        }
        lines
    }

    fn render(echo: &str) -> String {
        let (mut row, mut column) = (Vec::new(), 0);
        for (position, mut text) in echo.split("\x1b[").enumerate() {
            if position > 0 {
                let (count, rest) = text.split_at(text.find(['D', 'K']).unwrap());
                match count.parse::<usize>() {
                    Ok(count) => column -= count,
                    Err(_) => row.truncate(column),
                }
                text = &rest[1..];
            }
            for character in text.chars() {
                row.splice(column..row.len().min(column + 1), [character]);
                column += 1;
            }
        }
        row.into_iter().collect()
    }

    #[test]
    fn each_kind_of_line_end_counts_once() {
        assert_eq!(lines("a\rb\nc\r\n\r\n\n\rd\r\0e\n"), ["a", "b", "c", "", "", "", "d", "e"]);
    }

    #[test]
    fn keys_edit_the_line() {
        assert_eq!(lines("\x7fabx\x7fy\x08c\n"), ["abc"]);
        assert_eq!(lines("ac\x1b[Db\x1bOC\x1b[Cd\n"), ["abcd"]);
        assert_eq!(lines("xbc\x1b[H\x1b[3~a\x1b[4~\x1b[3~d\n"), ["abcd"]);
        assert_eq!(lines("one two  \x17three\n"), ["one three"]);
        assert_eq!(lines("abcd\x02\x02\x15\x05e\nabcd\x01\x06\x0b\n"), ["cde", "a"]);
        assert_eq!(lines("wrong\x03right\n"), ["", "right"]);
    }

    #[test]
    fn history_steps_both_ways_and_keeps_the_draft() {
        let (up, down) = ("\x1b[A", "\x1b[B");
        let input = format!("first\nb\nb\n \n{up}{up}{up}!\ndraft{up}{up}{down}{down}{down}\n");
        assert_eq!(lines(input)[4..], ["first!", "draft"]);
    }

    #[test]
    fn text_is_utf8_and_other_bytes_do_no_harm() {
        assert_eq!(lines("\u{feff}é€\x7f🦀\ta\n"), ["é🦀 a"]);
        assert_eq!(lines(b"a\xc3b\xff\x1b[200~c\x1b[1;5Pd\x1b\ne\x1b[\n"), ["abcd", "e"]);
    }

    #[test]
    fn a_line_beyond_the_limit_is_refused_whole() {
        let (mut editor, mut echo) = (Editor::default(), String::new());
        let mut length_of_line = |length| {
            (0..length).for_each(|_| assert!(editor.feed(b'x', &mut echo).is_none()));
            editor.feed(b'\n', &mut echo).unwrap().map(|line| line.len())
        };
        assert_eq!(length_of_line(LINE_LIMIT + 1), Err(TooLong));
        assert_eq!(length_of_line(LINE_LIMIT), Ok(LINE_LIMIT));
    }
}
