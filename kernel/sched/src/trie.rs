//! An intrusive map from 64-bit keys, ordered by key and then by arrival.
//!
//! It is a crit-bit tree. The nodes are its leaves, and each fork tests the highest bit in which the
//! keys on its two sides differ. Nothing is ever rebalanced: removal takes constant time, and a search
//! passes about log2(n) forks, and never more than 64.
//!
//! A tree of n leaves has n - 1 forks, so each node has room for one fork and nothing is allocated.
//! A node's fork may be in use anywhere in the tree. If it is still in use when the node is
//! removed, it is copied into the fork that the removal has freed. Nodes with the same key form a
//! ring, and only the oldest of them is a leaf.

use core::cell::Cell;
use core::ptr::{self, NonNull};

/// A pointer to a subtree: to a node's leaf or, if the low bit is set, to the node's fork. The root
/// of an empty tree is null.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Edge(*const Node);

impl Edge {
    const NONE: Self = Self(ptr::null());

    fn leaf(node: &Node) -> Self {
        Self(node)
    }

    fn fork(node: &Node) -> Self {
        Self(ptr::from_ref(node).map_addr(|address| address | 1))
    }

    fn is_fork(self) -> bool {
        self.0.addr() & 1 != 0
    }

    /// # Safety
    /// The edge must point to a fork, in a tree to which the caller has exclusive access. `as_leaf`
    /// requires the same of a leaf.
    unsafe fn as_fork<'a>(self) -> &'a Node {
        // SAFETY: the caller's promise.
        unsafe { &*self.0.map_addr(|address| address - 1) }
    }

    unsafe fn as_leaf<'a>(self) -> &'a Node {
        // SAFETY: the caller's promise.
        unsafe { &*self.0 }
    }

    /// Follows `side` at each fork, down to a leaf.
    ///
    /// # Safety
    /// It must be an edge of a tree that the caller may use.
    #[inline(always)]
    unsafe fn descend<'a>(mut self, side: impl Fn(&Node) -> usize) -> &'a Node {
        // SAFETY: the caller's promise, for this edge and so for those below.
        unsafe {
            while self.is_fork() {
                let fork = self.as_fork();
                self = fork.sides[side(fork)].get();
            }
            self.as_leaf()
        }
    }
}

/// An entry of a [`Trie`]. Embed it in the object that the trie is to hold.
pub struct Node {
    key: Cell<u64>,
    /// The node whose fork is the parent of this node's leaf, or null if the leaf is the root.
    above_leaf: Cell<*const Node>,
    next: Cell<*const Node>,
    previous: Cell<*const Node>,
    /// Whether it is the oldest of its key.
    is_leaf: Cell<bool>,

    // The remaining fields are the node's fork.
    /// A mask of the key bit that the fork tests, or 0 while the fork is not in use.
    bit: Cell<u64>,
    above_fork: Cell<*const Node>,
    sides: [Cell<Edge>; 2],
}

impl Node {
    /// A node that is in no tree.
    pub const fn new() -> Self {
        Self {
            key: Cell::new(0),
            above_leaf: Cell::new(ptr::null()),
            next: Cell::new(ptr::null()),
            previous: Cell::new(ptr::null()),
            is_leaf: Cell::new(false),
            bit: Cell::new(0),
            above_fork: Cell::new(ptr::null()),
            sides: [const { Cell::new(Edge::NONE) }; 2],
        }
    }

    /// The key that it was last inserted with.
    pub fn key(&self) -> u64 {
        self.key.get()
    }

    fn side_of(&self, key: u64) -> usize {
        usize::from(key & self.bit.get() != 0)
    }
}

impl Default for Node {
    fn default() -> Self {
        Self::new()
    }
}

/// The map.
///
/// # Invariants
/// Nodes stay in place while they are in the tree, and only code with exclusive access to the tree
/// touches them.
pub struct Trie {
    root: Edge,
    first: Option<NonNull<Node>>,
}

// SAFETY: the invariant.
unsafe impl Send for Trie {}

impl Trie {
    /// An empty map.
    pub const fn new() -> Self {
        Self { root: Edge::NONE, first: None }
    }

    /// The oldest node of the least key.
    pub fn first(&self) -> Option<NonNull<Node>> {
        self.first
    }

    /// The oldest node of `key`.
    #[inline(always)]
    pub fn find(&self, key: u64) -> Option<NonNull<Node>> {
        self.first?;
        // SAFETY: the tree has a root.
        let nearest = unsafe { self.root.descend(|fork| fork.side_of(key)) };
        (nearest.key() == key).then(|| nearest.into())
    }

