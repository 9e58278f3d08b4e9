//! The threads that have started and not ended, by id.

use intrusive_collections::{Bound, KeyAdapter, RBTree, RBTreeLink, UnsafeRef, intrusive_adapter};

use super::Thread;
use crate::mm::Ref;
use crate::sync::SpinLock;

intrusive_adapter!(ById = UnsafeRef<Thread>: Thread { registry => RBTreeLink });

impl KeyAdapter<'_> for ById {
    type Key = u64;
    fn get_key(&self, thread: &Thread) -> u64 {
        thread.id()
    }
}

static THREADS: SpinLock<RBTree<ById>> = SpinLock::new(RBTree::new(ById::NEW)).named("threads");

/// The thread must be about to hold a reference to itself, which it keeps until after `remove`.
pub(super) fn insert(thread: &Ref<Thread>) {
    // SAFETY: the thread stays for as long as it is in the tree.
    THREADS.lock().insert(unsafe { UnsafeRef::from_raw(Ref::as_ptr(thread).as_ptr()) });
}

pub(super) fn remove(thread: &Thread) {
    // SAFETY: every thread that runs is in the tree.
    unsafe { THREADS.lock().cursor_mut_from_ptr(thread).remove() };
}

/// The threads whose ids are `first` or more, in order. Each step looks afresh, so threads may come
/// and go meanwhile.
pub fn threads_from(mut first: u64) -> impl Iterator<Item = Ref<Thread>> {
    core::iter::from_fn(move || {
        let threads = THREADS.lock();
        // SAFETY: a thread in the tree lies in a `Ref` that is alive.
        let thread =
            unsafe { Ref::clone_from_raw(threads.lower_bound(Bound::Included(&first)).get_ptr()?) };
        first = thread.id() + 1;
        Some(thread)
    })
}
