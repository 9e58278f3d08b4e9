//! The host's end of a conversation with the guest, through a forwarded port.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpStream, UdpSocket};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, mpsc};
use std::thread;

use anyhow::{Context, Result};

use crate::host;

/// What the guest may send on one connection.
const MAX_RECEIVED: usize = 64 << 20;

/// What has come on a connection.
#[derive(Default)]
pub struct Received {
    pub bytes: Vec<u8>,
    /// Whether no more will come.
    pub is_closed: bool,
}

/// A TCP connection that sends and receives in the background. Dropping it closes it.
pub struct Connection {
    stream: TcpStream,
    to_send: mpsc::Sender<Vec<u8>>,
    received: Arc<Mutex<Received>>,
}

impl Connection {
    pub fn open(address: SocketAddr) -> Result<Self> {
        let stream =
            TcpStream::connect(address).with_context(|| format!("cannot connect to {address}"))?;
        stream.set_nodelay(true)?;
        let (mut reader, mut writer) = (stream.try_clone()?, stream.try_clone()?);
        let (to_send, queued) = mpsc::channel::<Vec<u8>>();
        thread::spawn(move || queued.iter().try_for_each(|bytes| writer.write_all(&bytes)));
        let received = Arc::new(Mutex::new(Received::default()));
        let shared = received.clone();
        thread::spawn(move || {
            let mut buffer = vec![0; 64 << 10];
            while !lock(&shared).is_closed {
                let length = reader.read(&mut buffer).unwrap_or(0);
                let mut received = lock(&shared);
                received.bytes.extend(&buffer[..length]);
                received.is_closed = length == 0 || received.bytes.len() > MAX_RECEIVED;
            }
        });
        Ok(Self { stream, to_send, received })
    }

    /// If the connection is broken, the reading side finds that out.
    pub fn send(&self, bytes: Vec<u8>) {
        let _ = self.to_send.send(bytes);
    }

    pub fn received(&self) -> MutexGuard<'_, Received> {
        lock(&self.received)
    }
}

fn lock(received: &Mutex<Received>) -> MutexGuard<'_, Received> {
    received.lock().expect("no thread panics with the lock")
}

impl Drop for Connection {
    fn drop(&mut self) {
        let _ = self.stream.shutdown(Shutdown::Both);
    }
}

/// Datagrams to and from one port of the guest.
///
/// A restricted network lets no datagram out, not even an answer to a forwarded one. So the answers are read
/// from QEMU's capture of the guest's frames.
pub struct Datagrams {
    socket: UdpSocket,
    port: u16,
    capture: File,
    /// The part of the capture that has not been taken yet.
    unread: Vec<u8>,
    position: usize,
}

impl Datagrams {
    /// `address` is forwarded to the guest's `port`.
    pub fn open(address: SocketAddr, port: u16, capture: &Path) -> Result<Self> {
        const FILE_HEADER: usize = 24;
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        socket.connect(address)?;
        let capture =
            File::open(capture).with_context(|| format!("cannot read {}", host::shown(capture)))?;
        Ok(Self { socket, port, capture, unread: Vec::new(), position: FILE_HEADER })
    }

    pub fn send(&self, bytes: &[u8]) -> Result<()> {
        self.socket.send(bytes).map(drop).context("cannot send a datagram")
    }

    /// The next datagram that the guest has sent from the port, if there is one yet.
    pub fn receive(&mut self) -> Result<Option<Vec<u8>>> {
        self.capture.read_to_end(&mut self.unread)?;
        // A record has a time of 8 bytes, the captured length, the whole length, and the frame.
        while let Some((header, rest)) =
            self.unread.get(self.position..).and_then(<[u8]>::split_first_chunk::<16>)
            && let Some(frame) = rest.get(..u32::from_ne_bytes(header.as_chunks().0[2]) as usize)
        {
            self.position += header.len() + frame.len();
            if let Some(payload) = udp_payload(frame, self.port) {
                return Ok(Some(payload.to_vec()));
            }
        }
        Ok(None)
    }
}

/// The bytes of the datagram in an Ethernet frame, if it comes from `port`.
fn udp_payload(frame: &[u8], port: u16) -> Option<&[u8]> {
    const IPV4: u16 = 0x0800;
    const UDP: u8 = 17;
    let number = |bytes: &[u8], offset: usize| {
        Some(u16::from_be_bytes(*bytes.get(offset..)?.first_chunk()?))
    };
    let packet = frame
        .get(14..)
        .filter(|packet| number(frame, 12) == Some(IPV4) && packet.get(9) == Some(&UDP))?;
    let datagram =
        packet.get(usize::from(packet[0] & 0xf) * 4..).filter(|it| number(it, 0) == Some(port))?;
    datagram.get(8..number(datagram, 4)?.into())
}

/// Bytes in which a lost, repeated or moved part shows. They depend only on their position.
pub fn noise(positions: std::ops::Range<usize>) -> Vec<u8> {
    let byte = |position: usize| {
        let mixed = (position as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        ((mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 56) as u8
    };
    positions.map(byte).collect()
}
