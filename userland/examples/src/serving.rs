//! What the examples that serve the network share.

use core::convert::Infallible;

use pawl::net::{Ipv4Addr, TcpListener, TcpStream};
use pawl::time::Duration;
use pawl::{Error, Result, log, thread};

/// Runs `serve` again whenever it fails because the `net` service has ended, which ends all sockets.
pub fn across_restarts(mut serve: impl FnMut() -> Result<Infallible>) -> Result<Infallible> {
    loop {
        match serve() {
            // The next call waits for the service's next run.
            Err(Error::ConnectionReset | Error::Unanswered) => {}
            Err(Error::ServiceStopped) => thread::sleep(Duration::from_millis(100)),
            Err(error) => return Err(error),
        }
    }
}

/// Gives each connection to a TCP port a thread of its own, so that a slow peer holds up no other.
pub fn connections(port: u16, talk: fn(&TcpStream) -> Result<()>) -> Result<Infallible> {
    across_restarts(|| {
        let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, port))?;
        log::info!("listening on TCP port {port}");
        loop {
            let (stream, peer) = listener.accept()?;
            let builder = thread::Builder::new().name("connection").stack_size(32 << 10);
            if let Err(error) = builder.spawn(move || talk(&stream)) {
                log::warn!("cannot serve {peer}: {error}");
            }
        }
    })
}
