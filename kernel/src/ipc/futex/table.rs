//! The queues for a word are a *turnstile*, which exists while threads use it. A thread uses one at a
//! time and brings one with it at birth, so waiting never allocates and never fails for want of memory.

use core::cell::{Cell, UnsafeCell};
use core::ptr::NonNull;

use intrusive_collections::{LinkedList, LinkedListLink};
use pawl_abi::{Error, Handle};
use pawl_sched::trie::{Node, Trie};

use super::rwlock::Writers;
use super::{FutexUser, Kind};
use crate::mm::{Account, Ref};
use crate::sched::{self, Thread};
use crate::sync::{IrqGuard, Order, SpinLock, WaitLock};

/// The waiters for one word. The lock of the table guards the cells.
#[repr(C)]
pub struct Turnstile {
    /// First, so that a pointer to it is a pointer to the turnstile.
    node: Node,
    /// What each is for depends on the kind of lock.
    pub(super) queues: [WaitLock<()>; 3],
    users: Cell<u32>,
    kind: Cell<Kind>,
    /// Whether it can be found by its key.
    is_listed: Cell<bool>,
    next_spare: Cell<Option<NonNull<Turnstile>>>,
    /// The thread that inherits from the waiters, and the place in its list of such turnstiles.
    pub(super) owner: Cell<Option<NonNull<Thread>>>,
    pub(super) owned: LinkedListLink,
    /// Whether `owner` does not hold the rw-lock, but is admitting its waiters.
    pub(super) is_owner_admitting: Cell<bool>,
    /// The writers that wait for an rw-lock, oldest first.
    pub(super) writers: UnsafeCell<LinkedList<Writers>>,
}

// SAFETY: see the type.
unsafe impl Sync for Turnstile {}
// SAFETY: as above.
unsafe impl Send for Turnstile {}

/// The tag of a turnstile's first queue. The others follow.
pub(super) const FIRST_TAG: u8 = 0x80;

const fn queue(position: u8) -> WaitLock<()> {
    WaitLock::new(Order::Priority, ()).tagged(FIRST_TAG + position)
}

impl Turnstile {
    pub fn new(account: &'static Account) -> Result<Ref<Self>, Error> {
        Ref::new_with(account, || Self {
            node: Node::new(),
            queues: const { [queue(0), queue(1), queue(2)] },
            users: Cell::new(0),
            kind: Cell::new(Kind::Condition),
            is_listed: Cell::new(false),
            next_spare: Cell::new(None),
            owner: Cell::new(None),
            owned: LinkedListLink::new(),
            is_owner_admitting: Cell::new(false),
            writers: UnsafeCell::new(LinkedList::new(Writers::NEW)),
        })
    }

    /// It does not change while the turnstile has a user, and neither does `address`.
    pub(super) fn kind(&self) -> Kind {
        self.kind.get()
    }

    pub(super) fn address(&self) -> usize {
        (self.node.key() >> 3) as usize
    }
}

/// The futexes of one process, for the use of its own threads. It holds a reference to each turnstile.
pub struct Futexes {
    lock: SpinLock<()>,
    listed: UnsafeCell<Trie>,
    /// The threads that have started and are not yet exiting, by handle.
    threads: UnsafeCell<Trie>,
    spares: Cell<Option<NonNull<Turnstile>>>,
    /// Counts arrivals, so that two of them can be put in order.
    clock: Cell<u64>,
}

// SAFETY: `lock` guards the rest.
unsafe impl Sync for Futexes {}
// SAFETY: turnstiles can be sent.
unsafe impl Send for Futexes {}

/// Holds the lock of a process's futexes. It borrows no interrupt guard, so that a queue can be locked
/// before it is released. Its users keep interrupts off for as long as it exists.
pub(super) struct Table<'a>(&'a Futexes);

impl Drop for Table<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: `Futexes::lock` forgot the guard.
        unsafe { self.0.lock.force_unlock() };
    }
}

impl Table<'_> {
    /// The turnstile for a word, if a thread uses it.
    #[inline(always)]
    pub fn find(&self, kind: Kind, address: usize) -> Option<&Turnstile> {
        // SAFETY: the lock is held, and the trie holds turnstiles, which the table keeps.
        unsafe { (*self.0.listed.get()).find(kind.key(address)).map(|node| node.cast().as_ref()) }
    }

    /// The thread that a word names, which cannot end while the table is locked.
    pub fn find_thread(&self, handle: Handle) -> Option<&Thread> {
        // SAFETY: the lock is held, and a thread takes it to leave the trie before it ends.
        unsafe {
            let user: &FutexUser =
                (*self.0.threads.get()).find(handle.raw().into())?.cast().as_ref();
            user.thread.get().map(|thread| thread.as_ref())
        }
    }

    /// Keeps later arrivals from finding a turnstile. They get a new one.
    #[inline(always)]
    pub fn unlist(&self, turnstile: &Turnstile) {
        if turnstile.is_listed.replace(false) {
            // SAFETY: the lock is held, and the node was in the trie.
            unsafe { (*self.0.listed.get()).remove(&turnstile.node) };
        }
    }

    pub fn is_listed(&self, turnstile: &Turnstile) -> bool {
        turnstile.is_listed.get()
    }

    /// Whether a thread other than the caller uses the turnstile.
    pub fn is_shared(&self, turnstile: &Turnstile) -> bool {
        turnstile.users.get() > 1
    }

    /// A number that is greater than any that was returned before.
    pub fn tick(&self) -> u64 {
        self.0.clock.replace(self.0.clock.get() + 1)
    }

    #[inline(always)]
    fn push_spare(&self, turnstile: &Turnstile) {
        turnstile.next_spare.set(self.0.spares.replace(Some(turnstile.into())));
    }

    fn pop_spare(&self) -> NonNull<Turnstile> {
        let spare = self.0.spares.get().expect("the caller has brought a turnstile, and uses none");
        // SAFETY: the table keeps it.
        self.0.spares.set(unsafe { spare.as_ref() }.next_spare.get());
        spare
    }
}

