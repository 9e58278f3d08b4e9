//! Sends back whatever comes to TCP or UDP port 7.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use core::convert::Infallible;

use pawl::net::{MAX_DATAGRAM, TcpStream, UdpSocket};
use pawl::process::{self, Termination};
use pawl::{Error, Result, log, thread};
use pawl_examples::serving;

pawl::main!(main);

fn main() -> Result<Infallible> {
    let udp = thread::Builder::new().name("udp");
    udp.spawn(|| process::exit(serving::across_restarts(echo_datagrams).report()))?;
    serving::connections(7, echo_stream)
}

fn echo_datagrams() -> Result<Infallible> {
    let (socket, mut buffer) = (UdpSocket::bind("0.0.0.0:7")?, [0; MAX_DATAGRAM]);
    log::info!("listening on UDP port 7");
    loop {
        let (length, sender) = socket.recv_from(&mut buffer)?;
        match socket.send_to(&buffer[..length], sender) {
            // The sender has given no address to answer to.
            Ok(_) | Err(Error::InvalidArgument) => {}
            Err(error) => return Err(error),
        }
    }
}

fn echo_stream(stream: &TcpStream) -> Result<()> {
    let mut buffer = [0; 16 << 10];
    while let length @ 1.. = stream.read(&mut buffer)? {
        stream.write_all(&buffer[..length])?;
    }
    Ok(())
}
