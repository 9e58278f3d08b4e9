//! Base address registers: PCI Local Bus Specification 3.0, section 6.2.5.1.

use bit_field::BitField;
use pawl::Result;
use pawl::services::pci::Function;

use crate::config::{self, Space};

pub const COUNT: u8 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bar {
    Memory { address: u64, size: u64 },
    Ports { first: u16, count: u16 },
}

/// What a BAR's registers tell.
pub struct Measured {
    pub address: u64,
    /// It is 0 if the BAR is unused.
    pub size: u64,
    pub is_ports: bool,
    /// Whether the next register has the upper half of its address.
    pub is_wide: bool,
}

/// Where a BAR is in configuration space.
pub fn offset(index: u8) -> u8 {
    config::FIRST_BAR + 4 * index
}

fn is_wide(word: u32) -> bool {
    word.get_bits(0..3) == 0b100
}

/// Finds which bits of the address can be set, and restores it. The device must not decode meanwhile.
pub fn measure(space: &impl Space, function: &Function, index: u8) -> Result<Measured> {
    let word = |index| {
        let original = space.read(function, offset(index))?;
        space.write(function, offset(index), !0)?;
        let mask = space.read(function, offset(index))?;
        space.write(function, offset(index), original).map(|()| (original, mask))
    };
    let (low, low_mask) = word(index)?;
    let (is_ports, is_wide) = (low.get_bit(0), is_wide(low) && index + 1 < COUNT);
    let (high, high_mask) = if is_wide { word(index + 1)? } else { (0, 0) };
    let flags = if is_ports { 0x3 } else { 0xf };
    let join = |high: u32, low: u32| (u64::from(high) << 32 | u64::from(low)) & !flags;
    let mask = join(high_mask, low_mask);
    Ok(Measured { address: join(high, low), size: mask & mask.wrapping_neg(), is_ports, is_wide })
}

/// What each BAR of a device decodes, unless it is unused or has no address. The device is off the bus
/// meanwhile.
pub fn measure_all(
    space: &impl Space,
    function: &Function,
) -> Result<[Option<Bar>; COUNT as usize]> {
    let mut bars = [None; COUNT as usize];
    // A host bridge has no BARs, and may take the machine's memory with it if it stops decoding.
    let mut words = (0..COUNT).map(|index| space.read(function, offset(index)));
    if words.all(|word| word == Ok(0)) {
        return Ok(bars);
    }
    let decoding = config::COMMAND_PORTS | config::COMMAND_MEMORY;
    let command = space.command(function, |command| command & !decoding)?;
    let mut index = 0;
    while index < COUNT {
        let Measured { address, size, is_ports, is_wide } = measure(space, function, index)?;
        bars[usize::from(index)] =
            match (address, size, u16::try_from(address), u16::try_from(size)) {
                (0, ..) | (_, 0, ..) => None,
                _ if !is_ports => Some(Bar::Memory { address, size }),
                (.., Ok(first), Ok(count)) => Some(Bar::Ports { first, count }),
                _ => None,
            };
        index += 1 + u8::from(is_wide);
    }
    space.command(function, |_| command).map(|_| bars)
}

#[cfg(test)]
mod tests {
    use core::cell::Cell;

    use super::*;

    /// One device, whose words each have a value and the bits of it that can be written.
    struct Device([(Cell<u32>, u32); 10]);

    impl Space for Device {
        fn read(&self, _: &Function, offset: u8) -> Result<u32> {
            Ok(self.0[usize::from(offset / 4)].0.get())
        }

        fn write(&self, _: &Function, offset: u8, value: u32) -> Result<()> {
            let (word, writable) = &self.0[usize::from(offset / 4)];
            assert!(offset < config::FIRST_BAR || self.0[1].0.get() & 3 == 0, "still decoding");
            word.set(word.get() & !writable | value & writable);
            Ok(())
        }
    }

    #[test]
    fn bars_are_measured_and_restored() {
        let words = [
            (0, 0),
            (0x0103, 0xffff),
            (0, 0),
            (0, 0),
            (0xfea0_0000, 0xfff0_0000),
            (0xc041, 0xffe0),
            (0x0000_000c, 0),
            (0x0000_0080, 0xffff_fffe),
            (0, 0),
            (0, 0xffff_f000),
        ];
        let device = Device(words.map(|(value, writable)| (Cell::new(value), writable)));
        let function = Function { bus: 0, slot: 0, function: 0, vendor: 0, device: 0, class: 0 };
        let expected = [
            Some(Bar::Memory { address: 0xfea0_0000, size: 1 << 20 }),
            Some(Bar::Ports { first: 0xc040, count: 32 }),
            Some(Bar::Memory { address: 0x80 << 32, size: 8 << 30 }),
            None,
            None,
            None,
        ];
        assert_eq!(measure_all(&device, &function), Ok(expected));
        assert_eq!(device.0.map(|(word, writable)| (word.get(), writable)), words);
    }
}
