//! The queued spinlock, modelled on Linux's `qspinlock`.
//!
//! When all waiters poll one word, each unlock sends its cache line to every one of them. Here at
//! most two waiters poll the lock, and the others each poll a node of their own CPU.
//!
//! # The states of a waiter
//!
//! | state | waits for | then |
//! | --- | --- | --- |
//! | pending: the first waiter | the locked byte to clear | takes the lock, and clears the pending bit |
//! | queued behind another | `is_head` in its own node | is the head |
//! | head of the queue | the locked byte and the pending bit to clear | takes the lock, and makes its successor the head |
//!
//! In each state the waiter polls for a while and then [halts](super#halting). The word is zero
//! only if the lock is free and nobody waits, so the fast path of `lock` cannot jump the queue, and
//! an unlock kicks only if the rest of the word is not zero.
//!
//! # Passes
//!
//! A halted CPU is slow to resume. In strict order the lock would stay unused meanwhile, and later
//! arrivals would halt in their turn, until every acquisition cost a wake-up. So when the pending
//! waiter or the head halts, or a CPU becomes the head while halted, the word gets 63 *passes*. A
//! newcomer that finds the lock free may use one up to take the lock out of turn. A waiter causes
//! at most two such grants, so it cannot starve.
//!
//! # A newcomer races with a halted waiter
//!
//! 1. CPU 0 holds the lock. CPU 1 is pending, reaches its spin limit, grants passes and halts.
//! 2. CPU 0 unlocks, sees that the word is not zero, and kicks CPU 1.
//! 3. Before CPU 1 resumes, CPU 2 arrives. One compare-and-exchange takes both a pass and the lock.
//! 4. CPU 1 resumes, finds the lock held, and halts again without granting more passes.
//! 5. CPU 2 unlocks and kicks. CPU 1 takes the lock, and withdraws the remaining passes in the same
//!    write. Had the passes run out first, newcomers would have queued behind CPU 1.

use core::ptr;
use core::sync::atomic::compiler_fence;

use super::raw::{Raw, free};
use super::{halt_until, poll, wait_until};
use crate::platform::Local;
use crate::sys::smp_atomic::AtomicU32;
use crate::sys::smp_atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::{CpuId, Platform};

const LOCKED: u32 = 1;
const PENDING: u32 = 1 << 8;
const PASS: u32 = 1 << 9;
const PASSES: u32 = 0x3f * PASS;
const TAIL_SHIFT: u32 = 16;
const TAIL: u32 = !0 << TAIL_SHIFT;

/// The number of nodes that each CPU has: one for each context that can interrupt the previous one
/// while it waits, namely thread, softirq, interrupt and NMI.
const NODES: usize = 4;

/// The default algorithm. It takes one word and is fair, and each waiter after the first two polls
/// a cache line of its own.
///
/// | bits | hold |
/// | --- | --- |
/// | 0 to 7 | the locked byte |
/// | 8 | the pending bit, for a first waiter, which needs no node |
/// | 9 to 14 | passes |
/// | 16 to 31 | the tail of the queue of further waiters: a CPU's number plus one, and one of its nodes |
///
/// Waiters are served in order, with one exception. A halted CPU is slow to resume, so when the
/// next waiter has halted, up to 63 newcomers get a *pass* to take the lock before it.
pub struct Queued(AtomicU32);

/// The nodes with which one CPU waits in the queues of locks.
pub(crate) struct Nodes {
    /// The number of nodes in use. Only this CPU touches it, and an interrupt handler restores it
    /// before returning, so its `Relaxed` accesses pair with nothing.
    in_use: AtomicU32,
    nodes: [Node; NODES],
}

struct Node {
    /// The next waiter, encoded as in the lock's tail field, or 0.
    next: AtomicU32,
    /// 1 once this waiter heads the queue.
    is_head: AtomicU32,
}

impl Nodes {
    const_fn! {
        pub fn new() -> Self {
            let nodes = array![Node { next: AtomicU32::new(0), is_head: AtomicU32::new(0) }; NODES];
            Self { in_use: AtomicU32::new(0), nodes }
        }
    }
}

fn tail_of(cpu: CpuId, index: u32) -> u32 {
    ((cpu.index() as u32 + 1) * NODES as u32 + index) << TAIL_SHIFT
}

fn node_at<P: Platform>(tail: u32) -> &'static Node {
    let number = (tail >> TAIL_SHIFT) as usize;
    &Local::<P>::of(CpuId::wrapping(number / NODES - 1)).nodes.nodes[number % NODES]
}

impl Queued {
    /// Tries to take the lock by replacing `seen` with `new`, which has the locked byte set.
    #[inline]
    fn take(&self, seen: u32, new: u32) -> bool {
        // Acquire: pairs with the release in `unlock`. A failure orders nothing.
        self.0.compare_exchange(seen, new, Acquire, Relaxed).is_ok()
    }

