//! Messages. Words go straight from the sender's saved registers to the receiver's. Bytes and a
//! capability go through buffers on the two kernel stacks, so no lock is held over user memory.

use core::cell::{Cell, RefCell};

use pawl_abi::syscall::{MESSAGE_BYTES, MESSAGE_WORDS, SLOTS};

use crate::object::Capability;
use crate::syscall::Slots;

const FIRST_WORD: usize = SLOTS - MESSAGE_WORDS;

/// What travels beside the words, and then what has arrived.
pub struct Parcel {
    pub bytes: [u8; MESSAGE_BYTES],
    pub length_to_send: usize,
    pub outgoing: Option<Capability>,
    pub accepts_capability: bool,
    pub incoming: Option<Capability>,
}

/// One thread's side of an exchange. While the thread waits, its note is the envelope's address, and
/// whoever may end the wait may use the envelope.
pub struct Envelope<'a> {
    pub slots: &'a Slots,
    /// The receiver's slot 0: the sender's process, and the label.
    pub header: u64,
    pub parcel: Option<&'a RefCell<Parcel>>,
}

impl Envelope<'_> {
    #[inline(always)]
    pub(super) fn as_note(&self) -> usize {
        core::ptr::from_ref(self).expose_provenance()
    }

    /// # Safety
    /// The note must be that of a thread which waits with its envelope, and cannot leave that wait.
    #[inline(always)]
    pub(super) unsafe fn from_note<'a>(note: usize) -> &'a Self {
        // SAFETY: the caller's promise.
        unsafe { &*core::ptr::with_exposed_provenance(note) }
    }

    #[inline(always)]
    pub(super) fn deliver_to(&self, receiver: &Envelope) {
        let (from, to) = (self.slots, receiver.slots);
        to[0].set(self.header);
        to[1].set(0);
        to[FIRST_WORD..].iter().zip(&from[FIRST_WORD..]).for_each(|(to, from)| to.set(from.get()));
        if let Some(parcel) = self.parcel {
            deliver_parcel(&mut parcel.borrow_mut(), receiver.parcel, &to[1]);
        }
    }

    /// Makes it a message from the kernel, with the bits of a notification.
    pub(super) fn fill_with_bits(&self, bits: u64) {
        self.slots.iter().for_each(|slot| slot.set(0));
        self.slots[FIRST_WORD].set(bits);
    }
}

/// A capability that is not accepted stays with the sender, who drops it where that may sleep.
#[inline(never)]
fn deliver_parcel(from: &mut Parcel, to: Option<&RefCell<Parcel>>, length: &Cell<u64>) {
    length.set(from.length_to_send as u64);
    if let Some(mut to) = to.map(RefCell::borrow_mut) {
        to.bytes[..from.length_to_send].copy_from_slice(&from.bytes[..from.length_to_send]);
        if to.accepts_capability {
            to.incoming = from.outgoing.take();
        }
    }
}
