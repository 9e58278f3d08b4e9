//! Turns the bytes that a terminal sends into keys.

use core::mem;

use pawl::prelude::*;

const ESCAPE: u8 = 0x1b;
const BYTE_ORDER_MARK: char = '\u{feff}';

#[derive(Clone, Copy)]
pub enum Key {
    Character(char),
    Enter,
    Cancel,
    Backspace,
    Delete,
    EraseToStart,
    EraseToEnd,
    EraseWord,
    Left,
    Right,
    Home,
    End,
    Up,
    Down,
}

/// What the bytes so far have begun.
#[derive(Default)]
pub enum Keyboard {
    #[default]
    Idle,
    /// A CR, to which an LF may still belong.
    Return,
    Escape,
    /// A control sequence, and its number.
    Sequence(u8),
    /// A character of several bytes.
    Utf8(Vec<u8>),
}

impl Keyboard {
    /// The key that `byte` completes. Unknown sequences and malformed UTF-8 are dropped.
    pub fn feed(&mut self, byte: u8) -> Option<Key> {
        match (mem::take(self), byte) {
            (Self::Return, b'\n') => {}
            (_, b'\r') => {
                *self = Self::Return;
                return Some(Key::Enter);
            }
            (_, ESCAPE) => *self = Self::Escape,
            (_, ..b' ' | 0x7f) => return control_key(byte),
            (Self::Escape, b'[' | b'O') => *self = Self::Sequence(0),
            (Self::Sequence(number), b'0'..=b'9') => {
                *self = Self::Sequence(number.saturating_mul(10).saturating_add(byte - b'0'));
            }
            (Self::Sequence(_), ..b'@') => *self = Self::Sequence(u8::MAX),
            (Self::Sequence(number), _) => return sequence_key(number, byte),
            (_, ..0x80) => return Some(Key::Character(byte.into())),
            (Self::Utf8(mut bytes), ..0xc0) => {
                bytes.push(byte);
                match str::from_utf8(&bytes) {
                    Ok(text) => {
                        let visible = |&next: &char| next != BYTE_ORDER_MARK && !next.is_control();
                        return text.chars().next().filter(visible).map(Key::Character);
                    }
                    Err(error) if error.error_len().is_none() => *self = Self::Utf8(bytes),
                    Err(_) => {}
                }
            }
            _ => *self = Self::Utf8(vec![byte]),
        }
        None
    }
}

fn control_key(byte: u8) -> Option<Key> {
    // The letter that is pressed with Ctrl.
    Some(match byte ^ 0x40 {
        b'A' => Key::Home,
        b'B' => Key::Left,
        b'C' => Key::Cancel,
        b'D' => Key::Delete,
        b'E' => Key::End,
        b'F' => Key::Right,
        b'H' | b'?' => Key::Backspace,
        b'I' => Key::Character(' '),
        b'J' => Key::Enter,
        b'K' => Key::EraseToEnd,
        b'N' => Key::Down,
        b'P' => Key::Up,
        b'U' => Key::EraseToStart,
        b'W' => Key::EraseWord,
        _ => return None,
    })
}

fn sequence_key(number: u8, last: u8) -> Option<Key> {
    Some(match (number, last) {
        (_, b'A') => Key::Up,
        (_, b'B') => Key::Down,
        (_, b'C') => Key::Right,
        (_, b'D') => Key::Left,
        (_, b'H') | (1 | 7, b'~') => Key::Home,
        (_, b'F') | (4 | 8, b'~') => Key::End,
        (3, b'~') => Key::Delete,
        _ => return None,
    })
}
