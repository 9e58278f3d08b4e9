//! A queue of bytes in shared memory, from one process to another.
//!
//! | word | written by | holds |
//! | --: | --- | --- |
//! | 0 | the writer | how many bytes have been written |
//! | 1 | the writer | its *note*, whose meaning the two sides agree on |
//! | 2 | both | 1 if the reader wants to be rung |
//! | 8 | the reader | how many bytes have been read |
//! | 9 | both | the free bytes at which the writer wants to be rung, or 0 |
//!
//! The bytes follow in a ring, from offset 128 on. Nothing here waits. A side that finds nothing to do
//! asks to be rung and then looks again, and the other side publishes its work before it looks for that
//! request. So one of them sees the other, and no wake-up is lost.
//!
//! Neither side trusts the words. Whatever they hold, every access stays in the ring.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::syscall::Call;

use crate::capability::Capability;
use crate::ipc::Notification;
use crate::memory::{Pages, SharedMemory};
use crate::{Result, sys};

const WRITTEN: usize = 0;
const NOTE: usize = 1;
const READER_WAITS: usize = 2;
const READ: usize = 8;
const WRITER_WAITS: usize = 9;
const HEADER: usize = 128;
/// A record begins with a word that has its length in the low 16 bits, and its tag in the others. It is
/// padded to whole words.
const RECORD_HEADER: usize = 8;

#[inline]
fn record_size(length: usize) -> usize {
    RECORD_HEADER + length.next_multiple_of(RECORD_HEADER)
}

#[derive(Debug)]
struct End {
    pages: Pages,
    doorbell: Capability,
}

impl End {
    fn new(memory: &SharedMemory, side: u64, wakeup: &Notification, bits: u64) -> Result<Self> {
        let doorbell = Capability::create(Call::DoorbellOpen, [memory.0.slot(), side])?;
        sys::call(Call::DoorbellBind, [doorbell.slot(), wakeup.0.slot(), bits])?;
        Ok(Self { pages: Pages::map(&memory.0, true)?, doorbell })
    }

    #[inline]
    fn word(&self, index: usize) -> &AtomicU64 {
        // SAFETY: a mapping has at least a page, and its header is accessed only atomically.
        unsafe { &self.pages.start.cast::<[AtomicU64; HEADER / 8]>().as_ref()[index] }
    }

    #[inline]
    fn capacity(&self) -> usize {
        self.pages.size - HEADER
    }

    #[inline]
    fn used(&self) -> usize {
        self.word(WRITTEN).load(SeqCst).wrapping_sub(self.word(READ).load(SeqCst)) as usize
    }

    /// The header of the record that begins with this count.
    #[inline]
    fn record_header(&self, count: u64) -> &AtomicU64 {
        let offset = HEADER + (count % self.capacity() as u64) as usize;
        // SAFETY: the aligned word lies in the ring, and no reference points to other bytes of it.
        unsafe { self.pages.start.cast::<AtomicU64>().add(offset / 8).as_ref() }
    }

    /// Where the byte with this count lies, and how many of `length` bytes fit before the ring wraps.
    #[inline]
    fn locate(&self, count: u64, length: usize) -> (usize, usize) {
        let offset = (count % self.capacity() as u64) as usize;
        (HEADER + offset, length.min(self.capacity() - offset))
    }

    /// Rings the other side if it has asked for that, and `amount` is what it has asked for or more.
    #[inline]
    fn wake(&self, request: usize, amount: impl FnOnce() -> usize) -> bool {
        let wanted = self.word(request).load(SeqCst);
        let is_due = wanted != 0 && amount() as u64 >= wanted;
        if is_due {
            self.word(request).store(0, SeqCst);
            // It fails only if unsafe code has closed the handle.
            let _ = sys::call(Call::DoorbellRing, [self.doorbell.slot()]);
        }
        is_due
    }

    #[inline]
    fn free(&self) -> usize {
        self.capacity().saturating_sub(self.used())
    }

    fn is_peer_open(&self) -> bool {
        sys::call(Call::DoorbellPeer, [self.doorbell.slot()]) == Ok([1])
    }
}

/// The writing end of a pipe. Only one thread at a time may write.
#[derive(Debug)]
pub struct Writer(End);

impl Writer {
    /// This end of the pipe in `memory`. `bits` are signalled when there may be room again, and when the
    /// reader closes. Fails with `Busy` if this end is open already.
    pub fn new(memory: &SharedMemory, wakeup: &Notification, bits: u64) -> Result<Self> {
        End::new(memory, 0, wakeup, bits).map(Self)
    }

    /// The bytes of its memory.
    pub fn size(&self) -> usize {
        self.0.pages.size
    }

    /// The free bytes. If they are fewer than `wanted`, the reader is asked to ring once they are `enough`.
    #[inline]
    fn room(&self, wanted: usize, enough: usize) -> usize {
        Some(self.0.free()).filter(|&room| room >= wanted).unwrap_or_else(|| {
            self.0.word(WRITER_WAITS).store(enough as u64, SeqCst);
            self.0.free()
        })
    }

    /// Whether the reader has taken everything. If not, it is asked to ring.
    pub fn is_empty(&self) -> bool {
        self.room(self.0.capacity(), self.0.capacity()) == self.0.capacity()
    }

    #[inline(always)]
    fn put(&self, count: u64, bytes: &[u8]) -> u64 {
        let (at, fitting) = self.0.locate(count, bytes.len());
        self.0.pages.write(at, &bytes[..fitting]);
        if fitting < bytes.len() {
            self.0.pages.write(HEADER, &bytes[fitting..]);
        }
        count.wrapping_add(bytes.len() as u64)
    }

