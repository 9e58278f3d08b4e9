//! Takes the driver's place, and feeds the service damaged frames.
//!
//! It answers what the service sends, so that its frames reach leases and connections in every state. Most
//! have their checksums mended after the damage, or they would not get far.

use pawl::ipc::Notification;
use pawl::memory::SharedMemory;
use pawl::prelude::*;
use pawl::services::net::{MAX_FRAME, RECEIVED, Reader, TO_SEND, Writer, card_note};
use pawl::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use pawl::{Result, net, thread};
use pawl_test_programs::*;

const GUEST: ([u8; 6], [u8; 4]) = ([2, 0, 0, 0, 0, 15], [10, 0, 2, 15]);
const PEER: ([u8; 6], [u8; 4]) = ([2, 0, 0, 0, 0, 2], [10, 0, 2, 2]);
const IP: usize = 14;
const PAYLOAD: usize = IP + 20;
const ICMP: u8 = 1;
const TCP: u8 = 6;
const UDP: u8 = 17;
const SYN: u8 = 2;
const RST: u8 = 4;
const ACK: u8 = 16;

fn ethernet(kind: u8, payload: &[u8]) -> Vec<u8> {
    [&GUEST.0[..], &PEER.0, &[8, kind], payload].concat()
}

fn arp(operation: u8) -> Vec<u8> {
    ethernet(
        6,
        &[&[0, 1, 8, 0, 6, 4, 0, operation][..], &PEER.0, &PEER.1, &GUEST.0, &GUEST.1].concat(),
    )
}

fn ip(protocol: u8, payload: &[u8]) -> Vec<u8> {
    let [high, low] = (20 + payload.len() as u16).to_be_bytes();
    ethernet(
        0,
        &[&[0x45, 0, high, low, 0, 0, 0, 0, 64, protocol, 0, 0][..], &PEER.1, &GUEST.1, payload]
            .concat(),
    )
}

fn udp(from: u16, to: u16, payload: &[u8]) -> Vec<u8> {
    ip(
        UDP,
        &[[from, to, 8 + payload.len() as u16, 0].map(u16::to_be_bytes).as_flattened(), payload]
            .concat(),
    )
}

fn tcp(ports: &[u8], sequence: u32, acknowledged: u32, flags: u8, payload: &[u8]) -> Vec<u8> {
    // A segment size, a window scale, and selective acknowledgements.
    let rest = [0x80, flags, 0x10, 0, 0, 0, 0, 0, 2, 4, 5, 0xb4, 3, 3, 2, 4, 2, 1, 1, 1];
    ip(TCP, &[ports, &sequence.to_be_bytes(), &acknowledged.to_be_bytes(), &rest, payload].concat())
}

/// The offer for a discovery, or the acknowledgement of a request, for a lease of two seconds.
fn dhcp(request: &[u8]) -> Vec<u8> {
    let mut reply = request[..240].to_vec();
    reply[0] = 2;
    reply[16..20].copy_from_slice(&GUEST.1);
    reply.extend([
        53,
        1,
        if request[242] == 1 { 2 } else { 5 },
        1,
        4,
        255,
        255,
        255,
        0,
        51,
        4,
        0,
        0,
        0,
        2,
    ]);
    reply.extend([&[54, 4][..], &PEER.1, &[3, 4], &PEER.1, &[255]].concat());
    udp(67, 68, &reply)
}

fn checksum(parts: &[&[u8]]) -> [u8; 2] {
    let words = parts.iter().flat_map(|part| part.chunks(2));
    let sum: u32 =
        words.map(|pair| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0))).sum();
    let folded = (sum >> 16) + (sum & 0xffff);
    (!((folded + (folded >> 16)) as u16)).to_be_bytes()
}

fn mend(mut frame: Vec<u8>) -> Vec<u8> {
    if frame.len() >= PAYLOAD && frame[12..14] == [8, 0] {
        frame[IP + 10..][..2].fill(0);
        let sum = checksum(&[&frame[IP..PAYLOAD]]);
        frame[IP + 10..][..2].copy_from_slice(&sum);
        let pseudo = |frame: &[u8]| {
            [0, frame[IP + 9], ((frame.len() - PAYLOAD) >> 8) as u8, (frame.len() - PAYLOAD) as u8]
        };
        let with_addresses = |frame: &[u8]| checksum(&[&pseudo(frame), &frame[IP + 12..]]);
        let protocol = frame[IP + 9];
        let at = PAYLOAD
            + [(ICMP, 2), (TCP, 16)].iter().find(|it| it.0 == protocol).map_or(6, |it| it.1);
        if at + 2 <= frame.len() {
            frame[at..at + 2].fill(0);
            let sum = if protocol == ICMP {
                checksum(&[&frame[PAYLOAD..]])
            } else {
                with_addresses(&frame)
            };
            frame[at..at + 2].copy_from_slice(&sum);
        }
    }
    frame
}

