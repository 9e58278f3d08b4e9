//! A queue for each of the 256 priorities, with every operation in constant time.

use core::cell::Cell;
use core::ptr::NonNull;

use pawl_abi::Priority;

use crate::entity::Thread;

/// A thread's neighbours in a ring.
pub(crate) struct Links {
    next: Cell<Thread>,
    previous: Cell<Thread>,
}

impl Links {
    pub const fn new() -> Self {
        let nowhere = Thread(NonNull::dangling());
        Self { next: Cell::new(nowhere), previous: Cell::new(nowhere) }
    }
}

/// Where a thread goes among those of its priority.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    Front,
    Back,
}

/// Threads by priority, linked through their `links[LINKS]`.
pub(crate) struct Queue<const LINKS: usize> {
    /// `IDLE` if the queue is empty.
    highest: Cell<Priority>,
    /// Bit N is set if priority N has threads.
    occupied: [Cell<u64>; 4],
    rings: [Cell<Option<Thread>>; 256],
}

impl<const LINKS: usize> Queue<LINKS> {
    pub const fn new() -> Self {
        Self {
            highest: Cell::new(Priority::IDLE),
            occupied: [const { Cell::new(0) }; 4],
            rings: [const { Cell::new(None) }; 256],
        }
    }

    #[inline(always)]
    pub fn highest(&self) -> Priority {
        self.highest.get()
    }

    #[inline(always)]
    pub fn first(&self) -> Option<Thread> {
        self.rings[usize::from(self.highest().get())].get()
    }

    #[inline(always)]
    pub fn insert(&self, thread: Thread, end: End) {
        let priority = thread.priority.get();
        let index = usize::from(priority.get());
        let links = &thread.links[LINKS];
        if let Some(first) = self.rings[index].get() {
            let last = first.links[LINKS].previous.replace(thread);
            last.links[LINKS].next.set(thread);
            links.previous.set(last);
            links.next.set(first);
            if end == End::Front {
                self.rings[index].set(Some(thread));
            }
        } else {
            links.previous.set(thread);
            links.next.set(thread);
            self.rings[index].set(Some(thread));
            self.occupied[index / 64].update(|bits| bits | 1 << (index % 64));
            self.highest.update(|highest| highest.max(priority));
        }
    }

    #[inline(always)]
    pub fn remove(&self, thread: Thread) {
        let index = usize::from(thread.priority.get().get());
        let (next, previous) = (thread.links[LINKS].next.get(), thread.links[LINKS].previous.get());
        if next == thread {
            self.rings[index].set(None);
            self.occupied[index / 64].update(|bits| bits & !(1 << (index % 64)));
            self.highest.set(self.highest_occupied());
        } else {
            next.links[LINKS].previous.set(previous);
            previous.links[LINKS].next.set(next);
            if self.rings[index].get() == Some(thread) {
                self.rings[index].set(Some(next));
            }
        }
    }

    #[inline(always)]
    fn highest_occupied(&self) -> Priority {
        let mut words = self.occupied.iter().enumerate().rev();
        let highest =
            words.find_map(|(word, bits)| Some(word as u32 * 64 + bits.get().checked_ilog2()?));
        Priority::new(highest.unwrap_or(0) as u8)
    }

    /// The first thread above `floor` that is `wanted`.
    pub fn find_above(&self, floor: Priority, wanted: impl Fn(Thread) -> bool) -> Option<Thread> {
        for (word, bits) in self.occupied.iter().enumerate().rev() {
            let mut bits = bits.get();
            while let Some(bit) = bits.checked_ilog2() {
                let index = word * 64 + bit as usize;
                let first = self.rings[index].get().filter(|_| index > floor.get().into())?;
                let next = |thread: &Thread| {
                    Some(thread.links[LINKS].next.get()).filter(|&next| next != first)
                };
                if let Some(found) =
                    core::iter::successors(Some(first), next).find(|&thread| wanted(thread))
                {
                    return Some(found);
                }
                bits &= !(1 << bit);
            }
        }
        None
    }
}
