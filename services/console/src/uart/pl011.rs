//! Arm's PL011.

use core::mem;

use pawl::Result;

use super::{Events, Mapped, Uart};

const DATA: usize = 0;
const FLAGS: usize = 0x18;
const INTERRUPT_MASK: usize = 0x38;
const MASKED_STATUS: usize = 0x40;

const DATA_OVERRUN: u32 = 1 << 11;
const FLAG_NOTHING_RECEIVED: u32 = 1 << 4;
const FLAG_TRANSMITTER_FULL: u32 = 1 << 5;
/// The FIFO has filled to its level, or has held less for a while.
const ON_RECEIVED: u32 = 1 << 4 | 1 << 6;
/// The FIFO has drained to its level. It is enabled only when the FIFO is full, so that is yet to come.
const ON_DRAINED: u32 = 1 << 5;

pub(super) struct Pl011 {
    registers: Mapped,
    has_overrun: bool,
}

impl Pl011 {
    pub fn new(registers: Mapped) -> Self {
        Self { registers, has_overrun: false }
    }

    fn has_room(&self) -> bool {
        self.registers.read(FLAGS) & FLAG_TRANSMITTER_FULL == 0
    }
}

impl Uart for Pl011 {
    fn enable(&mut self, Events { received, can_transmit }: Events) -> Result<()> {
        let mask =
            if received { ON_RECEIVED } else { 0 } | if can_transmit { ON_DRAINED } else { 0 };
        self.registers.write(INTERRUPT_MASK, mask);
        Ok(())
    }

    fn is_interrupting(&self) -> Result<bool> {
        Ok(self.registers.read(MASKED_STATUS) != 0)
    }

    fn receive(&mut self) -> Result<Option<u8>> {
        Ok((self.registers.read(FLAGS) & FLAG_NOTHING_RECEIVED == 0).then(|| {
            let data = self.registers.read(DATA);
            self.has_overrun |= data & DATA_OVERRUN != 0;
            data as u8
        }))
    }

    fn can_transmit(&mut self) -> Result<bool> {
        Ok(self.has_room())
    }

    fn transmit(&mut self, bytes: &[u8]) -> Result<usize> {
        Ok(self.registers.feed(bytes, || self.has_room()))
    }

    fn take_overrun(&mut self) -> bool {
        mem::take(&mut self.has_overrun)
    }
}
