//! The sequence lock.

use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicU64, fence};
use crate::sys::spin_loop;
use crate::{Platform, SpinLock};

/// `N` words that readers copy without writing anything, and so without ever delaying a writer.
///
/// A reader that overlaps a write discards its copy and tries again. The words are atomics, so the
/// overlap is not a data race. Writers exclude each other and disable interrupts, so any context
/// may read. An NMI handler can interrupt a writer, and must use [`try_read`](Self::try_read).
///
/// ```
#[doc = doc_platform!()]
/// let clock = pawl_sync::SeqLock::<Threads, 2>::new([0, 999]);
/// clock.update(|[seconds, _]| [seconds + 1, 0]);
/// assert_eq!(clock.read(), [1, 0]);
/// ```
pub struct SeqLock<P, const N: usize> {
    /// Odd during a write.
    sequence: AtomicU64,
    words: [AtomicU64; N],
    writer: SpinLock<P, ()>,
}

impl<P: Platform, const N: usize> SeqLock<P, N> {
    const_fn! {
        /// A lock that holds `value`.
        #[cfg_attr(feature = "checking", track_caller)]
        pub fn new(value: [u64; N]) -> Self {
            let mut words: [AtomicU64; N] = array![AtomicU64::new(0); N];
            let mut index = 0;
            while index < N {
                words[index] = AtomicU64::new(value[index]);
                index += 1;
            }
            Self { sequence: AtomicU64::new(0), words, writer: SpinLock::new(()) }
        }
    }

    #[inline]
    fn copy(&self) -> [u64; N] {
        // Relaxed: the callers' fences and lock order these.
        core::array::from_fn(|index| self.words[index].load(Relaxed))
    }

    /// The words, unless a write is under way.
    #[inline]
    pub fn try_read(&self) -> Option<[u64; N]> {
        // Acquire: pairs with the store that ends a write.
        let before = self.sequence.load(Acquire);
        let value = self.copy();
        // Acquire: pairs with the fence in `update`. If the copy saw a new word, the load below sees
        // a new sequence.
        fence(Acquire);
        (self.sequence.load(Relaxed) == before & !1).then_some(value)
    }

    /// The words, as one write left them.
    #[inline]
    pub fn read(&self) -> [u64; N] {
        loop {
            if let Some(value) = self.try_read() {
                return value;
            }
            spin_loop();
        }
    }

    /// Replaces the words with the result of calling `change` on them.
    #[cfg_attr(feature = "checking", track_caller)]
    pub fn update(&self, change: impl FnOnce([u64; N]) -> [u64; N]) {
        let _writer = self.writer.lock_irq();
        let value = change(self.copy());
        // Relaxed: the lock orders writers, and the fence orders the stores for readers.
        let sequence = self.sequence.load(Relaxed);
        self.sequence.store(sequence + 1, Relaxed);
        // Release: pairs with the fence in `try_read`.
        fence(Release);
        for (word, value) in self.words.iter().zip(value) {
            word.store(value, Relaxed);
        }
        // Release: pairs with the first load in `try_read`.
        self.sequence.store(sequence + 2, Release);
    }
}
