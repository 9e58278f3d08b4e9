//! A typed map over the scheduler's intrusive trie, which never allocates.

use core::cell::{Cell, UnsafeCell};
use core::marker::PhantomData;

use pawl_sched::trie::{Node, Trie};

/// The field by which a value is linked into an [`Index`].
#[repr(C)]
pub(super) struct Entry {
    /// First, so that a pointer to the node is a pointer to the entry.
    node: Node,
    is_listed: Cell<bool>,
}

impl Entry {
    pub const fn new() -> Self {
        Self { node: Node::new(), is_listed: Cell::new(false) }
    }

    /// The key that it was last inserted with.
    pub fn key(&self) -> u64 {
        self.node.key()
    }

    /// Whether it is in an index.
    pub fn is_listed(&self) -> bool {
        self.is_listed.get()
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        assert!(!self.is_listed(), "a thread or a turnstile was freed while its index held it");
    }
}

/// A type that has an [`Entry`].
///
/// # Safety
/// `entry` must return the field at `OFFSET`. A value must never move, must meet only one index in its
/// life, and must not be freed while a reference from [`Index::find`] exists.
pub(super) unsafe trait Indexed {
    const OFFSET: usize;

    fn entry(&self) -> &Entry;
}

/// A map from 64-bit keys to values that it does not own. Like a `Cell`, it is not `Sync`, and no
/// reference to its contents outlives a call.
pub(super) struct Index<T>(UnsafeCell<Trie>, PhantomData<*const T>);

impl<T: Indexed> Index<T> {
    pub const fn new() -> Self {
        Self(UnsafeCell::new(Trie::new()), PhantomData)
    }

    pub fn find(&self, key: u64) -> Option<&T> {
        // SAFETY: nothing else borrows the trie. Each node in it lies at `OFFSET` in a `T`, which is
        // alive because dropping a listed entry stops the kernel.
        unsafe { (*self.0.get()).find(key).map(|node| node.byte_sub(T::OFFSET).cast().as_ref()) }
    }

    /// Adds a value that is not in the index.
    pub fn insert(&self, value: &T, key: u64) {
        let entry = value.entry();
        assert!(!entry.is_listed.replace(true));
        // SAFETY: nothing else borrows the trie. The node was in no trie, and stays in place.
        unsafe { (*self.0.get()).insert(&entry.node, key) };
    }

    /// Removes a value, if it is in the index.
    #[inline(always)]
    pub fn remove(&self, value: &T) {
        let entry = value.entry();
        if entry.is_listed.replace(false) {
            // SAFETY: nothing else borrows the trie. The node was listed, and meets no other index.
            unsafe { (*self.0.get()).remove(&entry.node) };
        }
    }
}
