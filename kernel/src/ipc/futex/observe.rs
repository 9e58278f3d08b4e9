//! Which lock a thread waits for, as seen from outside its process.

use core::mem::offset_of;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Instant;
use pawl_abi::info::WaitKind;

use super::table::FIRST_TAG;
use super::{Futexes, Kind, Turnstile, owner_in};
use crate::mm::Ref;
use crate::sched::Thread;
use crate::sync::{IrqGuard, WaitLock};

impl Turnstile {
    /// The kind and the address of the lock that a queue belongs to, if it is a turnstile's queue.
    ///
    /// # Safety
    /// The queue must have this tag, and a waiter that cannot leave.
    pub unsafe fn identify(queue: NonNull<()>, tag: u8) -> Option<(WaitKind, usize)> {
        let position = usize::from(tag.checked_sub(FIRST_TAG)?);
        let offset = offset_of!(Self, queues) + position * size_of::<WaitLock<()>>();
        // SAFETY: the tag says where in a turnstile the queue lies, and the waiter is a user of that.
        let turnstile: &Self = unsafe { Ref::around(queue.as_ref(), offset) };
        let kind = match turnstile.kind() {
            Kind::Condition => WaitKind::Condition,
            Kind::Mutex => WaitKind::Mutex,
            Kind::Semaphore => WaitKind::Semaphore,
            Kind::RwLock => WaitKind::RwLock,
            Kind::Monitor => WaitKind::Monitor,
        };
        Some((kind, turnstile.address()))
    }
}

impl Futexes {
    /// The mutex or rw-lock for which one of the process's threads has begun to wait: its kind and
    /// address, the deadline, and the thread that its word names.
    pub fn awaited_lock(
        &self,
        thread: &Thread,
    ) -> Option<(WaitKind, usize, Instant, Option<Ref<Thread>>)> {
        let (process, state, irq) = (thread.ipc.domain(), &thread.ipc.futex, IrqGuard::enter());
        let table = self.lock(&irq);
        // While the thread waits, its process keeps its address space.
        let address = Some(state.awaited.load(SeqCst)).filter(|&address| address != 0)?;
        let mut word = [0; _];
        process.space.peek(address, &mut word, &irq);
        let word = u32::from_ne_bytes(word);
        // A thread that has been handed the lock is named in the word until it runs.
        let owner = owner_in(word.into()).filter(|owner| owner.raw() != thread.ipc.futex.handle());
        // SAFETY: a thread that has not ended lies in a `Ref`.
        let share = |owner: &Thread| unsafe { Ref::clone_from_raw(owner.into()) };
        let owner = owner.and_then(|owner| table.find_thread(owner)).map(share);
        let is_mutex = table.find(Kind::Mutex, address).is_some();
        let kind = if is_mutex { WaitKind::Mutex } else { WaitKind::RwLock };
        Some((kind, address, state.deadline.get(), owner))
    }
}
