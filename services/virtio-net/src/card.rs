//! The card's two queues (Virtio 5.1).
//!
//! The driver uses the queues of `virtio-drivers`, and not its `VirtIONetRaw`. That type does not negotiate
//! `ACCESS_PLATFORM`, without which a card behind an IOMMU refuses to work.
//!
//! With `EVENT_IDX`, a queue interrupts only once after each time that the driver has taken a buffer
//! back. So a card whose driver cannot run falls silent, however many frames arrive. For the same
//! reason, sent buffers are taken back only when none is free: most frames then cause no interrupt.

use core::ptr::NonNull;

use pawl::dma::{self, Dma, DmaBuffer};
use pawl::prelude::*;
use pawl::services::net::MAX_FRAME;
use pawl::{Error, Result, log};
use virtio_drivers::queue::VirtQueue;
use virtio_drivers::transport::{DeviceStatus, Transport};

use crate::hal::Memory;
use crate::transport::Pci;

const MAC: u64 = 1 << 5;
const EVENT_IDX: u64 = 1 << 29;
const VERSION_1: u64 = 1 << 32;
const ACCESS_PLATFORM: u64 = 1 << 33;

const RECEIVE: u16 = 0;
const SEND: u16 = 1;
/// The buffers of each queue.
const BUFFERS: usize = 64;
const BUFFER_SIZE: usize = 2048;
/// What precedes each frame. Without offloads it is all zeros going out, and of no interest coming in.
const HEADER: usize = 12;

/// The right to one buffer, which lies in DMA memory that is never freed.
struct Buffer(NonNull<[u8]>);

/// A queue, and the buffer that the card holds under each token.
struct Queue {
    ring: VirtQueue<Memory, BUFFERS>,
    lent: [Option<Buffer>; BUFFERS],
    does_card_write: bool,
}

fn failure(error: impl core::fmt::Display) -> Error {
    log::error!("the card misbehaves: {error}");
    Error::InvalidArgument
}

impl Queue {
    fn new(transport: &mut Pci, index: u16, has_events: bool) -> Result<Self> {
        let ring = VirtQueue::new(transport, index, false, has_events).map_err(failure)?;
        Ok(Self { ring, lent: [const { None }; _], does_card_write: index == RECEIVE })
    }

    /// Gives the card the first `length` bytes of the buffer.
    #[inline]
    fn lend(&mut self, mut buffer: Buffer, length: usize) -> Result<()> {
        // SAFETY: the buffer is ours, and is not touched again until `take_back` returns it.
        let token = unsafe {
            let bytes = &mut buffer.0.as_mut()[..length];
            if self.does_card_write {
                self.ring.add(&[], &mut [bytes])
            } else {
                self.ring.add(&[bytes], &mut [])
            }
        };
        self.lent[usize::from(token.map_err(failure)?)] = Some(buffer);
        Ok(())
    }

    /// The next buffer that the card has finished with, and how many bytes it says it has written.
    #[inline]
    fn take_back(&mut self) -> Result<Option<(Buffer, usize)>> {
        let Some(token) = self.ring.peek_used() else { return Ok(None) };
        let lent = self.lent.get_mut(usize::from(token)).and_then(Option::take);
        let mut buffer =
            lent.ok_or_else(|| failure("it has returned a buffer that it was not given"))?;
        // SAFETY: this is the buffer that was added with the token.
        let length = unsafe {
            let bytes = buffer.0.as_mut();
            if self.does_card_write {
                self.ring.pop_used(token, &[], &mut [bytes])
            } else {
                self.ring.pop_used(token, &[bytes], &mut [])
            }
        };
        // The card must see the request for the next interrupt before the driver next finds the ring empty.
        dma::barrier();
        Ok(Some((buffer, length.map_err(failure)? as usize)))
    }
}

pub struct Card {
    pub address: [u8; 6],
    transport: Pci,
    received: Queue,
    sent: Queue,
    free_for_sending: Vec<Buffer>,
}

