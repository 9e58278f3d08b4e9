//! The driver of a virtio network card on PCI. It moves frames between the card and two pipes, whose
//! other ends the `net` service has. "Virtio" is version 1.2 of that specification.
//!
//! The pipes are regions, so either process can restart without the other. A restart of the driver loses
//! only the frames that are in the card.

#![no_std]
#![no_main]

mod card;
mod hal;
mod transport;

use card::Card;
use pawl::device::Interrupt;
use pawl::ipc::Notification;
use pawl::memory::SharedMemory;
use pawl::services::net::{MAX_FRAME, RECEIVED, Reader, TO_SEND, Writer, card_note};
use pawl::services::pci::Device;
use pawl::time::{Duration, Instant};
use pawl::{Error, Result, log, process, thread};
use transport::Pci;

pawl::main!(main);

const INTERRUPT: u64 = 1;
const PIPES: u64 = 2;

fn main() -> Result<()> {
    let Some(device) = find_card()? else {
        log::warn!(
            "this machine has no virtio network card on PCI; with `cargo xtask run`, add `--network restricted`"
        );
        return Ok(());
    };
    let mut transport = Pci::reset(&device)?;
    let (interrupt, has_messages) = match device.message_interrupt(0) {
        Err(Error::NotFound) => (device.interrupt()?, false),
        message => (message?, true),
    };
    let wakeup = Notification::new()?;
    interrupt.bind(&wakeup, INTERRUPT)?;
    transport.has_messages = has_messages;
    let mut card = Card::new(transport, device.dma()?)?;

    let received = Writer::new(&SharedMemory::open(RECEIVED)?, &wakeup, PIPES)?;
    let to_send = Reader::new(&SharedMemory::open(TO_SEND)?, &wakeup, PIPES)?;
    received.set_note(card_note(card.address));
    log::info!(
        "{} is ready, with {}",
        device.function(),
        if has_messages { "MSI-X" } else { "its line" }
    );

    let mut pace = Pace::new(has_messages);
    loop {
        // While the pipe is full the frames stay in the card, which then raises no interrupts.
        let may_receive_more =
            card.receive(|| received.has_room_for(MAX_FRAME), |frame| _ = received.push(0, frame))?;
        received.wake();
        let may_send_more = card.send(
            || to_send.available() > 0,
            |buffer| to_send.pop(buffer).map(|(_, length)| length),
        )?;
        to_send.wake();
        if !may_receive_more && !may_send_more && wakeup.wait()? & INTERRUPT != 0 {
            pace.count();
            acknowledge(&mut card, &interrupt, has_messages)?;
        }
    }
}

fn find_card() -> Result<Option<Device>> {
    let mut attempts = ["card", "transitional-card"]
        .into_iter()
        .map(|name| process::quietly(|| Device::open(name)));
    attempts.find(|attempt| !matches!(attempt, Err(Error::NotFound))).transpose()
}

fn acknowledge(card: &mut Card, line: &Interrupt, has_messages: bool) -> Result<()> {
    if has_messages {
        return Ok(());
    }
    card.lower_line();
    line.acknowledge()
}

/// Keeps the rate of interrupts below the one at which the kernel masks a line for storming. Otherwise
/// a flood could take the machine off the network for good. The card raises no further interrupt while the
/// driver sleeps here.
struct Pace {
    least_per_batch: Duration,
    batch_began: Instant,
    counted: u32,
}

impl Pace {
    const BATCH: u32 = 32;

    fn new(has_messages: bool) -> Self {
        // The kernel allows one in 5 µs and in 50 µs. The messages of two queues can merge into one signal.
        let interval = Duration::from_micros(if has_messages { 11 } else { 55 });
        Self { least_per_batch: interval * Self::BATCH, batch_began: Instant::BOOT, counted: 0 }
    }

    fn count(&mut self) {
        self.counted += 1;
        if self.counted == Self::BATCH {
            thread::sleep_until(self.batch_began + self.least_per_batch);
            (self.batch_began, self.counted) = (Instant::now(), 0);
        }
    }
}
