//! A set of timers, ordered by both priority and deadline.
//!
//! With timers sorted by deadline alone, the timers of unimportant threads interrupt important
//! ones, and a thousand that expire together delay the one that matters. To avoid both, a CPU needs
//! quick answers to two questions. Which is the highest-priority timer that is due? And when is the
//! next deadline among the timers of at least a given priority?
//!
//! Each priority has its own [`Trie`] of deadlines. Above the tries is a *tournament tree*: a
//! complete binary tree with one leaf for each of the 256 priorities, in which every entry holds
//! the earliest deadline below it. Either question is answered by one walk of eight steps between
//! the root and a leaf. The arrangement is that of TimerShield (Patel, Vanga and Brandenburg, RTAS
//! 2017).
//!
//! A timer for [`Instant::ZERO`] stands for deferred work, and one kernel operation may start
//! several. Such timers are always due, so they skip the tournament. A bitmap of their priorities
//! is enough, and is far cheaper to update.
//!
//! # Invariants
//!
//! - A leaf holds the first deadline in its priority's trie, and every other entry the earlier of
//!   its two children. An insertion or a removal repairs the path from one leaf to the root.
//! - Timers of one priority come in order of deadline, and then of arrival.
//!
//! The set has no lock, and its methods cannot race: the kernel keeps each CPU's set under a
//! spinlock, and resolves the races between starting, cancelling and firing a timer.
//!
//! # Two timers and a running thread
//!
//! Timer L has priority 3 and is due at 10 µs. Timer H has priority 9 and is due at 20 µs. A thread
//! of priority 5 is running.
//!
//! 1. [`Timers::earliest_from`] priority 5 climbs from leaf 5, and looks only at the subtrees of
//!    higher priorities. It gives 20 µs, so L causes no interrupt at 10 µs.
//! 2. At 20 µs both timers are due. [`Timers::highest_due`] descends from the root, and takes the
//!    higher child whenever that child is due. It finds H, although L is earlier.
//! 3. Once nothing above priority 3 is runnable, the kernel asks again and gets L.

use core::ptr::NonNull;

use pawl_abi::{Instant, Priority};

use crate::trie::{Node, Trie};

const PRIORITIES: usize = 256;

/// The timers for [`Instant::ZERO`].
struct Immediate {
    /// One more than the highest priority that has such a timer, or 0 if there is none.
    above: usize,
    occupied: [u64; PRIORITIES / 64],
    rings: [Trie; PRIORITIES],
}

impl Immediate {
    #[inline(always)]
    unsafe fn insert(&mut self, node: &Node, priority: usize) {
        // SAFETY: as for `Timers::insert`.
        unsafe { self.rings[priority].insert(node, 0) };
        self.occupied[priority / 64] |= 1 << (priority % 64);
        self.above = self.above.max(priority + 1);
    }

    #[inline(always)]
    unsafe fn remove(&mut self, node: &Node, priority: usize) {
        // SAFETY: as for `Timers::remove`.
        unsafe { self.rings[priority].remove(node) };
        if self.rings[priority].first().is_none() {
            self.occupied[priority / 64] &= !(1 << (priority % 64));
            let highest = self.occupied.iter().enumerate().rfind(|&(_, &word)| word != 0);
            self.above = highest.map_or(0, |(index, word)| 64 * index + word.ilog2() as usize + 1);
        }
    }
}

/// A set of pending timers.
pub struct Timers {
    /// The tournament tree. Entry `PRIORITIES + P` is the first deadline of priority P, and entry N
    /// is the earlier of entries 2N and 2N + 1. Deadlines are stored with their bits inverted, so
    /// an empty set is all zeros, and the greater of two entries is the earlier.
    tournament: [u64; 2 * PRIORITIES],
    timed: [Trie; PRIORITIES],
    immediate: Immediate,
}

fn leaf(priority: Priority) -> usize {
    PRIORITIES + usize::from(priority.get())
}

impl Timers {
    /// An empty set.
    pub const fn new() -> Self {
        Self {
            tournament: [0; 2 * PRIORITIES],
            timed: [const { Trie::new() }; _],
            immediate: Immediate { above: 0, occupied: [0; _], rings: [const { Trie::new() }; _] },
        }
    }

    /// The first deadline of all.
    pub fn earliest(&self) -> Instant {
        Instant::from_nanos(if self.immediate.above == 0 { !self.tournament[1] } else { 0 })
    }

    /// The first deadline among the timers of priority `lowest` or more.
    #[inline]
    pub fn earliest_from(&self, lowest: Priority) -> Instant {
        if self.immediate.above > usize::from(lowest.get()) {
            return Instant::ZERO;
        }
        let mut entry = leaf(lowest);
        let mut best = self.tournament[entry];
        // Climb to the root, taking in each sibling that covers higher priorities. An odd entry is
        // the higher child and has no such sibling, so skip to its first even ancestor.
        while entry > 1 {
            entry >>= entry.trailing_ones();
            if entry == 0 {
                break;
            }
            entry |= 1;
            best = best.max(self.tournament[entry % (2 * PRIORITIES)]);
        }
        Instant::from_nanos(!best)
    }

    /// The highest priority that has a timer due at `now`, and the first timer of that priority.
    #[inline]
    pub fn highest_due(&self, now: Instant) -> Option<(Priority, NonNull<Node>)> {
        let (now, mut above, mut tries) =
            (!now.as_nanos(), self.immediate.above, &self.immediate.rings);
        if self.tournament[1] >= now {
            let mut entry = 1;
            for _ in 0..PRIORITIES.ilog2() {
                entry = 2 * entry + usize::from(self.tournament[2 * entry + 1] >= now);
            }
            if entry % PRIORITIES >= above {
                (above, tries) = (entry % PRIORITIES + 1, &self.timed);
            }
        }
        let priority = above.checked_sub(1)? as u8;
        Some((Priority::new(priority), tries[usize::from(priority)].first()?))
    }

    /// # Safety
    /// As for [`Trie::insert`].
    #[inline]
    pub unsafe fn insert(&mut self, node: &Node, deadline: Instant, priority: Priority) {
        let (deadline, index) = (deadline.as_nanos(), usize::from(priority.get()));
        if deadline == 0 {
            // SAFETY: the caller's promise.
            return unsafe { self.immediate.insert(node, index) };
        }
        // SAFETY: the caller's promise.
        unsafe { self.timed[index].insert(node, deadline) };
        let mut entry = leaf(priority);
        while entry > 0 && self.tournament[entry] < !deadline {
            self.tournament[entry] = !deadline;
            entry /= 2;
        }
    }

    /// # Safety
    /// The node must be in this set, at this priority.
    #[inline]
    pub unsafe fn remove(&mut self, node: &Node, priority: Priority) {
        let index = usize::from(priority.get());
        if node.key() == 0 {
            // SAFETY: the caller's promise.
            return unsafe { self.immediate.remove(node, index) };
        }
        // SAFETY: the caller's promise, and the tries' invariant for the node that is first now.
        let mut winner = unsafe {
            self.timed[index].remove(node);
            self.timed[index].first().map_or(0, |first| !first.as_ref().key())
        };
        let mut entry = leaf(priority);
        if self.tournament[entry] != winner {
            for _ in 0..PRIORITIES.ilog2() {
                self.tournament[entry] = winner;
                winner = winner.max(self.tournament[entry ^ 1]);
                entry /= 2;
            }
            self.tournament[1] = winner;
        }
    }
}

impl Default for Timers {
    fn default() -> Self {
        Self::new()
    }
}
