//! How a message lies in a slot: its words and, for a long type, a length and that many bytes.
//!
//! A message is encoded and decoded in private memory, where the peer cannot change it. The slot's
//! words are accessed `Relaxed`, since the ring's positions order them.

use core::mem::MaybeUninit;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use pawl_abi::syscall::{MESSAGE_BYTES, MESSAGE_WORDS};

use crate::ipc::{Decoder, Encoder, Wire};
use crate::{Error, Result};

const WORD: usize = size_of::<u64>();

/// The bytes that a `T` may have beside its first words.
#[inline(always)]
fn room<T: Wire>() -> usize {
    T::WORDS.saturating_sub(MESSAGE_WORDS).saturating_mul(WORD).min(MESSAGE_BYTES)
}

/// The size of a slot for a `T`.
#[inline(always)]
pub(super) fn words<T: Wire>() -> usize {
    match room::<T>() {
        0 => T::WORDS.max(1),
        bytes => MESSAGE_WORDS + 1 + bytes / WORD,
    }
}

/// Where the bytes of a long message are encoded.
pub(super) type Buffer = [MaybeUninit<u8>; MESSAGE_BYTES];

#[inline(always)]
pub(super) fn buffer() -> Buffer {
    [MaybeUninit::uninit(); MESSAGE_BYTES]
}

/// Encodes `message`, and returns the function that copies it into a slot.
#[inline(always)]
pub(super) fn encode<T: Wire>(
    message: &T,
    buffer: &mut Buffer,
) -> Result<impl FnOnce(&[AtomicU64])> {
    let mut encoder = Encoder::new(&mut buffer[..room::<T>()]);
    message.encode(&mut encoder);
    let encoded = encoder.finish().ok_or(Error::InvalidArgument)?;
    // A hand-written `Wire` may take more words than it says.
    let mut excess = encoded.words.iter().skip(words::<T>());
    if encoded.handle != 0 || excess.any(|&word| word != 0) {
        return Err(Error::InvalidArgument);
    }
    // SAFETY: the encoder has written that many bytes.
    let bytes = unsafe { buffer[..encoded.length].assume_init_ref() };
    Ok(move |slot: &[AtomicU64]| {
        let cells = &slot[..words::<T>()];
        cells.iter().zip(encoded.words).for_each(|(cell, word)| cell.store(word, Relaxed));
        if room::<T>() > 0 {
            cells[MESSAGE_WORDS].store(bytes.len() as u64, Relaxed);
            for (cell, chunk) in cells[MESSAGE_WORDS + 1..].iter().zip(bytes.chunks(WORD)) {
                let mut word = [0; WORD];
                word[..chunk.len()].copy_from_slice(chunk);
                cell.store(u64::from_le_bytes(word), Relaxed);
            }
        }
    })
}

/// The message in a slot, which may hold anything.
#[inline(always)]
pub(super) fn decode<T: Wire>(slot: &[AtomicU64]) -> Result<T> {
    let mut head = [0; MESSAGE_WORDS];
    head.iter_mut().zip(&slot[..words::<T>()]).for_each(|(word, cell)| *word = cell.load(Relaxed));
    let decode = |bytes| T::decode(&mut Decoder::new(head, bytes, None));
    let mut buffer;
    let message = if room::<T>() == 0 {
        decode(&[])
    } else {
        buffer = [[0; WORD]; MESSAGE_BYTES / WORD];
        let length = slot[MESSAGE_WORDS].load(Relaxed).min(room::<T>() as u64) as usize;
        let cells = &slot[MESSAGE_WORDS + 1..][..length.div_ceil(WORD)];
        for (word, cell) in buffer.iter_mut().zip(cells) {
            *word = cell.load(Relaxed).to_le_bytes();
        }
        decode(&buffer.as_flattened()[..length])
    };
    message.ok_or(Error::InvalidArgument)
}
