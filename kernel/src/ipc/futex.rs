//! Waiting on a word of a process's memory, which its locks do only when they are contended.
//!
//! The line for a word is a *turnstile*, which exists while threads use it. A thread uses one at a
//! time and brings one with it at birth, so waiting never allocates and never fails for want of memory.

use core::cell::Cell;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::SeqCst;

use intrusive_collections::{Bound, KeyAdapter, RBTree, RBTreeLink, UnsafeRef, intrusive_adapter};
use pawl_abi::syscall::LOCK_CONTENDED;
use pawl_abi::{Error, Handle};
use pawl_sync::wait::WaitGuard;

use super::{SUCCESS, outcome};
use crate::mm::{Account, Ref, UserWord};
use crate::sched::{self, Thread};
use crate::sync::{IrqGuard, Kernel, Order, SpinLock, Wait, WaitLock};

/// Added to the address of a word that is used as a lock, which keeps its waiters from the others.
const LOCK: usize = 1;

/// The line, with the owner of the lock while anyone waits for one.
type Line = WaitLock<Option<Ref<Thread>>>;

pub struct Turnstile {
    line: Line,
    // The lock of the `Futexes` guards these.
    key: Cell<usize>,
    users: Cell<usize>,
    link: RBTreeLink,
    next_spare: Cell<Option<NonNull<Turnstile>>>,
}

// SAFETY: see the fields.
unsafe impl Sync for Turnstile {}
// SAFETY: as above.
unsafe impl Send for Turnstile {}

impl Turnstile {
    pub fn new(account: &'static Account) -> Result<Ref<Self>, Error> {
        let line = WaitLock::new(Order::Priority, None);
        Ref::new(
            Self {
                line,
                key: 0.into(),
                users: 0.into(),
                link: RBTreeLink::new(),
                next_spare: None.into(),
            },
            account,
        )
    }
}

intrusive_adapter!(ByKey = UnsafeRef<Turnstile>: Turnstile { link => RBTreeLink });

impl KeyAdapter<'_> for ByKey {
    type Key = usize;
    fn get_key(&self, turnstile: &Turnstile) -> usize {
        turnstile.key.get()
    }
}

/// Holds a reference to each turnstile in it.
struct Table {
    in_use: RBTree<ByKey>,
    spares: Option<NonNull<Turnstile>>,
}

// SAFETY: turnstiles can be sent.
unsafe impl Send for Table {}

impl Table {
    fn push_spare(&mut self, turnstile: NonNull<Turnstile>) {
        // SAFETY: the table keeps it.
        unsafe { turnstile.as_ref() }.next_spare.set(self.spares.replace(turnstile));
    }

    fn pop_spare(&mut self) -> NonNull<Turnstile> {
        let spare = self.spares.expect("the calling thread has brought a turnstile, and uses none");
        // SAFETY: the table keeps it.
        self.spares = unsafe { spare.as_ref() }.next_spare.get();
        spare
    }
}

/// The futexes of one process, for the use of its own threads.
pub struct Futexes(SpinLock<Table>);

impl Futexes {
    pub const fn new() -> Self {
        Self(
            SpinLock::new(Table { in_use: RBTree::new(ByKey::NEW), spares: None }).named("futexes"),
        )
    }

    /// Takes the turnstile that a new thread brings.
    pub fn admit_thread(&self, turnstile: Ref<Turnstile>) {
        self.0.lock_irq().push_spare(Ref::into_raw(turnstile));
    }

    /// Fails the waits for locks that the calling thread owns, and frees the turnstile that it brought.
    /// The thread must be marked as exiting.
    pub fn dismiss_thread(&self) {
        let (me, mut irq) = (sched::current(), IrqGuard::enter());
        let mut from = if me.user.may_own_locks.load(SeqCst) { 0 } else { usize::MAX };
        loop {
            let next = self
                .0
                .lock_in(&irq)
                .in_use
                .lower_bound(Bound::Included(&from))
                .get()
                .map(|next| next.key.get());
            let Some(key) = next else { break };
            self.with(key, &mut irq, |line, irq| {
                let mut line = line.lock(irq);
                if line.as_ref().map(Ref::as_ptr) == Some(me.as_ptr()) {
                    let waiters = line.take_all();
                    set_owner(&mut line, None);
                    drop(line);
                    waiters.wake(Error::OwnerDied as usize, irq);
                }
            });
            from = key + 1;
            irq.pause();
        }
        let spare = self.0.lock_in(&irq).pop_spare();
        // SAFETY: this takes back a reference from `admit_thread`.
        drop(unsafe { Ref::from_raw(spare) });
    }

    /// Runs `work` on the line for `key`.
    #[inline(always)]
    fn with<R>(
        &self,
        key: usize,
        irq: &mut IrqGuard,
        work: impl FnOnce(&Line, &mut IrqGuard) -> R,
    ) -> R {
        let turnstile = self.enter(key, irq);
        // SAFETY: a turnstile with users stays in the table.
        let result = work(&unsafe { turnstile.as_ref() }.line, irq);
        // SAFETY: this ends the use that began above.
        unsafe { self.leave(turnstile, irq) };
        result
    }

    #[inline(never)]
    fn enter(&self, key: usize, irq: &IrqGuard) -> NonNull<Turnstile> {
        let mut table = self.0.lock_in(irq);
        // SAFETY: the table keeps its turnstiles.
        unsafe {
            let turnstile = table.in_use.find(&key).get_ptr().unwrap_or_else(|| {
                let spare = table.pop_spare();
                spare.as_ref().key.set(key);
                table.in_use.insert(UnsafeRef::from_raw(spare.as_ptr()));
                spare
            });
            turnstile.as_ref().users.update(|users| users + 1);
            turnstile
        }
    }

