//! Has QEMU's `edu` device copy text from one DMA buffer to another. Behind an IOMMU it then aims the
//! device at other memory, to show that the access is blocked.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use pawl::device::{Interrupt, Registers};
use pawl::ipc::Notification;
use pawl::prelude::*;
use pawl::services::pci::Device;
use pawl::time::Duration;
use pawl::{Error, Result};

pawl::main!(main);

const INTERRUPT_STATUS: usize = 0x24;
const INTERRUPT_CLEAR: usize = 0x64;
const SOURCE: usize = 0x80;
const DESTINATION: usize = 0x88;
const COUNT: usize = 0x90;
const COMMAND: usize = 0x98;

const RUN: u64 = 1;
const TO_MEMORY: u64 = 2;
const INTERRUPT_WHEN_DONE: u64 = 4;
/// The address that stands for the device's own 4 KiB.
const OWN_MEMORY: u64 = 0x4_0000;

struct Edu {
    registers: Registers,
    interrupt: Interrupt,
    wakeup: Notification,
}

impl Edu {
    fn copy(&self, from: u64, to: u64, count: usize) -> Result<()> {
        self.registers.write(SOURCE, from);
        self.registers.write(DESTINATION, to);
        self.registers.write(COUNT, count as u64);
        let direction = if from == OWN_MEMORY { TO_MEMORY } else { 0 };
        self.registers.write(COMMAND, RUN | direction | INTERRUPT_WHEN_DONE);
        loop {
            self.wakeup.wait_timeout(Duration::from_secs(10))?;
            self.registers.write(INTERRUPT_CLEAR, self.registers.read::<u32>(INTERRUPT_STATUS));
            self.interrupt.acknowledge()?;
            if self.registers.read::<u64>(COMMAND) & RUN == 0 {
                return Ok(());
            }
        }
    }
}

fn main() -> Result<()> {
    let device = Device::open("edu")?;
    let registers = device.memory(0)?.map()?;
    // The device has no reset. An earlier run's transfer must end before it may reach memory again.
    while registers.read::<u64>(COMMAND) & RUN != 0 {
        pawl::thread::sleep(Duration::from_millis(10));
    }
    let interrupt = match device.message_interrupt(0) {
        Err(Error::NotFound) => device.interrupt()?,
        message => message?,
    };
    let edu = Edu { registers, interrupt, wakeup: Notification::new()? };
    edu.interrupt.bind(&edu.wakeup, 1)?;

    const TEXT: &[u8] = b"there and back again";
    let dma = device.dma()?;
    let (source, target) = (dma.allocate(TEXT.len())?, dma.allocate(TEXT.len())?);
    source.write(0, TEXT);
    edu.copy(source.bus_address().get(), OWN_MEMORY, TEXT.len())?;
    edu.copy(OWN_MEMORY, target.bus_address().get(), TEXT.len())?;
    let mut copy = [0; TEXT.len()];
    target.read(0, &mut copy);
    println!("dma: \"{}\" has arrived at {}", copy.escape_ascii(), target.bus_address());

    if dma.is_confined() {
        const KERNEL: u64 = 0x20_0000;
        edu.copy(OWN_MEMORY, KERNEL, TEXT.len())?;
        println!("dma: the device has tried to write to {KERNEL:#x}");
    }
    // Keep the interrupt, so that the shell's `irq` shows it.
    loop {
        edu.wakeup.wait()?;
        edu.interrupt.acknowledge()?;
    }
}
