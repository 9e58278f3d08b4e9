//! An intrusive list in order of priority, and of arrival among equals.
//!
//! Nodes of one priority form a ring, and the oldest of each ring links to the ring below. No
//! operation takes more steps than there are priorities, however many nodes there are.

use core::ptr::NonNull;

use crate::Priority;
use crate::sys::Cell;

type Link = Option<NonNull<Node>>;

pub(super) struct Node {
    next: Cell<NonNull<Node>>,
    previous: Cell<NonNull<Node>>,
    /// Meaningful in the oldest node of a ring.
    lower: Cell<Link>,
    priority: Cell<Priority>,
}

impl Node {
    const_fn! {
        pub fn new() -> Self {
            Self {
                next: Cell::new(NonNull::dangling()),
                previous: Cell::new(NonNull::dangling()),
                lower: Cell::new(None),
                priority: Cell::new(Priority::IDLE),
            }
        }
    }

    /// The priority that the node was last inserted with.
    #[inline]
    pub fn priority(&self) -> Priority {
        self.priority.get()
    }
}

/// # Invariants
/// Its nodes stay in place, and whoever may use the list alone uses them.
pub(super) struct List {
    first: Cell<Link>,
}

impl List {
    const_fn! {
        pub fn new() -> Self {
            Self { first: Cell::new(None) }
        }
    }

    #[inline]
    pub fn first(&self) -> Link {
        self.first.get()
    }

    /// The highest priority in the list, or `IDLE`.
    #[inline]
    pub fn highest(&self) -> Priority {
        // SAFETY: the invariant.
        self.first().map_or(Priority::IDLE, |first| unsafe { first.as_ref() }.priority())
    }

    /// Moves all nodes into a new list.
    pub fn take(&self) -> Self {
        Self { first: Cell::new(self.first.replace(None)) }
    }

    /// The link to the ring of `priority`, or to where that would go.
    #[inline(always)]
    fn find(&self, priority: Priority) -> &Cell<Link> {
        let mut link = &self.first;
        // SAFETY: the invariant.
        while let Some(ring) = link.get().map(|ring| unsafe { ring.as_ref() })
            && ring.priority() > priority
        {
            link = &ring.lower;
        }
        link
    }

    /// # Safety
    /// The node must be in no list, and keep this list's invariant until it is removed.
    #[inline(always)]
    pub unsafe fn insert(&self, pointer: NonNull<Node>, priority: Priority) {
        // SAFETY: the caller's promise.
        unsafe {
            pointer.as_ref().priority.set(priority);
            if self.first().is_none() {
                start_ring(&self.first, pointer, None)
            } else {
                self.insert_among_others(pointer)
            }
        }
    }

    /// # Safety
    /// As for `insert`, which has set the node's priority.
    #[inline(never)]
    unsafe fn insert_among_others(&self, pointer: NonNull<Node>) {
        // SAFETY: the caller's promise for the new node, and the invariant for the others.
        unsafe {
            let node = pointer.as_ref();
            let link = self.find(node.priority());
            match link.get() {
                Some(oldest) if oldest.as_ref().priority() == node.priority() => {
                    let newest = oldest.as_ref().previous.replace(pointer);
                    newest.as_ref().next.set(pointer);
                    node.previous.set(newest);
                    node.next.set(oldest);
                }
                lower => start_ring(link, pointer, lower),
            }
        }
    }

    /// # Safety
    /// The node must be in this list.
    #[inline(always)]
    pub unsafe fn remove(&self, pointer: NonNull<Node>) {
        let link = if self.first() == Some(pointer) {
            &self.first
        } else {
            // SAFETY: the invariant.
            self.find(unsafe { pointer.as_ref() }.priority())
        };
        // SAFETY: the node is in the list, and `link` leads to its ring.
        unsafe { unlink(link, pointer) };
    }

    #[inline(always)]
    pub fn pop(&self) -> Link {
        let first = self.first()?;
        // SAFETY: the first link leads to the first node's ring.
        unsafe { unlink(&self.first, first) };
        Some(first)
    }
}

/// # Safety
/// The node must be in no list, and belong between `link` and `lower`.
#[inline(always)]
unsafe fn start_ring(link: &Cell<Link>, pointer: NonNull<Node>, lower: Link) {
    // SAFETY: the caller's promise.
    let node = unsafe { pointer.as_ref() };
    node.previous.set(pointer);
    node.next.set(pointer);
    node.lower.set(lower);
    link.set(Some(pointer));
}

/// # Safety
/// `link` must lead to the ring that holds the node, in a list that the caller may use.
#[inline(always)]
unsafe fn unlink(link: &Cell<Link>, pointer: NonNull<Node>) {
    // SAFETY: all these nodes are in the list.
    unsafe {
        let node = pointer.as_ref();
        let next = node.next.get();
        if next == pointer {
            return link.set(node.lower.get());
        }
        next.as_ref().previous.set(node.previous.get());
        node.previous.get().as_ref().next.set(next);
        if link.get() == Some(pointer) {
            next.as_ref().lower.set(node.lower.get());
            link.set(Some(next));
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use alloc::vec::Vec;

    use super::*;

    /// Random operations leave the list in the order of a vector that is kept stably sorted.
    #[test]
    fn behaves_as_a_sorted_vector() {
        for seed in 1..=300_u64 {
            let mut state = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let mut below = |limit: usize| {
                state ^= state << 13;
                state ^= state >> 7;
                state ^= state << 17;
                (state >> 32) as usize % limit
            };
            let nodes: [Node; 24] = core::array::from_fn(|_| Node::new());
            let (mut list, mut model) = (List::new(), Vec::<(NonNull<Node>, Priority)>::new());
            // Few priorities make long rings, and many make long chains of rings.
            let priorities = [1, 2, 5, 256][below(4)];
            for step in 0..400 {
                let node = NonNull::from(&nodes[below(nodes.len())]);
                match (below(8), model.iter().position(|entry| entry.0 == node)) {
                    (0, _) => {
                        let first = (!model.is_empty()).then(|| model.remove(0).0);
                        assert_eq!(list.pop(), first, "seed {seed}, step {step}");
                    }
                    (1, _) => {
                        let taken = list.take();
                        assert_eq!(list.first(), None, "seed {seed}, step {step}");
                        list = taken;
                    }
                    // SAFETY: the model says that the node is in the list.
                    (_, Some(position)) => unsafe { list.remove(model.remove(position).0) },
                    (_, None) => {
                        let priority = Priority::new(below(priorities) as u8);
                        let place = model.partition_point(|entry| entry.1 >= priority);
                        model.insert(place, (node, priority));
                        // SAFETY: it is in no list, and `nodes` outlives this one.
                        unsafe { list.insert(node, priority) };
                    }
                }
                let first = list.first().map(|first| (first, list.highest()));
                assert_eq!(first, model.first().copied(), "seed {seed}, step {step}");
            }
            let rest = core::iter::from_fn(|| list.pop()).take(nodes.len() + 1);
            assert!(rest.eq(model.iter().map(|entry| entry.0)), "seed {seed}");
        }
    }
}
