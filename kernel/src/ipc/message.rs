//! Copying a message from its sender to its receiver.
//!
//! The words go straight from the sender's saved registers to the receiver's, and the bytes straight from
//! one address space to the other. Whichever of the two threads arrives second does the copying, while
//! the other waits. It reaches its own buffer as any system call does, and the other thread's buffer
//! through that process's page table.

use core::cell::Cell;

use pawl_abi::Plain;
use pawl_abi::syscall::{Extras, MESSAGE_WORDS, SLOTS};

use crate::mm::{Unreachable, UserAddr};
use crate::sched::{self, Thread};
use crate::sync::{IrqGuard, Kernel, Task};
use crate::upcall::Upcalls;

const FIRST_WORD: usize = SLOTS - MESSAGE_WORDS;
const LABEL: u64 = !0 << 32;

/// A message with more bytes than this is copied in a step of its own, so that no step gets too long.
pub const LONG_MESSAGE: u64 = 256;

/// The registers of a system call. They are cells because a sender writes those of a thread that waits.
pub type Slots = [Cell<u64>; SLOTS];

type Capability = <Kernel as Upcalls>::Capability;

/// The bytes and the capability that a thread sends beside the words, and those that it receives.
#[repr(C)]
pub struct Payload {
    pub extras: Extras,
    pub outgoing: Cell<Option<Capability>>,
    pub incoming: Cell<Option<Capability>>,
    /// Whether bytes have arrived, and the buffer for them could not be written.
    pub is_undeliverable: Cell<bool>,
}

impl Default for Payload {
    fn default() -> Self {
        let (outgoing, incoming) = (Cell::new(None), Cell::new(None));
        Self { extras: Extras::zeroed(), outgoing, incoming, is_undeliverable: Cell::new(false) }
    }
}

impl Payload {
    /// Whether the exchange may have left a capability or an error in it.
    #[inline(always)]
    pub fn needs_unpacking(&mut self) -> bool {
        self.extras.send_handle != 0
            || self.incoming.get_mut().is_some()
            || self.is_undeliverable.get()
    }

    /// Makes it part of the calling thread's messages while `exchange` runs.
    #[inline(always)]
    pub fn attach<R>(&self, exchange: impl FnOnce() -> R) -> R {
        let thread = sched::current();
        thread.ipc.payload.set(Some(self.into()));
        let result = exchange();
        thread.ipc.payload.set(None);
        result
    }
}

/// A thread with its saved registers, which hold the message that it sends and then the one that it
/// receives. While the thread waits, its note is the address of those registers.
#[derive(Clone, Copy)]
pub(super) struct Message<'a> {
    pub thread: &'a Thread,
    pub slots: &'a Slots,
}

impl<'a> Message<'a> {
    pub fn as_note(self) -> usize {
        core::ptr::from_ref(self.slots).expose_provenance()
    }

    /// # Safety
    /// The task must wait in an exchange, with this note, and be unable to leave while the message is used.
    #[inline(always)]
    pub unsafe fn of(task: &'a Task, note: usize) -> Self {
        Self {
            thread: Thread::of(task),
            // SAFETY: the caller's promise.
            slots: unsafe { &*core::ptr::with_exposed_provenance(note) },
        }
    }

    pub fn label(self) -> u32 {
        (self.slots[0].get() >> 32) as u32
    }

    fn payload(self) -> Option<&'a Payload> {
        // SAFETY: a thread that has a payload is inside `attach`, and either runs this or waits.
        self.thread.ipc.payload.get().map(|payload| unsafe { payload.as_ref() })
    }

    pub fn is_long(self) -> bool {
        self.payload().is_some_and(|payload| payload.extras.send_length > LONG_MESSAGE)
    }

    /// Delivers the whole message. If the sender's bytes have been unmapped since they were checked,
    /// it arrives without them.
    #[inline(always)]
    pub fn deliver_to(self, receiver: Message, irq: &IrqGuard) {
        let mut length = 0;
        if let Some(payload) = self.payload() {
            length = deliver_payload(self, payload, receiver, irq);
        }
        self.deliver_words(receiver, length);
    }

    /// Copies the bytes to the buffer of a receiver that waits, and returns their number. It fails if
    /// the calling thread, which sends them, cannot read them.
    #[inline(always)]
    pub fn push_bytes(self, payload: &Payload, receiver: Message, irq: &IrqGuard) -> Option<u64> {
        let (from, length) = (UserAddr(payload.extras.send_address), payload.extras.send_length);
        let Some(to) = receiver.payload().filter(|_| length != 0) else {
            return from.probe(length as usize).ok().map(|()| length);
        };
        let mut count = length as usize;
        if length > to.extras.receive_capacity {
            core::hint::cold_path();
            from.probe(count).ok()?;
            count = to.extras.receive_capacity as usize;
            if count == 0 {
                return Some(length);
            }
        }
        let (ipc, address) = (&receiver.thread.ipc, to.extras.receive_address);
        match ipc.domain().space.copy_in(from, address, count, &ipc.last_buffer, irq) {
            Ok(()) => {}
            Err(Unreachable::Own) => return None,
            Err(Unreachable::Remote) => to.is_undeliverable.set(true),
        }
        Some(length)
    }

    /// The counterpart of `push_bytes`, for a receiver that is the calling thread.
    fn pull_bytes(self, payload: &Payload, receiver: Message, irq: &IrqGuard) -> Option<u64> {
        let (from, length) = (payload.extras.send_address, payload.extras.send_length);
        let Some(to) = receiver.payload() else { return Some(length) };
        let count = length.min(to.extras.receive_capacity) as usize;
        if count == 0 {
            return Some(length);
        }
        let buffer = UserAddr(to.extras.receive_address);
        let copied = self.thread.ipc.domain().space.copy_out(from, buffer, count, irq);
        to.is_undeliverable.set(copied == Err(Unreachable::Own));
        (copied != Err(Unreachable::Remote)).then_some(length)
    }

    /// Delivers the words, the sender's id and the label, and tells the receiver that `length` bytes were sent.
    #[inline(always)]
    pub fn deliver_words(self, receiver: Message, length: u64) {
        receiver.slots[0].set(self.slots[0].get() & LABEL | u64::from(self.thread.process_id));
        receiver.slots[1].set(length);
        // Spelt out, since both a loop and a block copy are slower.
        macro_rules! copy {
            ($($slot:literal)*) => {
                const { assert!([$($slot),*].len() == MESSAGE_WORDS) };
                $(receiver.slots[$slot].set(self.slots[$slot].get());)*
            };
        }
        copy!(2 3 4 5 6 7 8 9);
    }

    /// Makes it a message from the kernel, with the bits of a notification.
    pub fn fill_with_bits(self, bits: u64) {
        self.slots.iter().for_each(|slot| slot.set(0));
        self.slots[FIRST_WORD].set(bits);
    }
}

/// Delivers the bytes and the capability, and returns the number of bytes. A capability that the receiver
/// does not accept stays with the sender. Dropping it may sleep, so the sender does that later.
#[inline(never)]
fn deliver_payload(sender: Message, payload: &Payload, receiver: Message, irq: &IrqGuard) -> u64 {
    if let Some(to) = receiver.payload().filter(|to| to.extras.accept_handle != 0) {
        // Nothing has come before, so nothing is dropped here.
        to.incoming.set(payload.outgoing.take());
    }
    let length = if core::ptr::eq(sender.thread, &*sched::current()) {
        sender.push_bytes(payload, receiver, irq)
    } else {
        sender.pull_bytes(payload, receiver, irq)
    };
    length.unwrap_or(0)
}
