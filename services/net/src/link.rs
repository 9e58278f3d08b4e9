//! The pipes to the card's driver, as the device that `smoltcp` sends and receives through.

use alloc::collections::VecDeque;
use core::net::Ipv4Addr;

use pawl::Result;
use pawl::ipc::Notification;
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::services::net::{MAX_FRAME, RECEIVED, Reader, TO_SEND, Writer};
use smoltcp::phy::{self, Device, DeviceCapabilities, Medium};
use smoltcp::time::Instant;

/// The most frames that wait on their way from the machine to itself.
const MAX_LOOPED: usize = 64;

pub struct Link {
    from_card: Reader,
    /// The frame that is being looked at, which the driver can no longer change.
    frame: Box<[u8; MAX_FRAME]>,
    length: Option<usize>,
    /// Frames and bytes.
    pub received: (u64, u64),
    pub out: Output,
}

pub struct Output {
    to_card: Writer,
    frame: Box<[u8; MAX_FRAME]>,
    looped: VecDeque<Vec<u8>>,
    /// The machine's own addresses. A frame for them never reaches the card.
    pub own: ([u8; 6], Ipv4Addr),
    /// Whether a frame has had to wait for room. The driver rings when it has made some.
    pub is_blocked: bool,
    /// Frames and bytes.
    pub sent: (u64, u64),
}

impl Link {
    pub fn open(wakeup: &Notification, bits: u64) -> Result<Self> {
        let out = Output {
            to_card: Writer::new(&SharedMemory::open(TO_SEND)?, wakeup, bits)?,
            frame: Box::new([0; _]),
            looped: VecDeque::new(),
            own: ([0; 6], Ipv4Addr::UNSPECIFIED),
            is_blocked: false,
            sent: (0, 0),
        };
        let from_card = Reader::new(&SharedMemory::open(RECEIVED)?, wakeup, bits)?;
        Ok(Self { from_card, frame: Box::new([0; _]), length: None, received: (0, 0), out })
    }

    /// The driver's note, which is 0 until it has found its card.
    pub fn card(&self) -> u64 {
        self.from_card.note()
    }

    /// Takes the next frame, which is then the one that `smoltcp` receives.
    pub fn next_frame(&mut self) -> Option<&[u8]> {
        self.length = match self.out.looped.pop_front() {
            Some(looped) => {
                self.frame[..looped.len()].copy_from_slice(&looped);
                Some(looped.len())
            }
            None => self.from_card.pop(&mut *self.frame).map(|(_, length)| {
                self.received = (self.received.0 + 1, self.received.1 + length as u64);
                length
            }),
        };
        Some(&self.frame[..self.length?])
    }

    pub fn has_looped_frames(&self) -> bool {
        !self.out.looped.is_empty()
    }

    pub fn wake_driver(&self) {
        self.out.to_card.wake();
        self.from_card.wake();
    }
}

impl Output {
    /// Whether the frame is addressed to the card itself, or is an ARP request for the machine's address.
    fn is_for_self(&self, frame: &[u8]) -> bool {
        const ARP: [u8; 2] = [0x08, 0x06];
        frame.starts_with(&self.own.0)
            || frame.get(12..14) == Some(&ARP) && frame.get(38..42) == Some(&self.own.1.octets())
    }
}

impl Device for Link {
    type RxToken<'a> = Received<'a>;
    type TxToken<'a> = &'a mut Output;

    /// An answer that finds no room is dropped. Otherwise a card that cannot send would receive nothing.
    fn receive(&mut self, _: Instant) -> Option<(Received<'_>, &mut Output)> {
        Some((Received(&self.frame[..self.length.take()?]), &mut self.out))
    }

    fn transmit(&mut self, _: Instant) -> Option<&mut Output> {
        let has_room =
            self.out.to_card.has_room_for(MAX_FRAME) && self.out.looped.len() < MAX_LOOPED;
        self.out.is_blocked |= !has_room;
        has_room.then_some(&mut self.out)
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ethernet, MAX_FRAME);
        capabilities
    }
}

pub struct Received<'a>(&'a [u8]);

impl phy::RxToken for Received<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, parse: F) -> R {
        parse(self.0)
    }
}

impl phy::TxToken for &mut Output {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, fill: F) -> R {
        let result = fill(&mut self.frame[..length]);
        let frame = &self.frame[..length];
        if self.is_for_self(frame) {
            self.looped.extend((self.looped.len() < MAX_LOOPED).then(|| frame.to_vec()));
        } else if self.to_card.push(0, frame) {
            self.sent = (self.sent.0 + 1, self.sent.1 + length as u64);
        }
        result
    }
}
