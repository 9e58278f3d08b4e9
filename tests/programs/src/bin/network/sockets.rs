//! The rules of sockets, tried on the machine's own address.

use pawl::net::{self, Ipv4Addr, MAX_DATAGRAM, Shutdown, TcpListener, TcpStream, UdpSocket};
use pawl::prelude::*;
use pawl::services::supervisor::Supervisor;
use pawl::time::Instant;
use pawl::{Error, Result, thread};
use pawl_test_programs::*;

pub fn run() -> Result<()> {
    wait_until(|| net::status().is_ok_and(|status| status.address.is_some()));
    println!("ping: {:?}", net::ping(Ipv4Addr::LOCALHOST, 5000 * MS).map(drop));
    grants()?;
    datagrams()?;
    streams()?;
    neighbours()?;
    driverless()?;
    restart()?;
    idleness();
    Ok(())
}

pub fn sockets_come_to(count: u32) {
    wait_until(|| net::status().is_ok_and(|status| status.sockets == count));
}

pub fn pair(listener: &TcpListener) -> Result<(TcpStream, TcpStream)> {
    let client = TcpStream::connect("127.0.0.1:1000")?;
    let (server, peer) = listener.accept()?;
    assert_eq!((peer, server.local_addr()?.port()), (client.local_addr()?, 1000));
    Ok((client, server))
}

fn grants() -> Result<()> {
    let chosen = UdpSocket::bind("0.0.0.0:0")?;
    let denied = [
        TcpListener::bind("0.0.0.0:2000").err(),
        UdpSocket::bind("0.0.0.0:2000").err(),
        TcpStream::connect("127.0.0.1:2000").err(),
        chosen.send_to(b"", "127.0.0.1:2000").err(),
    ];
    println!("another's port: {denied:?}");
    let first = TcpListener::bind("0.0.0.0:1000")?;
    let twice = TcpListener::bind("0.0.0.0:1000").err();
    drop(first);
    println!("twice: {twice:?}, after a drop: {:?}", TcpListener::bind("0.0.0.0:1000").err());
    let attempts =
        ["127.0.0.1:1001", "192.0.2.1:1001"].map(|address| TcpStream::connect(address).err());
    println!(
        "nobody, no way: {attempts:?}, silence: {:?}",
        TcpStream::connect_timeout("10.0.2.99:1001", 20 * MS).err()
    );
    Ok(())
}

fn datagrams() -> Result<()> {
    let (server, client) = (UdpSocket::bind("0.0.0.0:1000")?, UdpSocket::bind("0.0.0.0:0")?);
    client.connect("10.0.2.15:1000")?;
    let (large, mut buffer) = ([7; MAX_DATAGRAM + 1], [0; MAX_DATAGRAM]);
    let mut lengths = Vec::new();
    for (sent, room) in [(0, 9), (MAX_DATAGRAM, MAX_DATAGRAM), (100, 9)] {
        client.send(&large[..sent])?;
        let (length, sender) = server.recv_from(&mut buffer[..room])?;
        server.send_to(&buffer[..length], sender)?;
        lengths.push(client.recv(&mut buffer)?);
    }
    println!("datagrams of {lengths:?} bytes, one more: {:?}", client.send(&large));
    server.set_read_timeout(Some(5 * MS))?;
    let began = Instant::now();
    let timed = server.recv(&mut buffer);
    server.set_nonblocking(true)?;
    println!(
        "nothing: {timed:?}, not early: {}, {:?}",
        began.elapsed() >= 5 * MS,
        server.recv(&mut buffer)
    );
    server.set_nonblocking(false)?;
    server.set_read_timeout(None)?;
    // A receiver that answers no ARP request must not block the socket for good.
    server.send_to(b"lost", "10.0.2.99:9")?;
    server.send_to(b"next", client.local_addr()?)?;
    let length = client.recv(&mut buffer)?;
    println!("after a silent receiver: {}", buffer[..length].escape_ascii());
    Ok(())
}