    #[cold]
    #[inline(never)]
    fn lock_contended<P: Platform>(&self) {
        P::contended(ptr::from_ref(self).addr());
        // Relaxed: a compare-and-exchange checks the value before it is relied on, so this load
        // pairs with nothing.
        let mut word = self.0.load(Relaxed);
        loop {
            if word == 0 || (word & LOCKED == 0 && word & PASSES != 0) {
                if self.take(word, word.saturating_sub(PASS) | LOCKED) {
                    return;
                }
            } else if word == LOCKED {
                // Relaxed: the pending bit publishes nothing, so it pairs with nothing.
                if self.0.compare_exchange(word, word | PENDING, Relaxed, Relaxed).is_ok() {
                    self.take_at_front::<P>(LOCKED, |word| word & !PENDING);
                    return;
                }
            } else if word & PASSES == 0
                || poll::<P>(&self.0, |word| word & LOCKED == 0 || word & PASSES == 0).is_none()
            {
                return self.queue::<P>();
            }
            word = self.0.load(Relaxed);
        }
    }

    /// Waits until none of the bits in `ahead` is set, and takes the lock. `leave` removes this
    /// waiter's pending bit or tail from the word. Returns the word that was written.
    fn take_at_front<P: Platform>(&self, ahead: u32, leave: impl Fn(u32) -> u32) -> u32 {
        let is_turn = |word| word & ahead == 0;
        let mut has_halted = false;
        loop {
            let word = poll::<P>(&self.0, is_turn).unwrap_or_else(|| {
                if !core::mem::replace(&mut has_halted, true) {
                    self.grant_passes();
                }
                halt_until::<P>(&self.0, is_turn)
            });
            let new = leave(word) & !PASSES | LOCKED;
            if self.take(word, new) {
                return new;
            }
        }
    }

    /// Lets newcomers overtake the next waiter, which withdraws the passes when it takes the lock.
    fn grant_passes(&self) {
        // Relaxed: passes publish nothing, so this pairs with nothing.
        self.0.fetch_or(PASSES, Relaxed);
    }

    fn queue<P: Platform>(&self) {
        let mine = &Local::<P>::here().nodes;
        let index = mine.in_use.load(Relaxed);
        let Some(node) = mine.nodes.get(index as usize) else {
            // Only nested NMIs can run out of nodes. They poll the lock without queueing.
            while !self.try_lock() {
                P::relax();
            }
            return;
        };
        mine.in_use.store(index + 1, Relaxed);
        // Claim the node before writing it, or an interrupt handler could use the same node.
        compiler_fence(SeqCst);
        // Relaxed: the exchange below publishes these.
        node.next.store(0, Relaxed);
        node.is_head.store(0, Relaxed);
        let tail = tail_of(P::cpu(), index);
        // AcqRel: pairs with the same exchange of the waiters before and after, so that nobody links
        // to a node before it is cleared.
        let (Ok(before) | Err(before)) =
            self.0.fetch_update(AcqRel, Relaxed, |word| Some(word & !TAIL | tail));
        if before & TAIL != 0 {
            let link = &node_at::<P>(before).next;
            // Release: pairs with the predecessor's wait for `next` below, so that `is_head` is
            // cleared before the predecessor sets it.
            link.store(tail, Release);
            P::kick(link);
            wait_until::<P>(&node.is_head, |is_head| is_head != 0);
        }
        let leave = |word| if word & TAIL == tail { word & !TAIL } else { word };
        if self.take_at_front::<P>(LOCKED | PENDING, leave) & TAIL != 0 {
            let next = node_at::<P>(wait_until::<P>(&node.next, |next| next != 0));
            // Release: pairs with the wait for `is_head` above.
            next.is_head.store(1, Release);
            if P::kick(&next.is_head) {
                self.grant_passes();
            }
        }
        compiler_fence(SeqCst);
        mine.in_use.store(index, Relaxed);
    }
}

#[cold]
#[inline(never)]
fn kick<P: Platform>(word: *const AtomicU32) {
    P::kick(word);
}

impl Raw for Queued {
    free!(Self(AtomicU32::new(0)));

    #[inline]
    fn try_lock(&self) -> bool {
        self.take(0, LOCKED)
    }

    #[inline(always)]
    fn lock<P: Platform>(&self) {
        if !self.try_lock() {
            self.lock_contended::<P>();
        }
    }

    #[inline(always)]
    unsafe fn unlock<P: Platform>(&self) {
        let word = &raw const self.0;
        // Release: pairs with `take`.
        if self.0.fetch_sub(LOCKED, Release) != LOCKED {
            kick::<P>(word);
        }
    }

    fn is_locked(&self) -> bool {
        // Acquire: pairs with `unlock`.
        self.0.load(Acquire) & LOCKED != 0
    }

    fn is_contended(&self) -> bool {
        // Relaxed: a hint, which pairs with nothing.
        self.0.load(Relaxed) & (PENDING | TAIL) != 0
    }
}
