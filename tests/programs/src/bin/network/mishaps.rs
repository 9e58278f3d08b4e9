//! Streams that end at awkward moments, and traffic that might crowd out another's. The program is its
//! own card, so that the network's timing is the same in every run.

use pawl::ipc::{Client, Notification};
use pawl::memory::SharedMemory;
use pawl::net::{self, Ipv4Addr, Shutdown, SocketAddrV4, TcpListener, TcpStream, UdpSocket};
use pawl::prelude::*;
use pawl::services::net::sockets::{Kind, Reply, Request, tag};
use pawl::services::net::{Reader, SERVICE, Writer};
use pawl::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use pawl::time::Instant;
use pawl::{Result, thread};
use pawl_test_programs::*;

use crate::card;
use crate::sockets::{pair, sockets_come_to};

const PEER: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);
/// More than a pipe holds, so that the rest waits in the service.
const OVERFULL: usize = 50_000;

pub fn run() -> Result<()> {
    let parts = [
        start_card,
        slow_reader,
        reset_writer,
        last_socket,
        closed_listener,
        silent,
        crowded,
        scribbler,
        lingering,
        vanished_peer,
        curt_peer,
        brief_senders,
        connected_to_itself,
        second_neighbour,
        slow_card,
    ];
    for part in parts {
        part()?;
        sockets_come_to(0);
    }
    Ok(())
}

/// The sockets are opened before the machine has an address. The card's first frames are forged.
fn start_card() -> Result<()> {
    let (socket, _listener) =
        (UdpSocket::bind("0.0.0.0:1000")?, TcpListener::bind("0.0.0.0:1000")?);
    let early = thread::spawn(|| TcpStream::connect("127.0.0.1:1000")?.local_addr());
    sockets_come_to(3);
    thread::spawn(|| card::be_sound(&card::forgeries(1000)));
    println!("a stream that waited for the address: {}", early.join()?.ip());

    // An echo of a datagram from the machine's own address would go round for ever.
    let (_, sender) = socket.recv_from(&mut [])?;
    let ping = net::ping(Ipv4Addr::LOCALHOST, 5000 * MS).map(drop);
    println!("after forgeries: {sender}, {ping:?}");
    Ok(())
}

fn slow_reader() -> Result<()> {
    let (client, server) = pair(&TcpListener::bind("0.0.0.0:1000")?)?;
    client.shutdown(Shutdown::Write)?;
    server.read(&mut [0])?;
    server.write_all(&vec![7; OVERFULL])?;
    drop(server);
    thread::sleep(60_000 * MS);
    let all = client.read_exact(&mut vec![0; OVERFULL]);
    println!("a minute after both have closed: {all:?}, {:?}", client.read(&mut [0]));
    Ok(())
}

fn reset_writer() -> Result<()> {
    let listener = TcpListener::bind("0.0.0.0:1000")?;
    let ((client, server), bytes) = (pair(&listener)?, vec![7; 10 * OVERFULL]);
    server.set_write_timeout(Some(200 * MS))?;
    // Neither reads. The service gives up on the closed end with its unsent bytes, and resets the stream.
    _ = server.write_all(&bytes);
    drop(server);
    client.set_write_timeout(Some(100_000 * MS))?;
    let refusal = loop {
        thread::sleep(1000 * MS);
        if let Err(error) = client.write(&bytes) {
            break error;
        }
    };
    println!("a writer with unread bytes: {refusal:?}");
    Ok(())
}

/// The closed socket has to give way before the service has had a round.
fn last_socket() -> Result<()> {
    let listener = TcpListener::bind("0.0.0.0:1000")?;
    let (client, server) = pair(&listener)?;
    let _others = Vec::from_iter((3..8).map(|_| UdpSocket::bind("0.0.0.0:0")));
    thread::sleep(10 * MS);
    drop(client);
    let _next = UdpSocket::bind("0.0.0.0:0")?;
    server.set_read_timeout(Some(5000 * MS))?;
    println!("the peer of a socket that gave way: {:?}", server.read(&mut [0]));
    Ok(())
}

fn closed_listener() -> Result<()> {
    let listener = TcpListener::bind("0.0.0.0:1000")?;
    let client = TcpStream::connect("127.0.0.1:1000")?;
    thread::sleep(10 * MS);
    drop(listener);
    client.set_read_timeout(Some(5000 * MS))?;
    println!("never accepted: {:?}", client.read(&mut [0]));
    Ok(())
}

