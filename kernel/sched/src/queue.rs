//! A queue for each of the 256 priorities, with every operation in constant time.

use core::cell::Cell;
use core::ptr::NonNull;

use pawl_abi::Priority;

/// The links of a node in the circular list, or *ring*, of one priority. They must not move while
/// they are in a queue.
pub(crate) struct Links {
    next: Cell<Place>,
    previous: Cell<Place>,
}

impl Links {
    pub const fn new() -> Self {
        let nowhere = Place(NonNull::dangling());
        Self { next: Cell::new(nowhere), previous: Cell::new(nowhere) }
    }
}

/// A pointer to links of an entity that is known to the scheduler.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Place(pub NonNull<Links>);

impl Place {
    /// Whether its ring holds nothing else.
    pub fn is_alone(self) -> bool {
        self.next.get() == self
    }
}

impl core::ops::Deref for Place {
    type Target = Links;
    fn deref(&self) -> &Links {
        // SAFETY: whoever gave the scheduler the entity promised to keep it.
        unsafe { self.0.as_ref() }
    }
}

/// Where a thread goes among those of its priority.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    Front,
    Back,
}

/// One ring for each priority, and a bitmap of the rings that are not empty.
pub(crate) struct Queue {
    /// `IDLE` if the queue is empty.
    highest: Cell<Priority>,
    /// Bit N is set if priority N has a ring.
    occupied: [Cell<u64>; 4],
    rings: [Cell<Option<Place>>; 256],
}

impl Queue {
    pub const fn new() -> Self {
        Self {
            highest: Cell::new(Priority::IDLE),
            occupied: [const { Cell::new(0) }; 4],
            rings: [const { Cell::new(None) }; 256],
        }
    }

    pub fn highest(&self) -> Priority {
        self.highest.get()
    }

    fn ring(&self, priority: Priority) -> &Cell<Option<Place>> {
        &self.rings[usize::from(priority.get())]
    }

    pub fn first(&self) -> Option<Place> {
        self.ring(self.highest()).get()
    }

    pub fn has(&self, priority: Priority) -> bool {
        self.ring(priority).get().is_some()
    }

    #[inline(always)]
    pub fn insert(&self, place: Place, priority: Priority, end: End) {
        if let Some(first) = self.ring(priority).get() {
            link_before(first, place);
            if end == End::Front {
                self.ring(priority).set(Some(place));
            }
        } else {
            let index = usize::from(priority.get());
            place.previous.set(place);
            place.next.set(place);
            self.ring(priority).set(Some(place));
            self.occupied[index / 64].update(|bits| bits | 1 << (index % 64));
            self.highest.update(|highest| highest.max(priority));
        }
    }

    /// Inserts `place` just ahead of `successor`, which is in the ring of `priority`.
    pub fn insert_before(&self, successor: Place, place: Place, priority: Priority) {
        link_before(successor, place);
        if self.ring(priority).get() == Some(successor) {
            self.ring(priority).set(Some(place));
        }
    }

    #[inline(always)]
    pub fn remove(&self, place: Place, priority: Priority) {
        let (next, previous) = (place.next.get(), place.previous.get());
        if next == place {
            let index = usize::from(priority.get());
            self.ring(priority).set(None);
            self.occupied[index / 64].update(|bits| bits & !(1 << (index % 64)));
            self.highest.set(self.highest_occupied(|_| u64::MAX));
        } else {
            next.previous.set(previous);
            previous.next.set(next);
            if self.ring(priority).get() == Some(place) {
                self.ring(priority).set(Some(next));
            }
        }
    }

    /// The highest priority with a ring among those that `mask` leaves in each word, or `IDLE`.
    #[inline(always)]
    fn highest_occupied(&self, mask: impl Fn(usize) -> u64) -> Priority {
        let mut words = self.occupied.iter().enumerate().rev();
        let highest = words.find_map(|(word, bits)| {
            Some(word as u32 * 64 + (bits.get() & mask(word)).checked_ilog2()?)
        });
        Priority::new(highest.unwrap_or(0) as u8)
    }

    /// The node that follows `place` in queue order, which may have a lower priority. `place` must
    /// be in the ring of `priority`.
    pub fn after(&self, place: Place, priority: Priority) -> Option<Place> {
        if self.ring(priority).get() != Some(place.next.get()) {
            return Some(place.next.get());
        }
        let lower = self.highest_occupied(|word| {
            let count = usize::from(priority.get()).saturating_sub(word * 64);
            1u64.checked_shl(count as u32).map_or(u64::MAX, |bit| bit - 1)
        });
        self.ring(lower).get().filter(|_| lower < priority)
    }
}

#[inline(always)]
fn link_before(successor: Place, place: Place) {
    let predecessor = successor.previous.replace(place);
    predecessor.next.set(place);
    place.previous.set(predecessor);
    place.next.set(successor);
}