/// What a well-behaved peer might say to a frame from the service.
fn answer(frame: &[u8], random: &mut Random) -> Option<Vec<u8>> {
    if frame[12..14] == [8, 6] {
        return (frame[21] == 1).then(|| arp(2));
    }
    let payload = &frame[PAYLOAD..];
    let word =
        |at: usize| u32::from_be_bytes(*payload[at..].first_chunk().expect("a whole header"));
    match frame[IP + 9] {
        UDP if payload[..4] == [0, 68, 0, 67] => Some(dhcp(&payload[8..])),
        TCP if !random.one_in(8) => {
            let length = payload.len() - usize::from(payload[12] >> 4) * 4
                + usize::from(payload[13] & 3 != 0);
            let flags = if random.one_in(16) { random.word() as u8 } else { ACK };
            let ports = [payload[2], payload[3], payload[0], payload[1]];
            Some(tcp(
                &ports,
                word(8),
                word(4).wrapping_add(length as u32),
                flags,
                &vec![b'\n'; random.magnitude(1400) as usize],
            ))
        }
        _ => None,
    }
}

fn opening(random: &mut Random) -> Vec<u8> {
    let (port, bytes) = (
        *random.pick(&[7, 7, 80, 68, 0]),
        vec![random.word() as u8; random.magnitude(1400) as usize],
    );
    match random.below(6) {
        0 => arp(1),
        1 => ip(
            ICMP,
            &[
                &[*random.pick(&[8, 0, 3, 11]), 0, 0, 0, 0, 1, 0, 1][..],
                &udp(7, 7, &[])[IP..],
                &bytes,
            ]
            .concat(),
        ),
        2 => udp(random.magnitude(65535) as u16, port, &bytes),
        3 => Vec::from_iter((0..random.magnitude(2000)).map(|_| random.word() as u8)),
        _ => tcp(&[4, random.word() as u8, 0, port as u8], random.word() as u32, 0, SYN, &[]),
    }
}

fn damage(mut frame: Vec<u8>, random: &mut Random) -> Vec<u8> {
    for _ in 0..random.below(4).min(frame.len() as u64) {
        let reach = *random.pick(&[66, frame.len()]).min(&frame.len());
        let at = random.below(reach as u64) as usize;
        let choices = [
            0,
            255,
            127,
            frame[at].wrapping_add(1),
            frame[at].wrapping_sub(1),
            random.word() as u8,
        ];
        frame[at] = *random.pick(&choices);
    }
    if random.one_in(16) {
        frame.truncate(random.below(frame.len() as u64 + 1) as usize);
    }
    if random.one_in(16) { frame } else { mend(frame) }
}

pub fn run() -> Result<()> {
    let (wakeup, region) = (Notification::new()?, SharedMemory::open(RECEIVED)?);
    let (to_service, words) = (Writer::new(&region, &wakeup, 1)?, region.map::<AtomicU64>()?);
    let from_service = Reader::new(&SharedMemory::open(TO_SEND)?, &wakeup, 1)?;
    to_service.set_note(card_note(GUEST.0));
    let (mut random, mut frame, mut segments) =
        (Random(number("seed").unwrap_or(1)), [0; MAX_FRAME], 0);
    let send = |frame: Vec<u8>| {
        to_service.push(0, &frame);
        to_service.wake();
    };
    // For longer than a lease, the DHCP server's answers come from 0.0.0.0.
    for _ in 0..50 {
        while let Some((_, length)) = from_service.pop(&mut frame) {
            if let Some(mut reply) = answer(&frame[..length], &mut random) {
                reply[IP + 12..][..4].fill(0);
                send(mend(reply));
            }
        }
        thread::sleep(100 * MS);
    }
    // Returns whether the service has echoed the text "alive".
    let mut converse = |random: &mut Random, is_damaging: bool| {
        let mut is_alive = false;
        for _ in 0..32 {
            let Some((_, length)) = from_service.pop(&mut frame) else { break };
            is_alive |= frame[..length].ends_with(b"alive");
            segments += u32::from(frame[IP + 9] == TCP && length > PAYLOAD + 40);
            if let Some(reply) = answer(&frame[..length], random) {
                send(if is_damaging && random.one_in(3) {
                    damage(reply, random)
                } else {
                    mend(reply)
                });
            }
        }
        from_service.wake();
        is_alive
    };
    for round in 0..number("frames").unwrap_or(30_000) {
        send(damage(opening(&mut random), &mut random));
        converse(&mut random, true);
        if round % 64 == 0 {
            thread::sleep(random.magnitude(4000) as u32 * MS);
        }
        // A driver may also overwrite the pipe's count.
        if round % 4096 == 4095 {
            words[0].store(random.word(), SeqCst);
        }
    }
    let received = net::status()?.frames_received;
    while !converse(&mut random, false) {
        send(mend(udp(9, 7, b"alive")));
        thread::sleep(100 * MS);
    }
    println!("card: {received} frames, {segments} segments with data, and it still answers");
    Ok(())
}