fn streams() -> Result<()> {
    let listener = TcpListener::bind("0.0.0.0:1000")?;
    println!("no peer: {:?}", listener.accept_timeout(MS).err());
    let (client, server) = pair(&listener)?;
    let sent = Vec::from_iter((0..300_000u32).map(|position| (position % 251) as u8));
    let mut received = vec![0; sent.len()];
    thread::scope(|scope| {
        scope.spawn(|| client.write_all(&sent).and_then(|()| client.shutdown(Shutdown::Write)));
        server.read_exact(&mut received)
    })?;
    println!(
        "intact: {}, then {:?}, and {:?}",
        received == sent,
        server.read(&mut [0]),
        client.write(b"late")
    );

    // The other direction is still open. It fills, since nobody reads.
    server.set_write_timeout(Some(200 * MS))?;
    let mut written = 0;
    let refusal = core::iter::repeat_with(|| server.write(&sent).map(|length| written += length))
        .find_map(Result::err);
    drop(server);
    while let length @ 1.. = client.read(&mut received)? {
        written -= length;
    }
    println!("full: {refusal:?}, and after the drop {written} bytes are missing");

    let (client, _server) = pair(&listener)?;
    let reader = client.try_clone()?;
    let reader = start_blocked(at(50), move || reader.read(&mut [0]));
    client.shutdown(Shutdown::Read)?;
    println!("a reader that is shut down: {:?}", reader.join());
    Ok(())
}

/// Takes all that it can get, fills it, and ends without closing anything.
pub fn glutton() -> Result<()> {
    let (target, mut sockets) = (UdpSocket::bind("0.0.0.0:2000")?, Vec::new());
    let refusal =
        core::iter::repeat_with(|| UdpSocket::bind("0.0.0.0:0").map(|it| sockets.push(it)))
            .find_map(Result::err);
    (0..200).try_for_each(|_| target.send_to(&[0; 1000], "127.0.0.1:2000").map(drop))?;
    println!("glutton: {} sockets, then {refusal:?}", sockets.len() + 1);
    loop {
        thread::sleep(1000 * MS);
    }
}

fn neighbours() -> Result<()> {
    sockets_come_to(0);
    let supervisor = Supervisor::open()?;
    supervisor.start("glutton")?;
    wait_until(|| net::status().is_ok_and(|status| status.sockets == 5 && status.dropped > 100));
    let listener = TcpListener::bind("0.0.0.0:1000")?;
    // More than its own limit, so each closed socket must give its place back.
    for _ in 0..40 {
        let ((client, server), mut word) = (pair(&listener)?, [0; 4]);
        client.write_all(b"mine")?;
        server.read_exact(&mut word)?;
    }
    supervisor.stop("glutton")?;
    sockets_come_to(1);
    wait_until(|| find_process("glutton").1.memory_used == 0);
    println!("beside it 40 connections, and after its end it holds nothing");
    Ok(())
}

/// Sends more than the pipe to the card holds.
fn driverless() -> Result<()> {
    let (supervisor, socket) = (Supervisor::open()?, UdpSocket::bind("0.0.0.0:1000")?);
    supervisor.stop("virtio-net")?;
    socket.set_write_timeout(Some(100 * MS))?;
    _ = (0..200).try_for_each(|_| socket.send_to(&[0; 1400], "10.0.2.255:9").map(drop));
    println!("without the driver: {:?}", net::ping(Ipv4Addr::LOCALHOST, 5000 * MS).map(drop));
    supervisor.start("virtio-net")
}

fn restart() -> Result<()> {
    let (listener, socket) = (TcpListener::bind("0.0.0.0:1000")?, UdpSocket::bind("0.0.0.0:1000")?);
    let (client, server) = pair(&listener)?;
    let reader = start_blocked(at(50), move || server.read(&mut [0]).err());
    Supervisor::open()?.restart("net")?;
    let writes = core::iter::repeat_with(|| client.write(b"x")).take(2).find_map(Result::err);
    let errors = [reader.join(), writes, listener.accept().err(), socket.recv(&mut []).err()];
    let (client, server) = pair(&TcpListener::bind("0.0.0.0:1000")?)?;
    client.write_all(b"x")?;
    println!(
        "after a restart: {:?}, then {:?}",
        errors.map(|it| it == Some(Error::ConnectionReset)),
        server.read(&mut [0])
    );
    Ok(())
}

fn idleness() {
    let used = || {
        let indexes = ["net", "virtio-net"].map(|name| Some(find_process(name).0));
        let threads = pawl::system::threads().expect("inspect is granted").into_iter();
        threads
            .filter(|it| indexes.contains(&it.process.map(|id| id.index())))
            .map(|it| it.cpu_time.as_nanos())
            .sum::<u128>()
    };
    sockets_come_to(0);
    let _open = (TcpListener::bind("0.0.0.0:1000"), UdpSocket::bind("0.0.0.0:1000"));
    thread::sleep(100 * MS);
    let before = used();
    thread::sleep(60_000 * MS);
    println!("in an idle minute the two take {} ns", used() - before);
}
