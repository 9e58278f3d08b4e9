//! A driver for QEMU's `edu` PCI device, which computes factorials and raises a level-triggered
//! line when it is done. Run it with `-- -device edu`.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use pawl::device::{Interrupt, Registers};
use pawl::ipc::Notification;
use pawl::services::pci::Device;
use pawl::time::Duration;
use pawl::{Error, Result, log, println};

pawl::main!(main);

const IDENTITY: usize = 0x00;
const FACTORIAL: usize = 0x08;
const STATUS: usize = 0x20;
const INTERRUPT_STATUS: usize = 0x24;
const INTERRUPT_CLEAR: usize = 0x64;

const STATUS_INTERRUPT_WHEN_DONE: u32 = 0x80;
const INTERRUPT_DONE: u32 = 1;

struct Edu {
    registers: Registers,
    line: Interrupt,
    wakeup: Notification,
}

impl Edu {
    fn new(device: &Device) -> Result<Self> {
        let registers = device.memory(0)?.map()?;
        // An earlier run may have left the line raised.
        registers.write(INTERRUPT_CLEAR, u32::MAX);
        registers.write(STATUS, STATUS_INTERRUPT_WHEN_DONE);
        let (line, wakeup) = (device.interrupt()?, Notification::new()?);
        line.bind(&wakeup, 1)?;
        Ok(Self { registers, line, wakeup })
    }

    fn factorial(&self, number: u32) -> Result<u32> {
        self.registers.write(FACTORIAL, number);
        loop {
            self.wakeup.wait_timeout(Duration::from_secs(10))?;
            // Quieten the device first: the kernel keeps the line masked until the acknowledgement.
            let causes: u32 = self.registers.read(INTERRUPT_STATUS);
            self.registers.write(INTERRUPT_CLEAR, causes);
            self.line.acknowledge()?;
            // The line may be shared, so the interrupt may have been another device's.
            if causes & INTERRUPT_DONE != 0 {
                return Ok(self.registers.read(FACTORIAL));
            }
        }
    }
}

fn main() -> Result<()> {
    let device = match Device::open("edu") {
        Err(Error::NotFound) => {
            log::warn!("this machine has no edu device; add `-- -device edu`");
            return Ok(());
        }
        device => device?,
    };
    let edu = Edu::new(&device)?;
    let identity: u32 = edu.registers.read(IDENTITY);
    println!("edu: found {}, identity {identity:#010x}", device.function());
    for number in [5, 10, 12] {
        println!("edu: {number}! = {}", edu.factorial(number)?);
    }
    // Keep the line, so that the shell's `irq` shows it.
    loop {
        edu.wakeup.wait()?;
        edu.line.acknowledge()?;
    }
}
