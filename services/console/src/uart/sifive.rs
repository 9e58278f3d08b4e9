//! SiFive's serial port. It cannot tell whether it has lost input.

use pawl::Result;

use super::{Events, Mapped, Uart};

const TRANSMIT: usize = 0;
const RECEIVE: usize = 4;
const TRANSMIT_CONTROL: usize = 8;
const RECEIVE_CONTROL: usize = 0xc;
const INTERRUPT_ENABLE: usize = 0x10;
const INTERRUPT_PENDING: usize = 0x14;

/// In the two data registers.
const FULL_OR_EMPTY: u32 = 1 << 31;
const ENABLED: u32 = 1;
/// The transmitter interrupts while it holds fewer bytes than this, and the receiver while it holds more.
const WATERMARK_OF_ONE: u32 = 1 << 16;

pub(super) struct Sifive(pub Mapped);

impl Sifive {
    fn has_room(&self) -> bool {
        self.0.read(TRANSMIT) & FULL_OR_EMPTY == 0
    }
}

impl Uart for Sifive {
    fn take_over(&mut self) -> Result<()> {
        self.0.write(TRANSMIT_CONTROL, ENABLED | WATERMARK_OF_ONE);
        self.0.write(RECEIVE_CONTROL, ENABLED);
        self.enable(Events::default())
    }

    fn enable(&mut self, Events { received, can_transmit }: Events) -> Result<()> {
        self.0.write(INTERRUPT_ENABLE, u32::from(can_transmit) | u32::from(received) << 1);
        Ok(())
    }

    fn is_interrupting(&self) -> Result<bool> {
        Ok(self.0.read(INTERRUPT_PENDING) & self.0.read(INTERRUPT_ENABLE) != 0)
    }

    fn receive(&mut self) -> Result<Option<u8>> {
        Ok(Some(self.0.read(RECEIVE))
            .filter(|data| data & FULL_OR_EMPTY == 0)
            .map(|data| data as u8))
    }

    fn can_transmit(&mut self) -> Result<bool> {
        Ok(self.has_room())
    }

    fn transmit(&mut self, bytes: &[u8]) -> Result<usize> {
        Ok(self.0.feed(bytes, || self.has_room()))
    }
}
