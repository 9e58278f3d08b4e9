//! The turnstile: the wait queues for one word, and the thread that inherits from them.
//!
//! As in Solaris and FreeBSD, a word has a turnstile only while threads use the word in the kernel. A
//! thread uses one turnstile at a time, and gives one to its process's table when it is created. So
//! there is always a spare: waiting never allocates, and never fails for lack of memory.
//!
//! | state | users | meaning |
//! | --- | --- | --- |
//! | spare | none | it is in the table's free list |
//! | listed | some | the table finds it by its word's address and [`Kind`] |
//! | unlisted | some | all its waiters are being woken, and threads that come later get another turnstile |

use core::cell::{Cell, RefCell};
use core::mem::offset_of;
use core::ptr::NonNull;

use intrusive_collections::{LinkedList, LinkedListLink};
use pawl_abi::Error;
use pawl_sync::wait::WaitGuard;

use super::index::{Entry, Indexed};
use super::rwlock::Writers;
use crate::mm::{Account, Ref};
use crate::sched::Thread;
use crate::sync::{Kernel, Order, WaitLock};

/// What a word is used as. If a program uses one word in two ways, each use has its own turnstile.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Condition,
    Mutex,
    Semaphore,
    RwLock,
    Monitor,
}

impl Kind {
    const BITS: u32 = 3;

    /// The key under which the table lists the turnstile for a word of this kind.
    pub fn key(self, address: usize) -> u64 {
        (address as u64) << Self::BITS | self as u64
    }

    /// How many of a turnstile's wait queues this kind uses.
    pub fn queues(self) -> usize {
        match self {
            Self::RwLock => 2,
            Self::Monitor => 3,
            _ => 1,
        }
    }
}

/// The waiters for one word. The table's lock guards every field but `queues`.
#[repr(C)]
pub struct Turnstile {
    /// First, which spares each look-up a subtraction.
    entry: Entry,
    /// Each kind of lock has its own use for these.
    pub(super) queues: [WaitLock<()>; 3],
    /// How many threads are in an operation on the word, whether they wait or not.
    pub(super) users: Cell<u32>,
    pub(super) kind: Cell<Kind>,
    /// Set if `owner` does not hold the rw-lock, and inherits only because it is
    /// [admitting](super::admission) the waiters.
    pub(super) is_owner_admitting: Cell<bool>,
    /// The rest of the table's free list. It is `None` unless this turnstile is spare.
    pub(super) next_spare: Cell<Option<Ref<Turnstile>>>,
    /// The thread that inherits from the waiters.
    pub(super) owner: Cell<Option<NonNull<Thread>>>,
    /// The link in `owner`'s list of turnstiles.
    pub(super) owned: LinkedListLink,
    /// The writers that wait for an rw-lock, oldest first.
    pub(super) writers: RefCell<LinkedList<Writers>>,
}

// SAFETY: the queues have their own locks, and the table's lock guards the rest.
unsafe impl Sync for Turnstile {}
// SAFETY: as above.
unsafe impl Send for Turnstile {}

// SAFETY: a turnstile lies in a `Ref`, and belongs to one table. It is freed only after it has been
// taken from the free list, under the same lock that a look-up holds.
unsafe impl Indexed for Turnstile {
    const OFFSET: usize = offset_of!(Self, entry);

    fn entry(&self) -> &Entry {
        &self.entry
    }
}

/// One of a turnstile's wait queues, locked.
pub(super) type LockedQueue<'a> = WaitGuard<'a, Kernel, ()>;

/// The [tag](WaitLock::tagged) of a turnstile's first wait queue. The other two have the next numbers.
pub(super) const FIRST_TAG: u8 = 0x80;

const fn queue(position: u8) -> WaitLock<()> {
    WaitLock::new(Order::Priority, ()).tagged(FIRST_TAG + position)
}

impl Turnstile {
    pub fn new(account: &'static Account) -> Result<Ref<Self>, Error> {
        Ref::new_with(account, || Self {
            entry: Entry::new(),
            queues: const { [queue(0), queue(1), queue(2)] },
            users: Cell::new(0),
            kind: Cell::new(Kind::Condition),
            is_owner_admitting: Cell::new(false),
            next_spare: Cell::new(None),
            owner: Cell::new(None),
            owned: LinkedListLink::new(),
            writers: RefCell::new(LinkedList::new(Writers::NEW)),
        })
    }

    /// What the word is used as. It does not change while the turnstile has a user, so it needs no
    /// lock.
    pub(super) fn kind(&self) -> Kind {
        self.kind.get()
    }

    /// The address of the word. Like `kind`, it needs no lock.
    pub(super) fn address(&self) -> usize {
        (self.entry.key() >> Kind::BITS) as usize
    }

    /// The wait queues that its kind of lock uses.
    pub(super) fn used_queues(&self) -> &[WaitLock<()>] {
        &self.queues[..self.kind().queues()]
    }
}