impl Futexes {
    pub const fn new() -> Self {
        Self {
            lock: SpinLock::new(()).named("futexes"),
            listed: UnsafeCell::new(Trie::new()),
            threads: UnsafeCell::new(Trie::new()),
            spares: Cell::new(None),
            clock: Cell::new(0),
        }
    }

    #[inline(always)]
    pub(super) fn lock(&self, irq: &IrqGuard) -> Table<'_> {
        core::mem::forget(self.lock.lock_in(irq));
        Table(self)
    }

    /// Lets a new thread use the futexes, and takes the turnstile that it brings. The thread must run,
    /// and call [`dismiss_thread`](Self::dismiss_thread) before it ends.
    pub fn admit_thread(&self, thread: &Thread, turnstile: Ref<Turnstile>) {
        let (irq, user) = (IrqGuard::enter(), &thread.ipc.futex);
        let table = self.lock(&irq);
        user.thread.set(Some(thread.into()));
        // SAFETY: the lock is held, and the table keeps the reference.
        unsafe {
            (*self.threads.get()).insert(&user.node, user.handle().into());
            table.push_spare(Ref::into_raw(turnstile).as_ref());
        }
    }

    /// Fails the waits for locks that the calling thread owns, and frees the turnstile that it brought.
    pub fn dismiss_thread(&self) {
        let mut irq = IrqGuard::enter();
        let table = self.lock(&irq);
        // SAFETY: the lock is held, and `admit_thread` has put the node there.
        unsafe { (*self.threads.get()).remove(&sched::current().ipc.futex.node) };
        drop(table);
        irq.pause();
        while self.abandon_a_lock(&mut irq) {
            irq.pause();
        }
        let spare = self.lock(&irq).pop_spare();
        drop(irq);
        // SAFETY: this takes back a reference from `admit_thread`.
        drop(unsafe { Ref::from_raw(spare) });
    }

    /// Runs `work` with the turnstile for a word.
    #[inline(always)]
    pub(super) fn with<R>(
        &self,
        kind: Kind,
        address: usize,
        irq: &mut IrqGuard,
        work: impl FnOnce(&Turnstile, &mut IrqGuard) -> R,
    ) -> R {
        let turnstile = self.enter(kind, address, irq);
        let result = work(turnstile, irq);
        self.leave(turnstile, irq);
        result
    }

    #[inline(never)]
    pub(super) fn enter(&self, kind: Kind, address: usize, irq: &IrqGuard) -> &Turnstile {
        let table = self.lock(irq);
        let turnstile = table.find(kind, address).map_or_else(|| table.pop_spare(), NonNull::from);
        // SAFETY: the table keeps it, and a spare one is in no trie.
        unsafe {
            let turnstile = turnstile.as_ref();
            if !turnstile.is_listed.replace(true) {
                turnstile.kind.set(kind);
                (*self.listed.get()).insert(&turnstile.node, kind.key(address));
            }
            table.pin(turnstile)
        }
    }

    /// Ends the use that `enter` or [`Table::pin`] began.
    #[inline(always)]
    pub(super) fn leave(&self, turnstile: &Turnstile, irq: &mut IrqGuard) {
        let table = self.lock(irq);
        sched::current().ipc.futex.stop_waiting(&table);
        turnstile.users.update(|users| users - 1);
        if turnstile.users.get() == 0 {
            if turnstile.owner.get().is_some() {
                table.set_owner(turnstile, None, irq);
            }
            table.unlist(turnstile);
            table.push_spare(turnstile);
        }
    }
}

impl<'a> Table<'a> {
    /// Makes the caller, which uses no other, a user of `turnstile` until [`Futexes::leave`].
    #[inline(always)]
    pub fn pin(&self, turnstile: &Turnstile) -> &'a Turnstile {
        turnstile.users.update(|users| users + 1);
        // SAFETY: a turnstile with users is not spare, and only spare ones are freed.
        unsafe { &*core::ptr::from_ref(turnstile) }
    }
}
