//! Polled output on the serial port. Its speed stays as the firmware has set it.

use pawl_abi::board::Model;
use pawl_devicetree::Device;
use spin::Once;

use crate::arch::port::firmware;

struct Console {
    model: Model,
    address: usize,
    register_shift: u8,
}

static CONSOLE: Once<Console> = Once::new();

impl Console {
    /// A 16550 whose registers are packed takes only single bytes.
    fn is_narrow(&self) -> bool {
        self.model == Model::Ns16550 && self.register_shift < 2
    }

    fn read(&self, offset: usize) -> u32 {
        let address = self.address + offset;
        // SAFETY: the register is the console's, and stays mapped.
        unsafe {
            if self.is_narrow() {
                (address as *const u8).read_volatile().into()
            } else {
                (address as *const u32).read_volatile()
            }
        }
    }

    fn write(&self, offset: usize, value: u32) {
        let address = self.address + offset;
        // SAFETY: as in `read`.
        unsafe {
            if self.is_narrow() {
                (address as *mut u8).write_volatile(value as u8)
            } else {
                (address as *mut u32).write_volatile(value)
            }
        }
    }

    fn can_send(&self) -> bool {
        const PL011_FLAGS: usize = 0x18;
        const LINE_STATUS: usize = 5;
        match self.model {
            Model::Pl011 => self.read(PL011_FLAGS) & 1 << 5 == 0,
            Model::SifiveUart => self.read(0) & 1 << 31 == 0,
            _ => self.read(LINE_STATUS << self.register_shift) & 1 << 5 != 0,
        }
    }
}

/// Switches on the FIFOs, the transmitter and the receiver of the port, which is mapped at `address`.
pub(super) fn init(device: &Device, address: usize) {
    let Device { model, register_shift, .. } = *device;
    let console = CONSOLE.call_once(|| Console { model, address, register_shift });
    let enables: &[_] = match model {
        Model::Pl011 => &[(0x2c, 0x70), (0x30, 0x301)],
        Model::SifiveUart => &[(0x08, 1), (0x0c, 1)],
        _ => &[],
    };
    enables.iter().for_each(|&(offset, bits)| console.write(offset, console.read(offset) | bits));
}

/// Gives the console a byte if it can take one now, and returns whether it could. It takes no lock.
pub fn try_write_console(byte: u8) -> bool {
    match CONSOLE.get() {
        // Each model has its data register first.
        Some(console) if console.can_send() => console.write(0, byte.into()),
        Some(_) => return false,
        None => firmware::write_byte(byte),
    }
    true
}
