//! The threads that have started and not ended, by id.

use intrusive_collections::{Bound, KeyAdapter, RBTree, RBTreeLink};

use super::Thread;
use crate::mm::{Ref, ref_adapter};
use crate::sync::SpinLock;

ref_adapter!(ById = Thread { registry => RBTreeLink });

impl KeyAdapter<'_> for ById {
    type Key = u64;
    fn get_key(&self, thread: &Thread) -> u64 {
        thread.id()
    }
}

static THREADS: SpinLock<RBTree<ById>> = SpinLock::new(RBTree::new(ById::NEW)).named("threads");

pub(super) fn insert(thread: Ref<Thread>) {
    THREADS.lock().insert(thread);
}

pub(super) fn remove(thread: &Thread) {
    THREADS.lock().find_mut(&thread.id()).remove();
}

/// The threads whose ids are `first` or more, in order. Each step looks afresh, so threads may come
/// and go meanwhile.
pub fn threads_from(mut first: u64) -> impl Iterator<Item = Ref<Thread>> {
    core::iter::from_fn(move || {
        let thread = THREADS.lock().lower_bound(Bound::Included(&first)).clone_pointer()?;
        first = thread.id() + 1;
        Some(thread)
    })
}
