//! A process's futex table, which finds the turnstile for a word and the thread for a handle.

use core::cell::Cell;
use core::mem::{ManuallyDrop, forget};

use pawl_abi::Handle;

use super::index::{Index, Indexed};
use super::{Kind, Turnstile};
use crate::mm::Ref;
use crate::sched::{self, Thread};
use crate::sync::{IrqGuard, SpinLock};

/// The futexes of one process. Only the process's own threads wait in them.
///
/// It owns one reference to each turnstile. The free list holds the reference to a spare turnstile.
/// While a turnstile has users the reference is forgotten, and the last user puts it back in the list.
pub struct Futexes {
    lock: SpinLock<()>,
    turnstiles: Index<Turnstile>,
    /// The threads that have started and are not yet exiting, by handle.
    threads: Index<Thread>,
    spares: Cell<Option<Ref<Turnstile>>>,
    sequence: Cell<u64>,
}

// SAFETY: `lock` guards the other fields, which are reached only through a `Table`.
unsafe impl Sync for Futexes {}
// SAFETY: turnstiles and threads can be sent.
unsafe impl Send for Futexes {}

/// The guard of a locked futex table. Interrupts must stay off for as long as it exists.
///
/// A spinlock's own guard would borrow the [`IrqGuard`]. This one does not, because a waiter needs the
/// `IrqGuard` to lock its wait queue before it unlocks the table.
pub(super) struct Table<'a>(&'a Futexes);

impl Drop for Table<'_> {
    fn drop(&mut self) {
        // SAFETY: `Futexes::lock` took the lock and forgot its guard.
        unsafe { self.0.lock.force_unlock() };
    }
}

impl<'a> Table<'a> {
    /// The turnstile that is listed for a word.
    pub fn find(&self, kind: Kind, address: usize) -> Option<&Turnstile> {
        self.0.turnstiles.find(kind.key(address))
    }

    /// The thread with this handle. It cannot end while the table is locked.
    pub fn find_thread(&self, handle: Handle) -> Option<&Thread> {
        self.0.threads.find(handle.raw().into())
    }

    /// Hides a turnstile from threads that come later. They get a new turnstile for the same word.
    pub fn unlist(&self, turnstile: &Turnstile) {
        self.0.turnstiles.remove(turnstile);
    }

    pub fn is_listed(&self, turnstile: &Turnstile) -> bool {
        turnstile.entry().is_listed()
    }

    /// Whether the turnstile has another user besides the caller.
    pub fn is_shared(&self, turnstile: &Turnstile) -> bool {
        turnstile.users.get() > 1
    }

    /// A number greater than any that it has returned before, to tell which of two waiters came first.
    pub fn next_sequence(&self) -> u64 {
        self.0.sequence.replace(self.0.sequence.get() + 1)
    }

    /// Makes the calling thread a user of `turnstile` until it calls [`Futexes::end_use`], so that it
    /// can keep the turnstile after it unlocks the table. The thread must be using no other turnstile.
    pub fn add_user(&self, turnstile: &Turnstile) -> &'a Turnstile {
        turnstile.users.update(|users| users + 1);
        // SAFETY: a turnstile with users is not spare, and only spare turnstiles are freed.
        unsafe { &*core::ptr::from_ref(turnstile) }
    }

    fn push_spare(&self, turnstile: Ref<Turnstile>) {
        // Both values that are replaced here are `None`. Forgetting them saves the tests for a drop.
        forget(turnstile.next_spare.replace(self.0.spares.take()));
        forget(self.0.spares.replace(Some(turnstile)));
    }

    fn pop_spare(&self) -> Ref<Turnstile> {
        let spare = self.0.spares.take().expect("the caller has given a turnstile, and uses none");
        self.0.spares.set(spare.next_spare.take());
        spare
    }
}

impl Futexes {
    pub const fn new() -> Self {
        Self {
            lock: SpinLock::new(()).named("futexes"),
            turnstiles: Index::new(),
            threads: Index::new(),
            spares: Cell::new(None),
            sequence: Cell::new(0),
        }
    }

    pub(super) fn lock(&self, irq: &IrqGuard) -> Table<'_> {
        forget(self.lock.lock_in(irq));
        Table(self)
    }

    /// Registers a new thread, and adds its turnstile to the spares. The thread must then run, and must
    /// call [`dismiss_thread`](Self::dismiss_thread) before it ends.
    pub fn admit_thread(&self, thread: &Thread, turnstile: Ref<Turnstile>) {
        let irq = IrqGuard::enter();
        let table = self.lock(&irq);
        table.0.threads.insert(thread, thread.ipc.futex.handle().into());
        table.push_spare(turnstile);
    }

    /// Unregisters the calling thread, fails the waits for the locks that it still owns, and frees one
    /// spare turnstile.
    pub fn dismiss_thread(&self) {
        let mut irq = IrqGuard::enter();
        self.lock(&irq).0.threads.remove(&sched::current());
        irq.pause();
        while self.abandon_a_lock(&mut irq) {
            irq.pause();
        }
        let spare = self.lock(&irq).pop_spare();
        drop(irq);
        drop(spare);
    }

    /// Runs `work` as a user of the turnstile for a word.
    #[inline(always)]
    pub(super) fn with_turnstile<R>(
        &self,
        kind: Kind,
        address: usize,
        irq: &mut IrqGuard,
        work: impl FnOnce(&Turnstile, &mut IrqGuard) -> R,
    ) -> R {
        let turnstile = self.begin_use(kind, address, irq);
        let result = work(turnstile, irq);
        self.end_use(turnstile, irq);
        result
    }

    /// Makes the calling thread a user of the turnstile for a word. If the word has none, it gets a
    /// spare.
    #[inline(never)]
    pub(super) fn begin_use(&self, kind: Kind, address: usize, irq: &IrqGuard) -> &Turnstile {
        let table = self.lock(irq);
        if let Some(turnstile) = table.find(kind, address) {
            return table.add_user(turnstile);
        }
        let spare = ManuallyDrop::new(table.pop_spare());
        spare.kind.set(kind);
        table.0.turnstiles.insert(&spare, kind.key(address));
        table.add_user(&spare)
    }

    /// Undoes [`begin_use`](Self::begin_use) or [`Table::add_user`]. The last user makes the turnstile
    /// spare.
    #[inline(always)]
    pub(super) fn end_use(&self, turnstile: &Turnstile, irq: &mut IrqGuard) {
        let table = self.lock(irq);
        table.end_waiting();
        turnstile.users.update(|users| users - 1);
        if turnstile.users.get() == 0 {
            if table.owner(turnstile).is_some() {
                table.set_owner(turnstile, None, irq);
            }
            table.unlist(turnstile);
            // SAFETY: this takes back the reference that `begin_use` forgot for the first user.
            table.push_spare(unsafe { Ref::from_raw(turnstile.into()) });
        }
    }
}
