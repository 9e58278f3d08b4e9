//! How values become messages.
//!
//! A value is a sequence of 64-bit words, strings of bytes and at most one capability. The first
//! eight words travel in registers. Later words, and all strings, follow in the message's bytes.

mod types;

use core::mem::MaybeUninit;

use pawl_abi::syscall::MESSAGE_WORDS;

use super::shape::{Kind, Shape};
use crate::capability::Capability;

/// A type that can travel in a message. [`wire!`](crate::wire!) implements it for structs and enums.
///
/// Each number, `bool`, `char` and enum tag takes a word. A message holds [`MESSAGE_WORDS`] words,
/// [`MESSAGE_BYTES`](super::MESSAGE_BYTES) bytes more, and one capability, of which the receiver
/// gets a copy.
///
/// The runtime cannot know what a hand-written implementation sends, and takes it to agree with
/// whatever the other side has in its place.
pub trait Wire: Sized {
    /// The most words that a value takes, or `usize::MAX` if it may hold a string or a capability.
    /// Types of up to [`MESSAGE_WORDS`] travel in registers alone.
    const WORDS: usize = usize::MAX;

    #[doc(hidden)]
    const SHAPE: &'static Shape = &Shape::leaf::<Self>(Kind::Opaque);

    /// Adds the value to a message, by encoding each of its parts.
    fn encode(&self, encoder: &mut Encoder);

    /// Takes a value from a message, by decoding the same parts in the same order. The message
    /// comes from another process, and may hold anything.
    fn decode(decoder: &mut Decoder) -> Option<Self>;
}

/// A message that is being written.
#[derive(Debug)]
pub struct Encoder<'a> {
    encoded: Encoded,
    count: usize,
    bytes: &'a mut [MaybeUninit<u8>],
    overflowed: bool,
}

#[derive(Debug)]
pub(super) struct Encoded {
    pub(super) words: [u64; MESSAGE_WORDS],
    /// How many of the bytes are written.
    pub(super) length: usize,
    pub(super) handle: u32,
}

impl<'a> Encoder<'a> {
    #[inline(always)]
    pub(super) fn new(bytes: &'a mut [MaybeUninit<u8>]) -> Self {
        let encoded = Encoded { words: [0; MESSAGE_WORDS], length: 0, handle: 0 };
        Self { encoded, count: 0, bytes, overflowed: false }
    }

    /// The message, unless it did not fit.
    #[inline(always)]
    pub(super) fn finish(self) -> Option<Encoded> {
        if self.overflowed { None } else { Some(self.encoded) }
    }

    #[inline(always)]
    fn word(&mut self, word: u64) {
        match self.encoded.words.get_mut(self.count) {
            Some(register) => *register = word,
            None => self.append(&word.to_le_bytes()),
        }
        self.count += 1;
    }

    #[inline(always)]
    fn string(&mut self, bytes: &[u8]) {
        self.word(bytes.len() as u64);
        self.append(bytes);
    }

    #[inline(always)]
    fn append(&mut self, bytes: &[u8]) {
        match self.bytes[self.encoded.length..].get_mut(..bytes.len()) {
            Some(room) => {
                room.write_copy_of_slice(bytes);
                self.encoded.length += bytes.len();
            }
            None => self.overflowed = true,
        }
    }

    pub(crate) fn capability(&mut self, capability: &Capability) {
        self.overflowed |= self.encoded.handle != 0;
        self.encoded.handle = capability.slot() as u32;
    }
}

/// A message that is being read. A capability that nobody takes from it is closed.
#[derive(Debug)]
pub struct Decoder<'a> {
    words: [u64; MESSAGE_WORDS],
    count: usize,
    bytes: &'a [u8],
    capability: Option<Capability>,
}

impl<'a> Decoder<'a> {
    #[inline(always)]
    pub(super) fn new(
        words: [u64; MESSAGE_WORDS],
        bytes: &'a [u8],
        capability: Option<Capability>,
    ) -> Self {
        Self { words, count: 0, bytes, capability }
    }

    #[inline(always)]
    fn word(&mut self) -> Option<u64> {
        self.count += 1;
        match self.words.get(self.count - 1) {
            Some(&word) => Some(word),
            None => self.bytes.split_off(..8)?.try_into().ok().map(u64::from_le_bytes),
        }
    }

    #[inline(always)]
    pub(super) fn string(&mut self) -> Option<&'a [u8]> {
        let length = usize::decode(self)?;
        self.bytes.split_off(..length)
    }

    pub(crate) fn capability(&mut self) -> Option<Capability> {
        self.capability.take()
    }
}

/// The [`Wire::WORDS`] of parts that follow each other.
pub const fn sum(parts: &[usize]) -> usize {
    match parts {
        [] => 0,
        [first, rest @ ..] => first.saturating_add(sum(rest)),
    }
}

/// The [`Wire::WORDS`] of parts of which one is sent.
pub const fn largest(mut parts: &[usize]) -> usize {
    let mut most = 0;
    while let [first, rest @ ..] = parts {
        most = if *first > most { *first } else { most };
        parts = rest;
    }
    most
}

#[cfg(test)]
mod tests;