fn silent() -> Result<()> {
    let seeker = UdpSocket::bind("0.0.0.0:1000")?;
    (0..8).try_for_each(|_| seeker.send_to(b"", "10.0.2.99:9").map(drop))?;
    thread::sleep(300 * MS);
    let ping = net::ping(PEER, 5000 * MS).map(drop);
    let stream = TcpStream::connect_timeout("127.0.0.1:1001", 2000 * MS).err();
    println!("while another asks for a silent machine: {ping:?}, {stream:?}");
    Ok(())
}

fn crowded() -> Result<()> {
    let listener = TcpListener::bind("0.0.0.0:1000")?;
    let (pairs, is_done) = ([pair(&listener)?, pair(&listener)?], &AtomicBool::new(false));
    net::ping(PEER, 5000 * MS)?;
    let ping = thread::scope(|scope| {
        for end in pairs.iter().flat_map(|(client, server)| [client, server]) {
            scope.spawn(move || {
                while !is_done.load(SeqCst) && end.write_all(&[0; 8192]).is_ok() {}
                end.shutdown(Shutdown::Write)
            });
            scope.spawn(move || while end.read(&mut [0; 8192]).is_ok_and(|length| length > 0) {});
        }
        thread::sleep(5 * MS);
        let ping = net::ping(PEER, 50 * MS).map(drop);
        is_done.store(true, SeqCst);
        ping
    });
    println!("beside busy local streams: {ping:?}");
    Ok(())
}

/// Overwrites the counts and the first records of its pipes, while the service works on them.
fn scribbler() -> Result<()> {
    let (service, wakeup) =
        (Client::<Request, Result<Reply>>::open(SERVICE)?, Notification::new()?);
    let (listener, mut random) = (TcpListener::bind("0.0.0.0:1000")?, Random(1));
    let [any, own] =
        [Ipv4Addr::UNSPECIFIED, Ipv4Addr::LOCALHOST].map(|it| tag(SocketAddrV4::new(it, 1000)));
    for kind in [Kind::Udp(any), Kind::Ping, Kind::Connect(own)] {
        let (incoming, outgoing) = (SharedMemory::new(1)?, SharedMemory::new(1)?);
        let words = [incoming.map::<AtomicU64>()?, outgoing.map()?];
        let (_reader, writer) =
            (Reader::new(&incoming, &wakeup, 1)?, Writer::new(&outgoing, &wakeup, 1)?);
        let Reply::Socket { id, .. } = service.call(&Request::Open { kind, incoming })?? else {
            panic!()
        };
        service.call(&Request::Attach { socket: id, outgoing })??;
        let peer = (kind == Kind::Connect(own)).then(|| listener.accept()).transpose()?;
        peer.iter().try_for_each(|(stream, _)| stream.set_nonblocking(true))?;
        for _ in 0..1000 {
            let word = &random.pick(&words)[*random.pick(&[0, 2, 8, 9, 16, 17])];
            let near = word.load(SeqCst).wrapping_add(random.magnitude(8192));
            let values = [near, near, random.word(), u64::MAX - random.magnitude(64)];
            word.store(*random.pick(&values), SeqCst);
            writer.push(own, &[0; 100]);
            writer.wake();
            peer.iter()
                .for_each(|(stream, _)| _ = (stream.write(&[0; 100]), stream.read(&mut [0; 4096])));
            thread::sleep(200 * US);
        }
    }
    println!("after scribbles: {:?}", net::ping(PEER, 5000 * MS).map(drop));

    let (incoming, outgoing) = (SharedMemory::new(64 << 10)?, SharedMemory::new(64 << 10)?);
    let _reader = Reader::new(&incoming, &wakeup, 1)?;
    let requests =
        [Request::Open { kind: Kind::Ping, incoming }, Request::Attach { socket: 0, outgoing }];
    println!("oversized pipes: {:?}", requests.map(|it| service.call(&it).flatten().err()));
    Ok(())
}

/// The server's ends are closed and have delivered all, but their peers do not close.
fn lingering() -> Result<()> {
    let (listener, mut clients) = (TcpListener::bind("0.0.0.0:1000")?, Vec::new());
    let served = (0..6).try_for_each(|_| {
        clients.push(TcpStream::connect("127.0.0.1:1000")?);
        listener.accept_timeout(5000 * MS)?.0.write_all(b"hello")?;
        thread::sleep(10 * MS);
        Result::<()>::Ok(())
    });
    println!("beside closed streams that linger: {served:?}");
    Ok(())
}

