//! The benchmarks of the network. The host is the peer, so no two runs are quite alike.

use std::time::Instant;

use anyhow::{Result, ensure};

use super::results::{Results, Row};
use super::runs::{Session, start};
use crate::host;
use crate::qemu::peer::{self, Connection, Datagrams};
use crate::qemu::{Guest, Machine, Network, Protocol};
use crate::system::System;

/// The row that has a target, in instructions.
pub const UDP_TARGET: (&str, u64) = ("net.udp_echo.64_bytes", 8000);
const UDP_ROWS: [(&str, usize); 3] =
    [("net.udp_echo.64_bytes.lower", 64), (UDP_TARGET.0, 64), ("net.udp_echo.1472_bytes", 1472)];
const TCP_ROW: &str = "net.tcp_echo";
const ECHO_PORT: u16 = 7;
const DATAGRAMS: usize = 300;
const TRANSFERS: usize = 5;
const TRANSFER_SIZE: usize = 8 << 20;

impl Session<'_> {
    /// Adds the instructions for each echoed datagram, and the rate at which a stream is echoed.
    pub fn measure_network(&mut self, results: &mut Results) -> Result<()> {
        if !self.wall && self.wants(&UDP_ROWS.map(|(name, _)| name)) {
            results.read(&self.echo_datagrams()?)?;
        }
        if self.wants(&[TCP_ROW]) {
            results.rows.insert(TCP_ROW.into(), Row::of(self.echo_stream()?, "KiB/s"));
        }
        results.retain(self.filter);
        Ok(())
    }

    /// Sends one datagram at a time, and returns the guest's output.
    fn echo_datagrams(&mut self) -> Result<String> {
        let capture = self.builder.temporary("frames.pcap");
        let network =
            Network { capture: Some(capture.clone()), ..Network::to([(Protocol::Udp, ECHO_PORT)]) };
        let machine = Machine { smp: "1".into(), icount: true, network, ..Machine::default() };
        let system = System::of_tests(self.workspace, "bench-udp", self.kernel.arch)?;
        let media = self.builder.media(self.kernel, Some(&system), &machine)?;
        host::progress("Measuring", "UDP echoes");
        let mut guest = start(&machine, &media)?;
        wait_for_text(&mut guest, "meter: ready")?;
        let mut datagrams =
            Datagrams::open(guest.forwarded(Protocol::Udp, ECHO_PORT)?, ECHO_PORT, &capture)?;
        for (name, size) in UDP_ROWS {
            for sent in std::iter::repeat_n(peer::noise(0..size), DATAGRAMS).chain([b".".into()]) {
                datagrams.send(&sent)?;
                let echo = wait_for(&mut guest, || datagrams.receive())?;
                ensure!(echo == sent, "a datagram has come back changed");
            }
            wait_for_text(&mut guest, &format!("{name} done"))?;
        }
        Ok(guest.transcript.text().into_owned())
    }

    fn echo_stream(&mut self) -> Result<Vec<u64>> {
        let smp = if self.kernel.uniprocessor { "1" } else { "2" }.into();
        let machine = Machine {
            smp,
            network: Network::to([(Protocol::Tcp, ECHO_PORT)]),
            ..Machine::default()
        };
        let example = self.workspace.pawl.join("userland/examples/network.toml");
        let system = System::load(&example, &self.workspace.stock_system())?;
        let media = self.builder.media(self.kernel, Some(&system), &machine)?;
        host::progress("Measuring", "a TCP echo");
        let mut guest = start(&machine, &media)?;
        ["net: address", "listening on TCP port 7"]
            .iter()
            .try_for_each(|text| wait_for_text(&mut guest, text))?;
        let (address, sent) =
            (guest.forwarded(Protocol::Tcp, ECHO_PORT)?, peer::noise(0..TRANSFER_SIZE));
        let transfer = |_| {
            let (connection, began) = (Connection::open(address)?, Instant::now());
            connection.send(sent.clone());
            let is_over = |received: &peer::Received| {
                received.is_closed || received.bytes.len() >= sent.len()
            };
            wait_for(&mut guest, || Ok(is_over(&connection.received()).then_some(())))?;
            let rate = TRANSFER_SIZE as f64 / 1024.0 / began.elapsed().as_secs_f64();
            ensure!(connection.received().bytes == sent, "the stream has come back changed");
            Ok(rate as u64)
        };
        (0..TRANSFERS).map(transfer).collect()
    }
}

fn wait_for<T>(guest: &mut Guest, mut find: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    loop {
        match (find()?, guest.ending()) {
            (Some(found), _) => return Ok(found),
            (None, Some(ending)) => return Err(guest.failure(ending)),
            (None, None) => guest.step()?,
        }
    }
}

fn wait_for_text(guest: &mut Guest, text: &str) -> Result<()> {
    match guest.wait_until(|output| output.text().contains(text))? {
        None => Ok(()),
        Some(ending) => Err(guest.failure(ending)),
    }
}