    /// Adds as many of the bytes as fit, and returns how many. If that is not all, the reader has been
    /// asked to ring.
    pub fn write(&self, bytes: &[u8]) -> usize {
        // Waiting for half of the ring makes for few wake-ups.
        let length = self.room(bytes.len(), self.0.capacity() / 2).min(bytes.len());
        let written = self.0.word(WRITTEN);
        written.store(self.put(written.load(SeqCst), &bytes[..length]), SeqCst);
        length
    }

    /// Whether a record of `length` bytes fits. If not, the reader has been asked to ring.
    #[inline]
    pub fn has_room_for(&self, length: usize) -> bool {
        let size = record_size(length);
        length <= u16::MAX.into() && self.room(size, size) >= size
    }

    /// Adds the bytes as one record with a tag of 48 bits, if there [is room](Self::has_room_for).
    #[inline]
    pub fn push(&self, tag: u64, bytes: &[u8]) -> bool {
        let fits = self.has_room_for(bytes.len());
        if fits {
            let count = self.0.word(WRITTEN).load(SeqCst);
            self.0.record_header(count).store(tag << 16 | bytes.len() as u64, SeqCst);
            self.put(count.wrapping_add(RECORD_HEADER as u64), bytes);
            self.0.word(WRITTEN).store(count.wrapping_add(record_size(bytes.len()) as u64), SeqCst);
        }
        fits
    }

    /// Changes the note, and wakes the reader.
    pub fn set_note(&self, note: u64) {
        self.0.word(NOTE).store(note, SeqCst);
        self.0.wake(READER_WAITS, || usize::MAX);
    }

    /// Rings the reader if it waits for bytes that are there, and returns whether it did. Call it after a batch of writes.
    #[inline]
    pub fn wake(&self) -> bool {
        self.0.wake(READER_WAITS, || self.0.used())
    }

    /// Whether some process has the other end. This is a system call.
    pub fn has_reader(&self) -> bool {
        self.0.is_peer_open()
    }
}

/// The reading end of a pipe. Only one thread at a time may read.
#[derive(Debug)]
pub struct Reader(End);

impl Reader {
    /// This end of the pipe in `memory`. `bits` are signalled when there may be news, and when the
    /// writer closes. Fails with `Busy` if this end is open already.
    pub fn new(memory: &SharedMemory, wakeup: &Notification, bits: u64) -> Result<Self> {
        End::new(memory, 1, wakeup, bits).map(Self)
    }

    /// The bytes of its memory.
    pub fn size(&self) -> usize {
        self.0.pages.size
    }

    /// The bytes that can be read. If there are none, the writer is asked to ring.
    #[inline]
    pub fn available(&self) -> usize {
        let used = Some(self.0.used()).filter(|&used| used > 0).unwrap_or_else(|| {
            self.0.word(READER_WAITS).store(1, SeqCst);
            self.0.used()
        });
        if used > self.0.capacity() { self.discard_all() } else { used }
    }

    /// Withdraws the request to be rung, for a reader that will look at the pipe anyway.
    #[inline]
    pub fn stop_waiting(&self) {
        self.0.word(READER_WAITS).store(0, SeqCst);
    }

    /// Recovers from what only a faulty writer does, and returns 0.
    #[cold]
    fn discard_all(&self) -> usize {
        self.0.word(READ).store(self.0.word(WRITTEN).load(SeqCst), SeqCst);
        self.0.word(READER_WAITS).store(1, SeqCst);
        0
    }

    #[inline(always)]
    fn get(&self, count: u64, bytes: &mut [u8]) -> u64 {
        let (at, fitting) = self.0.locate(count, bytes.len());
        self.0.pages.read(at, &mut bytes[..fitting]);
        if fitting < bytes.len() {
            self.0.pages.read(HEADER, &mut bytes[fitting..]);
        }
        count.wrapping_add(bytes.len() as u64)
    }

    /// Takes as many bytes as are [available](Self::available) and fit, and returns how many.
    pub fn read(&self, buffer: &mut [u8]) -> usize {
        let (read, length) = (self.0.word(READ), self.available().min(buffer.len()));
        read.store(self.get(read.load(SeqCst), &mut buffer[..length]), SeqCst);
        length
    }

    /// Takes a record, and returns its tag and how many of its bytes fitted in the buffer. The others are
    /// lost. A record that is not whole, which only a faulty writer makes, empties the pipe.
    #[inline]
    pub fn pop(&self, buffer: &mut [u8]) -> Option<(u64, usize)> {
        let (read, available) = (self.0.word(READ), self.available());
        if available == 0 {
            return None;
        }
        let count = read.load(SeqCst);
        let header = self.0.record_header(count).load(SeqCst);
        let length = usize::from(header as u16);
        if record_size(length) > available {
            self.discard_all();
            return None;
        }
        let kept = length.min(buffer.len());
        self.get(count.wrapping_add(RECORD_HEADER as u64), &mut buffer[..kept]);
        read.store(count.wrapping_add(record_size(length) as u64), SeqCst);
        Some((header >> 16, kept))
    }

    /// The writer's note, which is 0 until it sets one. Whatever it wrote before that is available.
    #[inline]
    pub fn note(&self) -> u64 {
        self.0.word(NOTE).load(SeqCst)
    }

    /// Rings the writer if it waits for room that is there. Call it after a batch of reads.
    #[inline]
    pub fn wake(&self) {
        self.0.wake(WRITER_WAITS, || self.0.free());
    }

    /// Whether some process has the other end. This is a system call.
    pub fn has_writer(&self) -> bool {
        self.0.is_peer_open()
    }
}