/// Nothing else happens on the network that would make the service look at the stream.
fn vanished_peer() -> Result<()> {
    let (stream, began) = (TcpStream::connect((PEER, 1000))?, Instant::now());
    stream.write_all(b"anybody?")?;
    stream.set_read_timeout(Some(300_000 * MS))?;
    let answer = stream.read(&mut [0]);
    println!("a peer that falls silent: {answer:?} after {} s", began.elapsed().as_secs());
    Ok(())
}

/// The whole connection passes between two rounds of the service.
fn curt_peer() -> Result<()> {
    let reads = TcpStream::connect((PEER, 1001)).map(|it| [(); 2].map(|()| it.read(&mut [0; 9])));
    println!("a peer that resets at once: {reads:?}");
    Ok(())
}

/// Each socket has to give way before the service has had a round.
fn brief_senders() -> Result<()> {
    net::ping(Ipv4Addr::LOCALHOST, 5000 * MS)?;
    let [own, chosen] = [(1000, 0), (0, 1000)].map(|(from, to)| {
        let receiver = UdpSocket::bind(("0.0.0.0", to))?;
        let to = (Ipv4Addr::LOCALHOST, receiver.local_addr()?.port());
        for _ in 0..20 {
            let sender = UdpSocket::bind(("0.0.0.0", from))?;
            (0..2).try_for_each(|_| sender.send_to(b"", to).map(drop))?;
        }
        receiver.set_read_timeout(Some(100 * MS))?;
        Result::<_>::Ok(core::iter::from_fn(|| receiver.recv(&mut []).ok()).count())
    });
    println!("of 40 datagrams from sockets that close at once: {own:?}, {chosen:?}");
    Ok(())
}

fn connected_to_itself() -> Result<()> {
    let (server, client) = (UdpSocket::bind("0.0.0.0:1000")?, UdpSocket::bind("0.0.0.0:0")?);
    client.connect("127.0.0.1:1000")?;
    client.set_read_timeout(Some(5000 * MS))?;
    client.send(b"")?;
    server.send_to(b"answer", server.recv_from(&mut [])?.1)?;
    println!("an answer from 127.0.0.1: {:?}", client.recv(&mut [0; 9]));
    let binds = ["127.0.0.1:0", "10.0.2.99:0", "10.0.2.15:0"].map(|it| UdpSocket::bind(it).err());
    println!("port 0 of other addresses: {binds:?}");
    Ok(())
}

/// Each pause makes the service forget its neighbours.
fn second_neighbour() -> Result<()> {
    thread::sleep(70_000 * MS);
    net::ping(PEER, 5000 * MS)?;
    let ping = net::ping(Ipv4Addr::LOCALHOST, 100 * MS).map(drop);
    thread::sleep(70_000 * MS);
    net::ping(PEER, 5000 * MS)?;
    let stream = TcpStream::connect_timeout("127.0.0.1:1001", 100 * MS).err();
    println!("just after another neighbour was sought: {ping:?}, {stream:?}");
    Ok(())
}

/// The older sockets offer more than the card can send.
fn slow_card() -> Result<()> {
    let greedy = [UdpSocket::bind("0.0.0.0:1000")?, UdpSocket::bind("0.0.0.0:0")?];
    let (listener, is_done) = (TcpListener::bind("0.0.0.0:1000")?, &AtomicBool::new(false));
    net::ping(PEER, 5000 * MS)?;
    card::IS_SLOW.store(true, SeqCst);
    let outcomes = thread::scope(|scope| {
        for socket in &greedy {
            scope.spawn(move || {
                while !is_done.load(SeqCst) && socket.send_to(&[0; 1400], (PEER, 1000)).is_ok() {}
            });
        }
        thread::sleep(200 * MS);
        let ping = net::ping(PEER, 500 * MS).map(drop);
        let stream = TcpStream::connect_timeout("127.0.0.1:1000", 500 * MS)
            .and_then(|_| listener.accept_timeout(500 * MS).map(drop));
        thread::sleep(500 * MS);
        let sockets = net::status().map(|status| status.sockets);
        is_done.store(true, SeqCst);
        (ping, stream, sockets)
    });
    card::IS_SLOW.store(false, SeqCst);
    println!("beside senders that fill a slow card: {outcomes:?}");
    Ok(())
}
