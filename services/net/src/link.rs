//! The pipes to the card's driver, as the device that `smoltcp` sends and receives through.

use alloc::collections::VecDeque;
use core::net::Ipv4Addr;

use pawl::Result;
use pawl::ipc::Notification;
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::services::net::{MAX_FRAME, RECEIVED, Reader, TO_SEND, Writer};
use smoltcp::phy::{self, Device, DeviceCapabilities, Medium, TxToken};
use smoltcp::time::Instant;
use smoltcp::wire::{DHCP_CLIENT_PORT, ETHERNET_HEADER_LEN, IpProtocol, Ipv4Packet, UdpPacket};

/// No pass begins while this many frames wait on their way from the machine to itself.
const MAX_LOOPED: usize = 64;
/// How many answers may be kept between two passes, of those that find no room.
const SPARE: usize = 16;

// Offsets in a frame.
const KIND: usize = 12;
const IP_SENDER: usize = 26;
const ARP_SENDER: usize = 28;
const ARP_TARGET: usize = 38;
const ARP: [u8; 2] = [0x08, 0x06];
/// What follows [`ARP`] in a request for the Ethernet address of an IPv4 address (RFC 826).
const ARP_REQUEST: [u8; 8] = [0, 1, 0x08, 0, 6, 4, 0, 1];

#[inline]
fn is_arp(frame: &[u8]) -> bool {
    frame.get(KIND..KIND + 2) == Some(&ARP)
}

#[inline]
fn address_at(frame: &[u8], offset: usize) -> Option<Ipv4Addr> {
    frame.get(offset..)?.first_chunk().copied().map(Ipv4Addr::from)
}

#[cold]
fn is_for_dhcp_client(frame: &[u8]) -> bool {
    let packet = frame.get(ETHERNET_HEADER_LEN..).and_then(|it| Ipv4Packet::new_checked(it).ok());
    packet.is_some_and(|packet| {
        packet.next_header() == IpProtocol::Udp
            && UdpPacket::new_checked(packet.payload())
                .is_ok_and(|it| it.dst_port() == DHCP_CLIENT_PORT)
    })
}

pub struct Link {
    from_card: Reader,
    /// The frame that is being looked at, which the driver can no longer change.
    frame: Box<[u8; MAX_FRAME]>,
    length: Option<usize>,
    /// Whether that frame is one of the machine's own.
    is_looped: bool,
    /// Frames and bytes.
    pub received: (u64, u64),
    pub out: Output,
}

pub struct Output {
    to_card: Writer,
    frame: Box<[u8; MAX_FRAME]>,
    looped: VecDeque<Vec<u8>>,
    /// The frames that have found the pipe to the card full, oldest first.
    overflow: VecDeque<Vec<u8>>,
    /// How many more frames may be kept although their queue is full.
    spare: usize,
    /// The machine's own addresses. A frame for them never reaches the card.
    pub own: ([u8; 6], Ipv4Addr),
    /// The target of an ARP request that has been sent.
    pub sought: Option<Ipv4Addr>,
    /// Frames and bytes.
    pub sent: (u64, u64),
}

impl Link {
    pub fn open(wakeup: &Notification, bits: u64) -> Result<Self> {
        let out = Output {
            to_card: Writer::new(&SharedMemory::open(TO_SEND)?, wakeup, bits)?,
            frame: Box::new([0; _]),
            looped: VecDeque::new(),
            overflow: VecDeque::new(),
            spare: SPARE,
            own: ([0; 6], Ipv4Addr::UNSPECIFIED),
            sought: None,
            sent: (0, 0),
        };
        let from_card = Reader::new(&SharedMemory::open(RECEIVED)?, wakeup, bits)?;
        Ok(Self {
            from_card,
            frame: Box::new([0; _]),
            length: None,
            is_looped: false,
            received: (0, 0),
            out,
        })
    }

    /// The driver's note, which is 0 until it has found its card.
    pub fn card(&self) -> u64 {
        self.from_card.note()
    }