/// Makes the card of [`be_sound`] take a millisecond for each frame that it sends.
pub static IS_SLOW: AtomicBool = AtomicBool::new(false);

/// What the peer of [`be_sound`] says to a segment. On port 1000 it takes a connection, and then falls silent.
/// On port 1001 it takes one, says "bye" and resets it.
fn curt_answers(segment: &[u8]) -> Vec<Vec<u8>> {
    let ports = [segment[2], segment[3], segment[0], segment[1]];
    let next = u32::from_be_bytes(*segment[4..].first_chunk().expect("a whole header"));
    let say = |sequence, flags, text| tcp(&ports, sequence, next.wrapping_add(1), flags, text);
    match (u16::from_be_bytes([segment[2], segment[3]]), segment[13]) {
        (1000, SYN) => vec![say(0, SYN | ACK, b"")],
        (1001, SYN) => vec![say(0, SYN | ACK, b""), say(1, ACK, b"bye"), say(4, RST, b"")],
        _ => Vec::new(),
    }
}

/// A card on whose network one sound peer lives, which answers ARP, ping and a little TCP. `first` arrives
/// before all else.
pub fn be_sound(first: &[Vec<u8>]) -> Result<()> {
    let wakeup = Notification::new()?;
    let to_service = Writer::new(&SharedMemory::open(RECEIVED)?, &wakeup, 1)?;
    let from_service = Reader::new(&SharedMemory::open(TO_SEND)?, &wakeup, 1)?;
    to_service.set_note(card_note(GUEST.0));
    // The frames are meant for a machine that has its address and its sockets.
    wait_until(|| net::status().is_ok_and(|it| it.address.is_some() && it.sockets > 0));
    first.iter().for_each(|frame| _ = to_service.push(0, frame));
    let mut frame = [0; MAX_FRAME];
    loop {
        while let Some((_, length)) = from_service.pop(&mut frame) {
            if frame[12..14] == [8, 6] && frame[38..42] == PEER.1 {
                to_service.push(0, &arp(2));
            } else if frame[12..14] == [8, 0] && frame[IP + 9] == ICMP {
                let reply = [&[0], &frame[PAYLOAD + 1..length]].concat();
                to_service.push(0, &mend(ip(ICMP, &reply)));
            } else if frame[12..14] == [8, 0] && frame[IP + 9] == TCP {
                for answer in curt_answers(&frame[PAYLOAD..length]) {
                    to_service.push(0, &mend(answer));
                }
            }
            if IS_SLOW.load(SeqCst) {
                to_service.wake();
                from_service.wake();
                thread::sleep(MS);
            }
        }
        to_service.wake();
        from_service.wake();
        wakeup.wait()?;
    }
}

/// Datagrams to `port` that claim to come from the machine itself, the same claim in ARP, and then a
/// datagram that is the peer's own.
pub fn forgeries(port: u16) -> [Vec<u8>; 4] {
    let from = |mut frame: Vec<u8>, at: usize, address: [u8; 4]| {
        frame[at..][..4].copy_from_slice(&address);
        mend(frame)
    };
    let datagram = |address| from(udp(port, port, b"?"), IP + 12, address);
    [datagram(GUEST.1), datagram([127, 0, 0, 1]), from(arp(2), 28, GUEST.1), datagram(PEER.1)]
}