    /// # Safety
    /// It must match an `enter`.
    #[inline(never)]
    unsafe fn leave(&self, turnstile: NonNull<Turnstile>, irq: &IrqGuard) {
        let mut table = self.0.lock_in(irq);
        // SAFETY: it has a user, so it is in the tree.
        unsafe {
            let users = &turnstile.as_ref().users;
            users.update(|users| users - 1);
            if users.get() == 0 {
                table.in_use.cursor_mut_from_ptr(turnstile.as_ptr()).remove();
                table.push_spare(turnstile);
            }
        }
    }

    /// Sleeps if the word holds `expected`.
    pub fn wait(
        &self,
        word: UserWord,
        expected: u32,
        wait: Wait,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        self.with(word.address(), irq, |line, irq| {
            let line = line.lock(irq);
            if word.load()? == expected { outcome(line.wait(wait, 0)) } else { Err(Error::Changed) }
        })
    }

    /// Wakes the highest waiter or all of them, and returns their number.
    pub fn wake(&self, word: UserWord, all: bool, irq: &mut IrqGuard) -> usize {
        self.with(word.address(), irq, |line, irq| {
            if all {
                let waiters = line.lock(irq).take_all();
                return waiters.wake(SUCCESS, irq);
            }
            let waiter = line.lock(irq).take_first();
            waiter.map(|waiter| waiter.with_note(SUCCESS).wake(irq)).is_some().into()
        })
    }

    /// Takes the lock in `word`. `find` turns the handle of its owner into the thread.
    pub fn lock(
        &self,
        word: UserWord,
        wait: Wait,
        find: impl Fn(Handle, &IrqGuard) -> Option<Ref<Thread>>,
        irq: &mut IrqGuard,
    ) -> Result<(), Error> {
        self.with(word.address() + LOCK, irq, |line, irq| {
            let result = loop {
                match lock_once(line.lock(irq), word, wait, &find) {
                    // Other threads can keep changing the word, so this must not keep the CPU.
                    Err(Error::Changed) if !sched::current().is_killed() => irq.pause(),
                    result => break result,
                }
            };
            if result.is_err() {
                let mut line = line.lock(irq);
                if line.is_empty() {
                    set_owner(&mut line, None);
                }
            }
            result
        })
    }

    /// Hands the lock in `word`, which the caller must own, to its highest waiter, or frees it.
    pub fn unlock(&self, word: UserWord, irq: &mut IrqGuard) -> Result<(), Error> {
        self.with(word.address() + LOCK, irq, |line, irq| {
            let mut line = line.lock(irq);
            let held = word.load()?;
            if held & !LOCK_CONTENDED != sched::current().user.handle() {
                return Err(Error::Denied);
            }
            let next = line.take_first();
            let heir = next.as_ref().map(|next| Thread::of(next.task()));
            let is_contended = !line.is_empty();
            let new = heir.map_or(0, |heir| heir.user.handle())
                | if is_contended { LOCK_CONTENDED } else { 0 };
            // While the lock has an owner, only a faulty program changes the word.
            let result = word
                .replace(held, new)
                .and_then(|is_done| is_done.then_some(()).ok_or(Error::Changed));
            if result.is_ok() || !is_contended {
                // SAFETY: a thread that waits holds a reference to itself.
                let heir = heir
                    .filter(|_| is_contended)
                    .map(|heir| unsafe { Ref::clone_from_raw(heir.into()) });
                set_owner(&mut line, heir);
            }
            drop(line);
            let note = result.err().map_or(SUCCESS, |error| error as usize);
            next.into_iter().for_each(|next| next.with_note(note).wake(irq));
            result
        })
    }
}

type LineGuard<'a> = WaitGuard<'a, Kernel, Option<Ref<Thread>>>;

fn set_owner(line: &mut LineGuard, owner: Option<Ref<Thread>>) {
    if let Some(owner) = &owner {
        owner.user.may_own_locks.store(true, SeqCst);
    }
    // SAFETY: the line's data keeps the thread.
    unsafe { line.set_owner(owner.as_ref().map(|owner| owner.task().into())) };
    **line = owner;
}

/// Fails with `Changed` if the word changes under it.
fn lock_once(
    mut line: LineGuard,
    word: UserWord,
    wait: Wait,
    find: impl Fn(Handle, &IrqGuard) -> Option<Ref<Thread>>,
) -> Result<(), Error> {
    let (me, seen) = (sched::current().user.handle(), word.load()?);
    let replace = |new| word.replace(seen, new)?.then_some(()).ok_or(Error::Changed);
    let Some(owner) = Handle::from_raw(seen & !LOCK_CONTENDED) else {
        return replace(if line.is_empty() { me } else { me | LOCK_CONTENDED });
    };
    if owner.raw() == me {
        return Err(Error::Deadlock);
    }
    // First, so that the owner cannot unlock and end without passing through this line.
    replace(seen | LOCK_CONTENDED)?;
    let owner = find(owner, line.irq()).ok_or(Error::OwnerDied)?;
    // An exiting thread marks itself and then reads this flag, so one of the two sees the other.
    owner.user.may_own_locks.store(true, SeqCst);
    if owner.user.is_exiting() {
        return Err(Error::OwnerDied);
    }
    set_owner(&mut line, Some(owner));
    outcome(line.wait(wait, 0))
}
