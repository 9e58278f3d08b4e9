//! Tells `ps` and the deadlock check which lock a thread waits for. They may run in any process.

use core::mem::offset_of;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::Instant;
use pawl_abi::info::WaitKind;
use pawl_sync::wait::Observed;

use super::turnstile::FIRST_TAG;
use super::{Futexes, Kind, Turnstile, owner_in};
use crate::mm::Ref;
use crate::sched::Thread;
use crate::sync::{IrqGuard, Kernel, WaitLock};

impl Turnstile {
    /// The kind and the address of the lock that a thread waits for, if `place` is in a turnstile.
    pub fn identify(place: &Observed<Kernel>) -> Option<(WaitKind, usize)> {
        let position = usize::from(place.tag.checked_sub(FIRST_TAG)?);
        let offset = offset_of!(Self, queues) + position * size_of::<WaitLock<()>>();
        // SAFETY: only a turnstile's queues have these tags, and the tag says where in the turnstile
        // the queue lies. The waiter is a user of the turnstile, and cannot leave while it is observed.
        let turnstile: &Self = unsafe { Ref::around(place.lock.as_ref(), offset) };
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
    /// The mutex or rw-lock that `thread`, of this process, has begun to wait for. Returns the lock's
    /// kind and address, the wait's deadline, and the owner that the lock's word names.
    pub fn awaited_lock(
        &self,
        thread: &Thread,
    ) -> Option<(WaitKind, usize, Instant, Option<Ref<Thread>>)> {
        let (process, state, irq) = (thread.ipc.domain(), &thread.ipc.futex, IrqGuard::enter());
        let table = self.lock(&irq);
        // The thread needs the table's lock to end its wait. So it stays alive, and with it the address
        // space.
        let address = Some(state.awaited.load(SeqCst)).filter(|&address| address != 0)?;
        let mut word = [0; _];
        process.space.peek(address, &mut word, &irq);
        let word = u32::from_ne_bytes(word);
        // If the word names the waiter itself, the waiter has been handed the lock and has yet to run.
        let owner = owner_in(word.into()).filter(|owner| owner.raw() != state.handle());
        let owner = owner.and_then(|owner| table.find_thread(owner)).map(Thread::to_ref);
        let is_mutex = table.find(Kind::Mutex, address).is_some();
        let kind = if is_mutex { WaitKind::Mutex } else { WaitKind::RwLock };
        Some((kind, address, state.deadline.get(), owner))
    }
}
