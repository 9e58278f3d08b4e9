//! The scheduler's state for one thread.

use core::cell::Cell;
use core::mem::offset_of;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use pawl_abi::{CpuId, CpuSet, MAX_CPUS, Priority};
use pawl_sync::IS_SMP;
use pawl_sync::atomic::AtomicU8;

use crate::queue::{Links, Place};
use crate::smp::SmpCell;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    /// Asleep until it is woken. No CPU is using its stack.
    Blocked = MAX_CPUS as isize,
    /// Its CPU's heir, or in its CPU's queue.
    Runnable,
    /// Still running on a CPU that its affinity no longer allows. It migrates after the next
    /// switch.
    Evicted,
    /// Between two run queues. The CPU that is moving it will queue it.
    Moving,
}

/// A [`State`] in one byte. For a blocked thread whose affinity allows its home, the byte holds the
/// home's number instead of `Blocked`. A waker can then tell with one comparison that the thread is
/// blocked, belongs to the waker's CPU, and may run there.
///
/// The home's lock guards the byte. It is atomic only so that a waker may read it while holding
/// just its own CPU's lock. `Relaxed` is enough and pairs with nothing, because a CPU's number is
/// stored here, or replaced, only under that CPU's lock.
pub(crate) struct StateCell(AtomicU8);

impl StateCell {
    #[inline(always)]
    pub fn get(&self) -> State {
        const RUNNABLE: u8 = State::Runnable as u8;
        const EVICTED: u8 = State::Evicted as u8;
        const MOVING: u8 = State::Moving as u8;
        match self.0.load(Relaxed) {
            RUNNABLE => State::Runnable,
            EVICTED => State::Evicted,
            MOVING => State::Moving,
            _ => State::Blocked,
        }
    }

    pub fn is(&self, state: State) -> bool {
        let value = self.0.load(Relaxed);
        if state == State::Blocked { value <= state as u8 } else { value == state as u8 }
    }

    pub fn set(&self, state: State) {
        self.0.store(state as u8, Relaxed);
    }

    pub fn block_at_home(&self, home: CpuId) {
        self.0.store(home.index() as u8, Relaxed);
    }

    pub fn is_blocked_at_home(&self, cpu: CpuId) -> bool {
        self.0.load(Relaxed) == cpu.index() as u8
    }
}

/// What a thread is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// It is on a CPU.
    Running,
    /// It waits for a CPU.
    Ready,
    /// It waits to be woken.
    Blocked,
}

/// The scheduler's part of a thread. It must stay in place unless it is blocked.
#[repr(C)]
pub struct Entity {
    /// The thread's link in its home's queue of waiting threads.
    waiting: Links,
    /// The CPU whose lock guards the other fields. This field changes under the old home's lock.
    home: AtomicU8,
    pub(crate) state: StateCell,
    /// Whether the thread was woken before it could block.
    pub(crate) woken_early: Cell<bool>,
    pub(crate) priority: Cell<Priority>,
    /// Its priority without boosts.
    pub(crate) base: Cell<Priority>,
    /// Whether `bookmark` is in the run queue. If so, the thread is runnable and boosted.
    pub(crate) has_bookmark: Cell<bool>,
    /// Whether `affinity` has several CPUs.
    pub(crate) movable: SmpCell<bool>,
    pub(crate) affinity: SmpCell<CpuSet>,
    /// The thread's link in the queue of threads that other CPUs may pull.
    offered: Links,
    /// Holds the thread's position at its base priority while it is boosted.
    bookmark: Links,
}

// SAFETY: the lock of `home` guards the cells.
unsafe impl Sync for Entity {}
// SAFETY: an entity that can move is in no queue.
unsafe impl Send for Entity {}

impl Entity {
    /// A blocked thread. `affinity` must not be empty, and all its CPUs must have started.
    pub const fn new(priority: Priority, affinity: CpuSet) -> Self {
        let home = affinity.first().expect("a thread needs a CPU").index() as u8;
        Self {
            home: AtomicU8::new(home),
            state: StateCell(AtomicU8::new(home)),
            woken_early: Cell::new(false),
            priority: Cell::new(priority),
            movable: SmpCell::new(affinity.has_several()),
            affinity: SmpCell::new(affinity),
            base: Cell::new(priority),
            has_bookmark: Cell::new(false),
            waiting: Links::new(),
            offered: Links::new(),
            bookmark: Links::new(),
        }
    }

    /// The CPU that it runs on, waits for, or ran on last.
    pub fn cpu(&self) -> CpuId {
        // Acquire: pairs with `move_to`, for the fields that the old home's lock guarded.
        if IS_SMP { CpuId::wrapping(self.home.load(Acquire).into()) } else { CpuId::BOOT }
    }

    pub(crate) fn set_affinity(&self, affinity: CpuSet) {
        self.affinity.set(affinity);
        self.movable.set(affinity.has_several());
        match self.state.get() {
            State::Blocked if affinity.contains(self.cpu()) => self.state.block_at_home(self.cpu()),
            State::Blocked => self.state.set(State::Blocked),
            _ => {}
        }
    }

    /// Changes the thread's home. The caller must hold the old home's lock, and must not touch the
    /// thread again until it holds the new home's lock.
    #[inline]
    pub(crate) fn move_to(&self, cpu: CpuId) {
        // Release: pairs with `cpu`.
        self.home.store(cpu.index() as u8, Release);
    }
}

/// A pointer to an entity that is known to the scheduler, and so stays in place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Thread(pub NonNull<Entity>);

impl Thread {
    fn place(self, offset: usize) -> Place {
        // SAFETY: the callers give the offset of a field.
        Place(unsafe { self.0.byte_add(offset) }.cast())
    }

    pub fn waiting(self) -> Place {
        self.place(offset_of!(Entity, waiting))
    }

    pub fn offered(self) -> Place {
        self.place(offset_of!(Entity, offered))
    }

    pub fn bookmark(self) -> Place {
        self.place(offset_of!(Entity, bookmark))
    }

    /// The thread whose [`waiting`](Self::waiting) place this is.
    pub fn of_waiting(place: Place) -> Self {
        const { assert!(offset_of!(Entity, waiting) == 0) };
        Self(place.0.cast())
    }

    /// The thread whose [`offered`](Self::offered) place this is.
    pub fn of_offered(place: Place) -> Self {
        // SAFETY: the place lies at that offset in an entity.
        Self(unsafe { place.0.byte_sub(offset_of!(Entity, offered)) }.cast())
    }
}

impl core::ops::Deref for Thread {
    type Target = Entity;
    fn deref(&self) -> &Entity {
        // SAFETY: whoever gave the scheduler the entity promised to keep it.
        unsafe { self.0.as_ref() }
    }
}