    /// # Safety
    /// The node must be in no tree, and keep this one's invariant until it is removed.
    #[inline(always)]
    pub unsafe fn insert(&mut self, node: &Node, key: u64) {
        node.key.set(key);
        node.next.set(node);
        if self.first.is_none() {
            node.previous.set(node);
            node.is_leaf.set(true);
            node.above_leaf.set(ptr::null());
            (self.root, self.first) = (Edge::leaf(node), Some(node.into()));
        } else {
            // SAFETY: the caller's promise.
            unsafe { self.insert_among_others(node, key) };
        }
    }

    #[inline(never)]
    unsafe fn insert_among_others(&mut self, node: &Node, key: u64) {
        // SAFETY: the tree has a root and a first node, and the invariant holds for all that it links.
        unsafe {
            let nearest = self.root.descend(|fork| fork.side_of(key));
            let Some(position) = (nearest.key() ^ key).checked_ilog2() else {
                let newest = nearest.previous.replace(node);
                (*newest).next.set(node);
                node.previous.set(newest);
                node.next.set(nearest);
                return node.is_leaf.set(false);
            };
            // The new fork goes above the subtree whose keys agree with the nearest leaf down to
            // the differing bit.
            let (bit, mut below, mut above) =
                (1 << position, Edge::leaf(nearest), nearest.above_leaf.get());
            while let Some(fork) = above.as_ref().filter(|fork| fork.bit.get() < bit) {
                (below, above) = (Edge::fork(fork), fork.above_fork.get());
            }
            node.previous.set(node);
            node.is_leaf.set(true);
            node.bit.set(bit);
            self.replace(above, below, Edge::fork(node));
            let side = node.side_of(key);
            attach(node, side, Edge::leaf(node));
            attach(node, 1 - side, below);
            if self.first.is_some_and(|first| key < first.as_ref().key()) {
                self.first = Some(node.into());
            }
        }
    }

    /// # Safety
    /// The node must be in this tree.
    #[inline(always)]
    pub unsafe fn remove(&mut self, node: &Node) {
        if self.root == Edge::leaf(node) && ptr::eq(node.next.get(), node) {
            (self.root, self.first) = (Edge::NONE, None);
        } else {
            // SAFETY: the caller's promise.
            unsafe { self.remove_from_others(node) };
        }
    }

    #[inline(never)]
    unsafe fn remove_from_others(&mut self, node: &Node) {
        // SAFETY: the invariant holds for all that the tree links, and the node is not alone in it.
        unsafe {
            let (next, is_first) = (&*node.next.get(), self.first == Some(node.into()));
            let free_fork = if ptr::eq(next, node) {
                let fork = &*node.above_leaf.get();
                let sibling = fork.sides[1 - fork.side_of(node.key())].get();
                self.replace(fork.above_fork.get(), Edge::fork(fork), sibling);
                fork.bit.set(0);
                if is_first {
                    self.first = Some(sibling.descend(|_| 0).into());
                }
                fork
            } else {
                next.previous.set(node.previous.get());
                (*node.previous.get()).next.set(next);
                if !node.is_leaf.get() {
                    return;
                }
                next.is_leaf.set(true);
                self.replace(node.above_leaf.get(), Edge::leaf(node), Edge::leaf(next));
                if is_first {
                    self.first = Some(next.into());
                }
                next
            };
            if node.bit.get() != 0 {
                free_fork.bit.set(node.bit.replace(0));
                self.replace(node.above_fork.get(), Edge::fork(node), Edge::fork(free_fork));
                attach(free_fork, 0, node.sides[0].get());
                attach(free_fork, 1, node.sides[1].get());
            }
        }
    }

    /// Replaces the edge `old` with `new`. The edge belongs to the fork of `above`, or is the root
    /// if `above` is null.
    #[inline(always)]
    unsafe fn replace(&mut self, above: *const Node, old: Edge, new: Edge) {
        // SAFETY: the callers name edges of this tree.
        unsafe {
            match above.as_ref() {
                Some(fork) => fork.sides[usize::from(fork.sides[0].get() != old)].set(new),
                None => self.root = new,
            }
            set_above(new, above);
        }
    }
}

impl Default for Trie {
    fn default() -> Self {
        Self::new()
    }
}

unsafe fn attach(fork: &Node, side: usize, edge: Edge) {
    fork.sides[side].set(edge);
    // SAFETY: the callers name edges of a tree that they may use.
    unsafe { set_above(edge, fork) };
}

#[inline(always)]
unsafe fn set_above(edge: Edge, above: *const Node) {
    // SAFETY: as in `attach`.
    unsafe {
        if edge.is_fork() {
            edge.as_fork().above_fork.set(above);
        } else {
            edge.as_leaf().above_leaf.set(above);
        }
    }
}
