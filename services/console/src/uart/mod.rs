//! The serial port, whatever its model.
//!
//! The speed and the FIFOs stay as the kernel has set them: a change would discard what has been typed
//! already.

mod ns16550;
mod pl011;
mod sifive;

use ns16550::{Bus, Ns16550};
use pawl::device::{self, DeviceMemory, Ports, Registers};
use pawl::prelude::*;
use pawl::sys::abi::board::{Device, Model};
use pawl::{Error, Result, process};

/// The conditions on which the port interrupts.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Events {
    pub received: bool,
    pub can_transmit: bool,
}

pub trait Uart: Send {
    /// Takes the port over from the kernel, with its interrupts off. Nothing touches it before.
    fn take_over(&mut self) -> Result<()> {
        self.enable(Events::default())
    }

    /// Whether input can wait in a FIFO.
    fn has_fifos(&self) -> bool {
        true
    }

    /// Lets these events interrupt, at once if they hold already, and no others.
    fn enable(&mut self, events: Events) -> Result<()>;

    /// Whether the port still asserts its line. No new edge comes until it has stopped.
    fn is_interrupting(&self) -> Result<bool>;

    fn receive(&mut self) -> Result<Option<u8>>;

    fn can_transmit(&mut self) -> Result<bool>;

    /// Sends as many of the bytes as the port takes at once, and returns their number.
    fn transmit(&mut self, bytes: &[u8]) -> Result<usize>;

    /// Whether the port has lost input for lack of room, since the last call.
    fn take_overrun(&mut self) -> bool {
        false
    }
}

/// Finds the console's port, or fails with `NotFound`.
pub fn find() -> Result<Box<dyn Uart>> {
    let name = Device::Console.name();
    let Ok(info) = device::describe(Device::Console) else {
        return Ok(Box::new(Ns16550::new(Bus::Ports(process::quietly(|| Ports::open(name))?))));
    };
    let mapped = Mapped { pages: DeviceMemory::open(name)?.map()?, offset: info.offset as usize };
    Ok(match Model::from_raw(info.model.into()) {
        Some(Model::Ns16550) => Box::new(Ns16550::new(Bus::Memory(mapped, info.register_shift))),
        Some(Model::Pl011) => Box::new(pl011::Pl011::new(mapped)),
        Some(Model::SifiveUart) => Box::new(sifive::Sifive(mapped)),
        _ => return Err(Error::NotFound),
    })
}

/// The registers of a port that is mapped as memory.
struct Mapped {
    pages: Registers,
    offset: usize,
}

impl Mapped {
    fn read(&self, register: usize) -> u32 {
        self.pages.read(self.offset + register)
    }

    fn write(&self, register: usize, value: u32) {
        self.pages.write(self.offset + register, value);
    }

    /// Writes up to a FIFO's worth of bytes to the data register, which is the first, while `has_room`.
    fn feed(&self, bytes: &[u8], has_room: impl Fn() -> bool) -> usize {
        const BURST: usize = 16;
        let taken = bytes.iter().take(BURST).take_while(|_| has_room());
        taken.map(|&byte| self.write(0, byte.into())).count()
    }
}
