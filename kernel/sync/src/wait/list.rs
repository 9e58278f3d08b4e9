//! An intrusive priority queue, first in first out among equals.
//!
//! It is used with interrupts off, so its cost must not grow with the number of waiters. No
//! operation takes more than eight steps, one for each bit of a priority.
//!
//! Nodes of the same priority form a ring. The oldest node of each ring is also in a binary trie
//! that is ordered like a heap. The path from the root to a node spells the top bits of the node's
//! priority, and every node has a higher priority than the nodes below it. So the root is the first
//! node of the list, and the search for a priority follows a single path.
//!
//! Most lists never hold two nodes at once, so the links are set up only when a second node
//! arrives.

use core::ptr::NonNull;

use crate::Priority;
use crate::sys::Cell;

type Link = Option<NonNull<Node>>;

pub(super) struct Node {
    next: Cell<NonNull<Node>>,
    previous: Cell<NonNull<Node>>,
    /// The node's children in the trie. Only the oldest node of a ring has any.
    children: [Cell<Link>; 2],
    priority: Cell<Priority>,
}

impl Node {
    const_fn! {
        pub fn new() -> Self {
            Self {
                next: Cell::new(NonNull::dangling()),
                previous: Cell::new(NonNull::dangling()),
                children: [Cell::new(None), Cell::new(None)],
                priority: Cell::new(Priority::IDLE),
            }
        }
    }

    /// The priority that the node was last inserted with.
    #[inline]
    pub fn priority(&self) -> Priority {
        self.priority.get()
    }

    fn start_ring(&self, pointer: NonNull<Self>) {
        self.next.set(pointer);
        self.previous.set(pointer);
    }

    fn children(&self) -> [Link; 2] {
        [self.children[0].get(), self.children[1].get()]
    }

    fn set_children(&self, [low, high]: [Link; 2]) {
        self.children[0].set(low);
        self.children[1].set(high);
    }

    /// The child that lies on the path of `priority`, for a node that tests `bit`.
    fn child_towards(&self, priority: Priority, bit: u8) -> &Cell<Link> {
        &self.children[usize::from(priority.get() & bit != 0)]
    }
}

const TOP_BIT: u8 = 1 << (u8::BITS - 1);

/// # Invariants
/// Nodes stay in place while they are in the list, and only code with exclusive access to the list
/// touches them.
pub(super) struct List {
    first: Cell<Link>,
    /// Whether the nodes' links are set up. If not, there is at most one node.
    is_linked: Cell<bool>,
}

impl List {
    const_fn! {
        pub fn new() -> Self {
            Self { first: Cell::new(None), is_linked: Cell::new(false) }
        }
    }

    pub fn first(&self) -> Link {
        self.first.get()
    }

    /// The only node, provided that the list has not held a second one since it was last empty.
    pub fn lone(&self) -> Link {
        self.first().filter(|_| !self.is_linked.get())
    }

    /// Removes the node that [`lone`](Self::lone) has found.
    pub fn remove_lone(&self) {
        self.first.set(None);
    }

    /// The highest priority in the list, or `IDLE`.
    pub fn highest(&self) -> Priority {
        // SAFETY: by the list's invariant, its nodes are in place.
        self.first().map_or(Priority::IDLE, |first| unsafe { first.as_ref() }.priority())
    }

    /// Moves all nodes into a new list.
    pub fn take(&self) -> Self {
        Self {
            first: Cell::new(self.first.replace(None)),
            is_linked: Cell::new(self.is_linked.replace(false)),
        }
    }

    /// # Safety
    /// The node must be in no list, and keep this list's invariant until it is removed.
    #[inline(always)]
    pub unsafe fn insert(&self, pointer: NonNull<Node>, priority: Priority) {
        // SAFETY: the caller's promise.
        unsafe {
            pointer.as_ref().priority.set(priority);
            match self.first() {
                None => self.first.set(Some(pointer)),
                Some(first) => self.insert_among_others(first, pointer),
            }
        }
    }

    /// # Safety
    /// As for `insert`, which has set the node's priority. `first` is the list's first node.
    #[cold]
    #[inline(never)]
    unsafe fn insert_among_others(&self, first: NonNull<Node>, pointer: NonNull<Node>) {
        // SAFETY: the caller's promise for the new node, and the invariant for the others.
        unsafe {
            if !self.is_linked.replace(true) {
                first.as_ref().start_ring(first);
                first.as_ref().set_children([None; 2]);
            }
            pointer.as_ref().start_ring(pointer);
            // Walk down the path of the node's priority. On meeting a node of lower priority, take
            // that node's position, and continue down with the displaced node instead.
            let (mut sinking, mut link, mut bit) = (pointer, &self.first, TOP_BIT);
            while let Some(mut resident) = link.get() {
                let (new, old) = (sinking.as_ref(), resident.as_ref());
                if new.priority() == old.priority() {
                    let newest = old.previous.replace(sinking);
                    newest.as_ref().next.set(sinking);
                    new.previous.set(newest);
                    return new.next.set(resident);
                }
                if new.priority() > old.priority() {
                    new.set_children(old.children());
                    link.set(Some(sinking));
                    core::mem::swap(&mut sinking, &mut resident);
                }
                link = resident.as_ref().child_towards(sinking.as_ref().priority(), bit);
                bit >>= 1;
            }
            sinking.as_ref().set_children([None; 2]);
            link.set(Some(sinking));
        }
    }

    /// # Safety
    /// The node must be in this list.
    #[inline(always)]
    pub unsafe fn remove(&self, pointer: NonNull<Node>) {
        if self.is_linked.get() {
            // SAFETY: the caller's promise.
            unsafe { self.unlink(pointer) }
        } else {
            self.first.set(None);
        }
    }

    #[inline(always)]
    pub fn pop(&self) -> Link {
        let first = self.first()?;
        // SAFETY: it is in this list.
        unsafe { self.remove(first) };
        Some(first)
    }

    /// # Safety
    /// The node must be in this list, and the links set up.
    #[cold]
    #[inline(never)]
    unsafe fn unlink(&self, pointer: NonNull<Node>) {
        // SAFETY: all these nodes are in the list, and the node's ring lies on its path.
        unsafe {
            let node = pointer.as_ref();
            let (mut link, mut bit) = (&self.first, TOP_BIT);
            while let Some(above) = link.get().map(|above| above.as_ref())
                && above.priority() != node.priority()
            {
                link = above.child_towards(node.priority(), bit);
                bit >>= 1;
            }
            let next = node.next.get();
            if next != pointer {
                next.as_ref().previous.set(node.previous.get());
                node.previous.get().as_ref().next.set(next);
                if link.get() == Some(pointer) {
                    next.as_ref().set_children(node.children());
                    link.set(Some(next));
                }
                return;
            }
            // The ring is now empty. Move the higher child up into the gap, and repeat for the gap
            // that the child leaves.
            let mut orphans = node.children();
            while let Some(risen) = orphans[1].or(orphans[0]) {
                let side = usize::from(orphans[1].is_some());
                let left_behind = risen.as_ref().children();
                risen.as_ref().set_children(orphans);
                link.set(Some(risen));
                (link, orphans) = (&risen.as_ref().children[side], left_behind);
            }
            link.set(None);
        }
        self.is_linked.set(self.first().is_some());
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
            let nodes: [Node; 96] = core::array::from_fn(|_| Node::new());
            let (mut list, mut model) = (List::new(), Vec::<(NonNull<Node>, Priority)>::new());
            // Few priorities make long rings, and many make a deep trie.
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
