//! The 16550, which a PC has at I/O ports.

use core::mem;

use pawl::Result;
use pawl::device::Ports;

use super::{Events, Mapped, Uart};

const DATA: u16 = 0;
const INTERRUPT_ENABLE: u16 = 1;
const INTERRUPT_ID: u16 = 2;
const MODEM_CONTROL: u16 = 4;
const LINE_STATUS: u16 = 5;

const ID_NONE_PENDING: u8 = 1;
const ID_FIFOS_ON: u8 = 0xc0;
/// DTR and RTS, and OUT2, which on a PC connects the interrupt line.
const MODEM_READY: u8 = 0x0b;
const STATUS_RECEIVED: u8 = 1;
const STATUS_OVERRUN: u8 = 1 << 1;
const STATUS_TRANSMITTER_EMPTY: u8 = 1 << 5;
const FIFO_SIZE: usize = 16;

pub(super) enum Bus {
    Ports(Ports),
    /// With the shift of a register's number. Those that lie a word apart take whole words.
    Memory(Mapped, u8),
}

impl Bus {
    fn read(&self, register: u16) -> Result<u8> {
        match self {
            Self::Ports(ports) => ports.read(register),
            Self::Memory(mapped, shift @ 2..) => {
                Ok(mapped.read(usize::from(register) << shift) as u8)
            }
            Self::Memory(Mapped { pages, offset }, shift) => {
                Ok(pages.read(offset + (usize::from(register) << shift)))
            }
        }
    }

    fn write(&self, register: u16, value: u8) -> Result<()> {
        match self {
            Self::Ports(ports) => return ports.write(register, value),
            Self::Memory(mapped, shift @ 2..) => {
                mapped.write(usize::from(register) << shift, value.into())
            }
            Self::Memory(Mapped { pages, offset }, shift) => {
                pages.write(offset + (usize::from(register) << shift), value)
            }
        }
        Ok(())
    }
}

pub(super) struct Ns16550 {
    bus: Bus,
    has_fifos: bool,
    has_overrun: bool,
}

impl Ns16550 {
    pub fn new(bus: Bus) -> Self {
        Self { bus, has_fifos: false, has_overrun: false }
    }

    fn status(&mut self, bit: u8) -> Result<bool> {
        let status = self.bus.read(LINE_STATUS)?;
        // Any read clears this bit.
        self.has_overrun |= status & STATUS_OVERRUN != 0;
        Ok(status & bit != 0)
    }
}

impl Uart for Ns16550 {
    fn take_over(&mut self) -> Result<()> {
        self.enable(Events::default())?;
        self.bus.write(MODEM_CONTROL, MODEM_READY)?;
        self.has_fifos = self.bus.read(INTERRUPT_ID)? & ID_FIFOS_ON == ID_FIFOS_ON;
        Ok(())
    }

    fn has_fifos(&self) -> bool {
        self.has_fifos
    }

    fn enable(&mut self, Events { received, can_transmit }: Events) -> Result<()> {
        self.bus.write(INTERRUPT_ENABLE, u8::from(received) | u8::from(can_transmit) << 1)
    }

    fn is_interrupting(&self) -> Result<bool> {
        Ok(self.bus.read(INTERRUPT_ID)? & ID_NONE_PENDING == 0)
    }

    fn receive(&mut self) -> Result<Option<u8>> {
        self.status(STATUS_RECEIVED)?.then(|| self.bus.read(DATA)).transpose()
    }

    fn can_transmit(&mut self) -> Result<bool> {
        self.status(STATUS_TRANSMITTER_EMPTY)
    }

    fn transmit(&mut self, bytes: &[u8]) -> Result<usize> {
        let burst = if self.has_fifos { FIFO_SIZE } else { 1 };
        let count = if self.can_transmit()? { bytes.len().min(burst) } else { 0 };
        bytes[..count].iter().try_for_each(|&byte| self.bus.write(DATA, byte))?;
        Ok(count)
    }

    fn take_overrun(&mut self) -> bool {
        mem::take(&mut self.has_overrun)
    }
}