    /// Takes the next frame, which is then the one that `smoltcp` receives. A forged one is left empty.
    pub fn next_frame(&mut self) -> Option<&[u8]> {
        // The two sources take turns, or busy local streams would shut the network out.
        self.is_looped =
            self.has_looped_frames() && (!self.is_looped || self.from_card.available() == 0);
        self.length = match self.out.looped.pop_front_if(|_| self.is_looped) {
            Some(looped) => {
                self.frame[..looped.len()].copy_from_slice(&looped);
                Some(looped.len())
            }
            None => self.from_card.pop(&mut *self.frame).map(|(_, length)| {
                self.received = (self.received.0 + 1, self.received.1 + length as u64);
                if self.out.has_false_sender(&self.frame[..length]) { 0 } else { length }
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
    /// Whether a frame from the card names a sender that cannot have sent it.
    #[inline]
    fn has_false_sender(&self, frame: &[u8]) -> bool {
        match address_at(frame, if is_arp(frame) { ARP_SENDER } else { IP_SENDER }) {
            // `smoltcp` would take a lease from that address, and panic when it asks there for a renewal.
            Some(Ipv4Addr::UNSPECIFIED) => is_for_dhcp_client(frame),
            // An echo of the machine's own frame would go round for ever, and as ARP it would lead the
            // machine's own traffic out to the network.
            sender => sender.is_some_and(|it| it.is_loopback() || it == self.own.1),
        }
    }

    /// Returns whether the sockets may each send a frame. If not, the driver rings when it has made room, or
    /// looped frames wait for the next round.
    ///
    /// `smoltcp` begins each pass with the same socket. If a pass ended where the room does, that socket
    /// could keep a slow card to itself. So a pass is always whole, and the next waits until its frames are out.
    #[inline]
    pub fn may_begin_pass(&mut self) -> bool {
        while let Some(frame) = self.overflow.pop_front_if(|frame| self.to_card.push(0, frame)) {
            self.sent = (self.sent.0 + 1, self.sent.1 + frame.len() as u64);
        }
        // Without a driver nothing makes room, and the machine must still reach itself.
        if !self.overflow.is_empty() && !self.to_card.has_reader() {
            self.overflow.clear();
        }
        let may_begin = self.overflow.is_empty() && self.looped.len() < MAX_LOOPED;
        if may_begin {
            self.spare = SPARE;
        }
        may_begin
    }

    /// Keeps the frame that is being sent for a later round, unless too many answers wait already.
    #[cold]
    fn keep(&mut self, length: usize, is_for_self: bool) {
        if !is_for_self || self.looped.len() >= MAX_LOOPED {
            let Some(spare) = self.spare.checked_sub(1) else { return };
            self.spare = spare;
        }
        let queue = if is_for_self { &mut self.looped } else { &mut self.overflow };
        queue.push_back(self.frame[..length].to_vec());
    }

    /// Sends an ARP request.
    pub fn seek(&mut self, target: Ipv4Addr) {
        let (card, address) = (self.own.0, self.own.1.octets());
        let request =
            [&[0xff; 6][..], &card, &ARP, &ARP_REQUEST, &card, &address, &[0; 6], &target.octets()]
                .concat();
        self.consume(request.len(), |frame| frame.copy_from_slice(&request));
    }
}

impl Device for Link {
    type RxToken<'a> = Received<'a>;
    type TxToken<'a> = &'a mut Output;

    /// An answer may find no room, and is then dropped. Otherwise a card that cannot send would receive nothing.
    fn receive(&mut self, _: Instant) -> Option<(Received<'_>, &mut Output)> {
        Some((Received(&self.frame[..self.length.take()?]), &mut self.out))
    }

    /// A frame of a pass is never dropped, and leaves the room for answers as it was.
    fn transmit(&mut self, _: Instant) -> Option<&mut Output> {
        self.out.spare = SPARE + 1;
        Some(&mut self.out)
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

impl TxToken for &mut Output {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, fill: F) -> R {
        let result = fill(&mut self.frame[..length]);
        let frame = &self.frame[..length];
        let mut is_for_self = frame.starts_with(&self.own.0);
        if is_arp(frame) && frame[KIND + 2..].starts_with(&ARP_REQUEST) {
            self.sought = address_at(frame, ARP_TARGET);
            is_for_self |= self.sought == Some(self.own.1);
        }
        if !is_for_self && self.overflow.is_empty() && self.to_card.push(0, frame) {
            self.sent = (self.sent.0 + 1, self.sent.1 + length as u64);
        } else {
            self.keep(length, is_for_self);
        }
        result
    }
}
