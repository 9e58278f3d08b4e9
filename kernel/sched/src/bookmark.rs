//! Keeping a boosted thread's place among its equals.
//!
//! A *boost* is a rise in priority through inheritance. It takes a thread out of the queue for its
//! base priority, and the thread must go back somewhere when the boost ends. If it always went to
//! the front, a thread that is often boosted would starve its equals. If it always went to the
//! back, they would starve it. So the thread leaves a placeholder in that queue, its *bookmark*,
//! and returns there. A thread without a bookmark was running or had no equals waiting, and returns
//! to the front.
//!
//! A bookmark is never chosen to run, because its thread is runnable on the same CPU at a higher
//! priority. The bookmark is removed before the thread blocks or leaves the CPU.

use crate::Machine;
use crate::entity::Thread;
use crate::queue::End;
use crate::run_queue::Locked;

impl<M: Machine> Locked<'_, M> {
    /// Marks the place of a waiting thread that is about to be boosted.
    pub fn bookmark_in_place(&self, thread: Thread) {
        if !thread.waiting().is_alone() {
            self.waiting.insert_before(thread.waiting(), thread.bookmark(), thread.base.get());
            thread.has_bookmark.set(true);
        }
    }

    /// If the thread is boosted and others wait at its base priority, puts its bookmark behind
    /// them. The thread must be runnable, and have no bookmark yet.
    #[inline(always)]
    pub fn bookmark_at_back(&self, thread: Thread) {
        if thread.priority.get() > thread.base.get() && self.waiting.has(thread.base.get()) {
            add_at_back(self.queue(), thread);
        }
    }

    #[inline(always)]
    pub fn remove_bookmark(&self, thread: Thread) {
        if thread.has_bookmark.get() {
            remove(self.queue(), thread);
        }
    }

    /// Queues a thread whose boost has ended.
    pub fn enqueue_at_bookmark(&self, thread: Thread) {
        if !thread.has_bookmark.get() {
            return self.enqueue(thread, End::Front);
        }
        self.waiting.insert_before(thread.bookmark(), thread.waiting(), thread.base.get());
        self.remove_bookmark(thread);
        self.offer_if_movable(thread, End::Back);
    }
}

#[cold]
#[inline(never)]
fn add_at_back<Lock>(queue: &crate::RunQueue<Lock>, thread: Thread) {
    queue.waiting.insert(thread.bookmark(), thread.base.get(), End::Back);
    thread.has_bookmark.set(true);
}

#[cold]
#[inline(never)]
fn remove<Lock>(queue: &crate::RunQueue<Lock>, thread: Thread) {
    queue.waiting.remove(thread.bookmark(), thread.base.get());
    thread.has_bookmark.set(false);
}
