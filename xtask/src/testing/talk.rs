//! The steps of a fixture that talk to the guest over its network.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};

use super::fixture::Step;
use crate::qemu::peer::{self, Connection, Datagrams};
use crate::qemu::{Guest, Protocol, Transcript};

/// The conversations of one test, by the guest's port.
pub struct Talks {
    capture: PathBuf,
    streams: BTreeMap<u16, Stream>,
    datagrams: BTreeMap<u16, Datagrams>,
}

struct Stream {
    connection: Connection,
    sent: Vec<u8>,
    /// How many of the received bytes are known to equal the sent ones.
    compared: usize,
    /// The received bytes, as text to search.
    text: Transcript,
    /// How many of them that has.
    transcribed: usize,
    /// The end of the previous match in the text.
    matched: usize,
}

impl Talks {
    pub fn new(capture: PathBuf) -> Self {
        Self { capture, streams: BTreeMap::new(), datagrams: BTreeMap::new() }
    }

    /// Begins the step: opens its conversation if need be, and sends what it has to send.
    pub fn begin(
        &mut self,
        step: &Step,
        (protocol, port): (Protocol, u16),
        guest: &mut Guest,
    ) -> Result<()> {
        if protocol == Protocol::Udp {
            let datagrams = match self.datagrams.entry(port) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => entry.insert(Datagrams::open(
                    guest.forwarded(protocol, port)?,
                    port,
                    &self.capture,
                )?),
            };
            for round in 0..step.send.as_ref().map_or(0, |_| step.repeat) {
                datagrams.send(step.send.as_deref().unwrap_or_default().as_bytes())?;
                // The guest may be printing meanwhile, and its time may run out.
                if round % 256 == 255 {
                    guest.step()?;
                    ensure!(
                        guest.ending().is_none(),
                        "the machine has ended after {round} datagrams"
                    );
                }
            }
            return Ok(());
        }
        let stream = match self.streams.entry(port) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let connection = Connection::open(guest.forwarded(protocol, port)?)?;
                let (sent, text, compared, transcribed, matched) = Default::default();
                entry.insert(Stream { connection, sent, compared, text, transcribed, matched })
            }
        };
        let mut bytes = step.send.as_deref().unwrap_or_default().repeat(step.repeat).into_bytes();
        let position = stream.sent.len() + bytes.len();
        bytes.extend(peer::noise(position..position + step.noise));
        stream.sent.extend(&bytes);
        stream.connection.send(bytes);
        Ok(())
    }

    /// Whether all that the step waits for has come.
    pub fn is_done(&mut self, step: &Step, (protocol, port): (Protocol, u16)) -> Result<bool> {
        if let (Protocol::Udp, Some(datagrams)) = (protocol, self.datagrams.get_mut(&port)) {
            let Some(pattern) = &step.expect else { return Ok(true) };
            while let Some(datagram) = datagrams.receive()? {
                if pattern.is_in(&String::from_utf8_lossy(&datagram)) {
                    return Ok(true);
                }
            }
            return Ok(false);
        }
        let is_done =
            self.streams.get_mut(&port).map_or(Ok(true), |stream| stream.is_done(step))?;
        if is_done && step.close {
            self.streams.remove(&port);
        }
        Ok(is_done)
    }
}

impl Stream {
    fn is_done(&mut self, step: &Step) -> Result<bool> {
        let received = self.connection.received();
        let (bytes, wanted) = (&received.bytes, step.echoed.unwrap_or(0));
        ensure!(
            wanted <= self.sent.len(),
            "`echoed` exceeds the {} bytes that have been sent",
            self.sent.len()
        );
        if step.echoed.is_some() {
            if let Some(at) =
                (self.compared..bytes.len()).find(|&at| self.sent.get(at) != Some(&bytes[at]))
            {
                bail!("byte {at} of the answer is not the one that was sent");
            }
            self.compared = bytes.len();
        }
        let mut is_done = bytes.len() >= wanted;
        if let Some(pattern) = step.expect.as_ref().filter(|_| is_done) {
            self.text.push(&bytes[self.transcribed..]);
            self.transcribed = bytes.len();
            if received.is_closed {
                self.text.close();
            }
            let found = self.text.find(pattern, self.matched);
            (is_done, self.matched) =
                (found.is_some(), found.map_or(self.matched, |found| found.end));
        }
        if !is_done && received.is_closed {
            let last = String::from_utf8_lossy(&bytes[bytes.len().saturating_sub(200)..]);
            bail!("the connection has closed after {} bytes, which end in {last:?}", bytes.len());
        }
        Ok(is_done)
    }
}
