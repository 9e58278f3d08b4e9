//! Messages. Words go straight from the sender's saved registers to the receiver's. Bytes and a
//! capability go through buffers on the two kernel stacks, so no lock is held over user memory.

use core::cell::Cell;

use pawl_abi::syscall::{MESSAGE_BYTES, MESSAGE_WORDS, SLOTS};

use crate::object::Capability;
use crate::sched::{self, Thread};
use crate::sync::Task;
use crate::syscall::Slots;

const FIRST_WORD: usize = SLOTS - MESSAGE_WORDS;
const LABEL: u64 = !0 << 32;

/// What travels beside the words, and then what has arrived.
pub struct Parcel {
    pub bytes: [u8; MESSAGE_BYTES],
    pub length_to_send: usize,
    pub outgoing: Option<Capability>,
    pub accepts_capability: bool,
    pub incoming: Option<Capability>,
}

impl Parcel {
    /// Makes it part of the calling thread's messages for the time of `exchange`.
    pub fn enclose<R>(&mut self, exchange: impl FnOnce() -> R) -> R {
        let thread = sched::current();
        thread.user.peer.parcel.set(Some(self.into()));
        let result = exchange();
        thread.user.peer.parcel.set(None);
        result
    }
}

/// One thread's side of an exchange. While the thread waits, its note is the address of its slots.
#[derive(Clone, Copy)]
pub(super) struct Side<'a> {
    pub thread: &'a Thread,
    pub slots: &'a Slots,
}

impl<'a> Side<'a> {
    #[inline(always)]
    pub fn as_note(self) -> usize {
        core::ptr::from_ref(self.slots).expose_provenance()
    }

    /// # Safety
    /// The task must wait in an exchange, with this note, and be unable to leave while the side is used.
    #[inline(always)]
    pub unsafe fn of(task: &'a Task, note: usize) -> Self {
        Self {
            thread: Thread::of(task),
            // SAFETY: the caller's promise.
            slots: unsafe { &*core::ptr::with_exposed_provenance(note) },
        }
    }

    #[inline(always)]
    pub fn label(self) -> u32 {
        (self.slots[0].get() >> 32) as u32
    }

    #[inline(always)]
    pub fn deliver_to(self, receiver: Side) {
        receiver.slots[0].set(self.slots[0].get() & LABEL | u64::from(self.thread.user.process_id));
        receiver.slots[1].set(0);
        // Spelt out, since both a loop and a block copy are slower.
        macro_rules! copy {
            ($($slot:literal)*) => {
                const { assert!([$($slot),*].len() == MESSAGE_WORDS) };
                $(receiver.slots[$slot].set(self.slots[$slot].get());)*
            };
        }
        copy!(2 3 4 5 6 7 8 9);
        if self.thread.user.peer.parcel.get().is_some() {
            deliver_parcel(self.thread, receiver.thread, &receiver.slots[1]);
        }
    }

    /// Makes it a message from the kernel, with the bits of a notification.
    pub fn fill_with_bits(self, bits: u64) {
        self.slots.iter().for_each(|slot| slot.set(0));
        self.slots[FIRST_WORD].set(bits);
    }
}

/// A capability that is not accepted stays with the sender, who drops it where that may sleep.
#[cold]
#[inline(never)]
fn deliver_parcel(sender: &Thread, receiver: &Thread, length: &Cell<u64>) {
    let parcel_of = |thread: &Thread| {
        // SAFETY: both threads are inside `enclose` if they have a parcel, and one of them sleeps.
        thread.user.peer.parcel.get().map(|mut parcel| unsafe { parcel.as_mut() })
    };
    let Some(from) = parcel_of(sender) else { return };
    length.set(from.length_to_send as u64);
    if let Some(to) = parcel_of(receiver) {
        to.bytes[..from.length_to_send].copy_from_slice(&from.bytes[..from.length_to_send]);
        if to.accepts_capability {
            to.incoming = from.outgoing.take();
        }
    }
}
