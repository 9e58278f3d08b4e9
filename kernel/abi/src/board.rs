//! The devices that a system description names instead of their addresses.
//!
//! The kernel grants a device's registers and interrupt under the device's name, and grants nothing if
//! it is absent. On a PC the registers are I/O ports at well-known numbers. On other boards they are
//! memory that the device tree describes.

use core::ops::RangeInclusive;

crate::numbered! {
    /// A device that the kernel finds by itself.
    pub enum Device: u8 {
        /// The serial port that carries the console. On a PC it is a 16550.
        Console = 0,
        /// The real-time clock. On a PC it is an MC146818, with an index port and a data port.
        Rtc = 1,
        /// PCI configuration space. A PC has mechanism 1: the address port at offset 0, and the data
        /// port at offset 4.
        Pci = 2,
    }
}

crate::numbered! {
    /// The kind of a [`Device`] whose registers are memory.
    pub enum Model: u8 {
        /// A serial port like National Semiconductor's 16550.
        Ns16550 = 0,
        /// Arm's PL011 serial port.
        Pl011 = 1,
        /// SiFive's serial port.
        SifiveUart = 2,
        /// The real-time clock of Google's Goldfish platform.
        GoldfishRtc = 3,
        /// Arm's PL031 real-time clock.
        Pl031 = 4,
        /// PCI Express's enhanced configuration access mechanism.
        Ecam = 5,
    }
}

/// What the driver of a [`Device`] must know beside its registers.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
#[non_exhaustive]
pub struct DeviceInfo {
    /// A [`Model`].
    pub model: u8,
    /// A 16550's registers lie `1 << register_shift` bytes apart.
    pub register_shift: u8,
    reserved: u16,
    /// Where the registers begin in the first granted page.
    pub offset: u32,
    /// For PCI, the physical address of the window in which memory BARs can lie.
    pub window: u64,
    /// The size of that window.
    pub window_size: u64,
    /// The address of that window as a BAR holds it.
    pub window_on_bus: u64,
}

// SAFETY: integers only, without padding.
unsafe impl crate::Plain for DeviceInfo {}

impl Device {
    /// Every device.
    pub const ALL: &[Self] = &[Self::Console, Self::Rtc, Self::Pci];

    /// The name of the device, and of its grants.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Console => "console",
            Self::Rtc => "rtc",
            Self::Pci => "pci",
        }
    }

    /// The device's I/O ports on a PC.
    pub const fn ports(self) -> RangeInclusive<u16> {
        match self {
            Self::Console => 0x3f8..=0x3ff,
            Self::Rtc => 0x70..=0x71,
            Self::Pci => 0xcf8..=0xcff,
        }
    }

    /// The ISA line that is granted with the device on a PC.
    pub const fn isa_irq(self) -> Option<u8> {
        match self {
            Self::Console => Some(4),
            Self::Rtc | Self::Pci => None,
        }
    }
}

/// The chipsets whose PCI interrupt wiring Pawl knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Chipset {
    /// Intel Q35 with ICH9, as QEMU wires it. Real boards with its id are wired otherwise.
    Q35,
    /// Any other.
    Other,
}

impl Chipset {
    /// The chipset whose host bridge has this first word of configuration space.
    pub const fn from_host_bridge(id: u32) -> Self {
        if id == 0x29c0_8086 { Self::Q35 } else { Self::Other }
    }

    /// The GSI that `pin` (0 for INTA) of `slot` on the root bus raises, if the wiring fixes it.
    pub const fn pci_gsi(self, slot: u8, pin: u8) -> Option<crate::Gsi> {
        match (self, slot) {
            // PIRQE to PIRQH, rotated by slot, arrive at inputs 20 to 23.
            (Self::Q35, 0..25) => Some(crate::Gsi(20 + (slot as u32 + pin as u32) % 4)),
            (Self::Q35, 30) => Some(crate::Gsi(20 + pin as u32 % 4)),
            // The chipset's own functions use PIRQA to PIRQD.
            (Self::Q35, _) => Some(crate::Gsi(16 + pin as u32 % 4)),
            (Self::Other, _) => None,
        }
    }
}