impl Card {
    /// Sets up a card that has just been reset (Virtio 3.1.1).
    pub fn new(mut transport: Pci, dma: Dma) -> Result<Self> {
        let features = negotiate(&mut transport)?;
        if dma.is_confined() && features & ACCESS_PLATFORM == 0 {
            log::warn!(
                "the card bypasses the IOMMU, so this driver is trusted; in QEMU, give it `iommu_platform=on,disable-legacy=on`"
            );
        }
        let memory: &DmaBuffer =
            Box::leak(Box::new(Memory::install(dma, 2 * BUFFERS * BUFFER_SIZE)?));
        let mut buffers = (0..memory.size()).step_by(BUFFER_SIZE).map(|offset| {
            // SAFETY: the offset lies within the memory.
            Buffer(NonNull::slice_from_raw_parts(
                unsafe { memory.as_ptr().add(offset) },
                BUFFER_SIZE,
            ))
        });
        let has_events = features & EVENT_IDX != 0;
        let mut received = Queue::new(&mut transport, RECEIVE, has_events)?;
        let sent = Queue::new(&mut transport, SEND, has_events)?;
        buffers.by_ref().take(BUFFERS).try_for_each(|buffer| received.lend(buffer, BUFFER_SIZE))?;
        let address = transport.read_config_space(0).map_err(failure)?;
        transport.finish_init();
        let mut card =
            Self { address, transport, received, sent, free_for_sending: buffers.collect() };
        card.notify(RECEIVE);
        Ok(card)
    }

    /// The card is told after every batch. The crate's test for whether it needs to be fails when the
    /// ring's index wraps.
    fn notify(&mut self, queue: u16) {
        dma::barrier();
        self.transport.notify(queue);
    }

    pub fn lower_line(&mut self) {
        self.transport.ack_interrupt();
    }

    /// Passes a batch of frames to `deliver`, while it `has_room`. Returns whether the batch was cut
    /// short only by its size.
    pub fn receive(
        &mut self,
        has_room: impl Fn() -> bool,
        deliver: impl Fn(&[u8]),
    ) -> Result<bool> {
        let mut count = 0;
        while count < BUFFERS
            && has_room()
            && let Some((buffer, length)) = self.received.take_back()?
        {
            // SAFETY: the card has given the buffer back.
            let frame = unsafe { buffer.0.as_ref() }.get(HEADER..length);
            frame.filter(|frame| frame.len() <= MAX_FRAME).map(&deliver);
            self.received.lend(buffer, BUFFER_SIZE)?;
            count += 1;
        }
        if count > 0 {
            self.notify(RECEIVE);
        }
        Ok(count == BUFFERS)
    }

    /// Sends a batch of frames. While there `is_more`, `fill` writes one and returns its length. The
    /// result is as for [`receive`](Self::receive).
    pub fn send(
        &mut self,
        is_more: impl Fn() -> bool,
        fill: impl Fn(&mut [u8]) -> Option<usize>,
    ) -> Result<bool> {
        let mut count = 0;
        while count < BUFFERS && is_more() {
            if self.free_for_sending.is_empty() {
                while let Some((buffer, _)) = self.sent.take_back()? {
                    self.free_for_sending.push(buffer);
                }
            }
            let Some(mut buffer) = self.free_for_sending.pop() else { break };
            // SAFETY: the buffer is free, so the card does not use it.
            match fill(&mut unsafe { buffer.0.as_mut() }[HEADER..][..MAX_FRAME]) {
                Some(length) => self.sent.lend(buffer, HEADER + length)?,
                None => self.free_for_sending.push(buffer),
            }
            count += 1;
        }
        if count > 0 {
            self.notify(SEND);
        }
        Ok(count == BUFFERS)
    }
}

/// Returns the features that both sides have.
fn negotiate(transport: &mut Pci) -> Result<u64> {
    let status = DeviceStatus::ACKNOWLEDGE | DeviceStatus::DRIVER;
    transport.set_status(status);
    let features =
        transport.read_device_features() & (MAC | EVENT_IDX | VERSION_1 | ACCESS_PLATFORM);
    transport.write_driver_features(features);
    transport.set_status(status | DeviceStatus::FEATURES_OK);
    let is_agreed = transport.get_status().contains(DeviceStatus::FEATURES_OK);
    if is_agreed && features & (MAC | VERSION_1) == MAC | VERSION_1 {
        Ok(features)
    } else {
        Err(failure("it lacks an address or Virtio 1.0, or refuses the driver's features"))
    }
}
