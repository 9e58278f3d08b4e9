//! Configuration space.

use bit_field::BitField;
use pawl::Result;
use pawl::device::{Ports, Register, Registers};
use pawl::services::pci::Function;

const ADDRESS_PORT: u16 = 0;
const DATA_PORT: u16 = 4;

pub const ID: u8 = 0x00;
/// The command register, below the status register, whose bits are cleared by writing ones.
pub const COMMAND: u8 = 0x04;
pub const CLASS: u8 = 0x08;
pub const HEADER: u8 = 0x0c;
pub const FIRST_BAR: u8 = 0x10;
pub const BRIDGE_BUSES: u8 = 0x18;
pub const INTERRUPT: u8 = 0x3c;

pub const COMMAND_PORTS: u16 = 1;
pub const COMMAND_MEMORY: u16 = 1 << 1;
pub const COMMAND_MASTER: u16 = 1 << 2;
pub const COMMAND_NO_INTERRUPT: u16 = 1 << 10;

/// The words of every function's configuration space.
pub trait Space {
    fn read(&self, function: &Function, offset: u8) -> Result<u32>;
    fn write(&self, function: &Function, offset: u8, value: u32) -> Result<()>;

    /// Changes the command register, and returns what it held.
    fn command(&self, function: &Function, change: impl FnOnce(u16) -> u16) -> Result<u16> {
        let old = self.read(function, COMMAND)? as u16;
        let new = change(old);
        if new != old {
            self.write(function, COMMAND, new.into())?;
        }
        Ok(old)
    }
}

/// How a board reaches configuration space.
pub enum Access {
    /// Mechanism 1 of the PCI Local Bus Specification 3.0, section 3.2.2.3.2.
    Ports(Ports),
    /// The enhanced mechanism of the PCI Express Base Specification, section 7.2.2.
    Memory(Registers),
}

impl Access {
    /// Writes a register that is narrower than a word, or a word. `offset` is a multiple of its size.
    pub fn write_part<T: Register>(&self, function: &Function, offset: u8, value: T) -> Result<()> {
        match self {
            Self::Ports(ports) => {
                select(ports, function, offset & !3)?;
                ports.write(DATA_PORT + u16::from(offset & 3), value)
            }
            Self::Memory(memory) => {
                locate(memory, function, offset).into_iter().for_each(|at| memory.write(at, value));
                Ok(())
            }
        }
    }
}

impl Space for Access {
    fn read(&self, function: &Function, offset: u8) -> Result<u32> {
        match self {
            Self::Ports(ports) => {
                select(ports, function, offset).and_then(|()| ports.read(DATA_PORT))
            }
            // A bus beyond the memory reads as an empty one.
            Self::Memory(memory) => {
                Ok(locate(memory, function, offset).map_or(!0, |at| memory.read(at)))
            }
        }
    }

    fn write(&self, function: &Function, offset: u8, value: u32) -> Result<()> {
        self.write_part(function, offset, value)
    }
}

/// The memory that each bus has.
pub const BUS_SIZE: usize = 1 << 20;

fn locate(memory: &Registers, function: &Function, offset: u8) -> Option<usize> {
    let [bus, slot, number] = [function.bus, function.slot, function.function].map(usize::from);
    Some(bus * BUS_SIZE + (slot << 15 | number << 12 | usize::from(offset)))
        .filter(|&at| at < memory.size())
}

fn select(ports: &Ports, function: &Function, offset: u8) -> Result<()> {
    let mut address = u32::from(offset);
    address
        .set_bits(8..11, function.function.into())
        .set_bits(11..16, function.slot.into())
        .set_bits(16..24, function.bus.into())
        .set_bit(31, true);
    ports.write(ADDRESS_PORT, address)
}
