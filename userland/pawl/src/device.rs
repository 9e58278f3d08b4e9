//! What a driver needs: interrupts, I/O ports and device memory.

use pawl_abi::GrantKind;
use pawl_abi::board::{Device, DeviceInfo};
use pawl_abi::syscall::{Call, Topic};

use crate::capability::{Capability, capability};
use crate::ipc::Notification;
use crate::memory::Pages;
use crate::memory::sealed::Sealed;
use crate::{Result, sys};

capability! {
    /// An interrupt line.
    Interrupt
}

impl Interrupt {
    /// The interrupt or device of this name.
    pub fn open(name: &str) -> Result<Self> {
        Capability::grant(GrantKind::Interrupt, name).map(Self)
    }

    /// Unmasks the line. Each interrupt then signals `bits`, until the last capability to the
    /// line is dropped.
    pub fn bind(&self, notification: &Notification, bits: u64) -> Result<()> {
        sys::call(Call::InterruptBind, [self.0.slot(), notification.0.slot(), bits]).map(drop)
    }

    /// Tells the kernel that the device has been served. A level-triggered line stays masked from
    /// each interrupt until this call.
    #[inline]
    pub fn acknowledge(&self) -> Result<()> {
        sys::call(Call::InterruptAck, [self.0.slot()]).map(drop)
    }
}

capability! {
    /// A range of I/O ports. Each access is a system call.
    Ports
}

impl Ports {
    /// The ports or device of this name.
    pub fn open(name: &str) -> Result<Self> {
        Capability::grant(GrantKind::Ports, name).map(Self)
    }

    /// Reads a `u8`, `u16` or `u32` at `offset` from the first port.
    #[inline]
    pub fn read<T: Register>(&self, offset: u16) -> Result<T> {
        let slots = [self.0.slot(), offset.into(), size_of::<T>() as u64];
        sys::call(Call::PortRead, slots).map(|[value, ..]| T::truncate(value))
    }

    /// Writes a `u8`, `u16` or `u32` at `offset` from the first port.
    #[inline]
    pub fn write<T: Register>(&self, offset: u16, value: T) -> Result<()> {
        let slots = [self.0.slot(), offset.into(), size_of::<T>() as u64, value.into()];
        sys::call(Call::PortWrite, slots).map(drop)
    }
}

capability! {
    /// A range of a device's memory.
    DeviceMemory
}

impl DeviceMemory {
    /// The `mmio` grant of this name.
    pub fn open(name: &str) -> Result<Self> {
        Capability::grant(GrantKind::Mmio, name).map(Self)
    }

    /// Maps the memory.
    pub fn map(&self) -> Result<Registers> {
        Pages::map(&self.0, true).map(Registers)
    }
}

/// Mapped device memory. It is unmapped on drop.
#[derive(Debug)]
pub struct Registers(Pages);

impl Registers {
    /// The size in bytes.
    pub fn size(&self) -> usize {
        self.0.size
    }

    /// Reads the register at `offset`.
    ///
    /// # Panics
    /// If it lies outside the memory, or `offset` is no multiple of its size.
    #[inline]
    #[track_caller]
    pub fn read<T: Register>(&self, offset: usize) -> T {
        // SAFETY: the register is mapped and aligned, and any bits are a valid integer.
        unsafe { self.register::<T>(offset).read_volatile() }
    }

    /// Writes the register at `offset`.
    ///
    /// # Panics
    /// As [`read`](Self::read) does.
    #[inline]
    #[track_caller]
    pub fn write<T: Register>(&self, offset: usize, value: T) {
        // SAFETY: the register is mapped and aligned, and holds no Rust value.
        unsafe { self.register::<T>(offset).write_volatile(value) }
    }

    #[inline]
    #[track_caller]
    fn register<T>(&self, offset: usize) -> *mut T {
        let (width, size) = (size_of::<T>(), self.0.size);
        assert!(
            offset < size && size - offset >= width && offset.is_multiple_of(width),
            "no register of {width} bytes at offset {offset:#x} in {size:#x} bytes of device memory"
        );
        self.0.start.as_ptr().wrapping_add(offset).cast()
    }
}

/// The integers that a device's register can hold: `u8`, `u16`, `u32` and `u64`.
pub trait Register: Copy + Into<u64> + Sealed {
    #[doc(hidden)]
    fn truncate(value: u64) -> Self;
}

macro_rules! registers {
    ($($integer:ty)*) => {$(
        impl Sealed for $integer {}
        impl Register for $integer {
            #[inline]
            fn truncate(value: u64) -> Self {
                value as Self
            }
        }
    )*};
}
registers!(u8 u16 u32 u64);

/// What the device tree says about one of this process's `devices`, whose registers are then the
/// [`DeviceMemory`] of its name.
///
/// # Errors
/// `NotFound` if the board lacks the device, or is a PC, where its registers are [`Ports`].
pub fn describe(device: Device) -> Result<DeviceInfo> {
    sys::inspect_record(Topic::Device, device as u64).map(|(info, _)| info)
}

/// The register of the real-time clock that holds the century. Needs the `rtc` device.
///
/// # Errors
/// `NotFound` if the firmware names none.
pub fn century_register() -> Result<u8> {
    let mut register = [0];
    sys::inspect(Topic::CenturyRegister, 0, &mut register).map(|_| register[0])
}

/// Capabilities for devices on a bus. A bus's service makes them for its drivers, with the `bus`
/// privilege. One that a thread makes while it serves a call counts against the caller's quota.
pub mod bus {
    use pawl_abi::PciAddress;

    use super::{Call, Capability, DeviceMemory, Interrupt, Ports};
    use crate::{CpuSet, Delivery, Result, sys};

    /// The device memory at a physical address.
    pub fn memory(address: u64, size: u64) -> Result<DeviceMemory> {
        Capability::create(Call::BusMemory, [address, size]).map(DeviceMemory)
    }

    /// `count` ports from `first` on.
    pub fn ports(first: u16, count: u16) -> Result<Ports> {
        Capability::create(Call::BusPorts, [first.into(), count.into()]).map(Ports)
    }

    /// The line that `pin` (0 for INTA) of a slot on PCI bus 0 raises. `line` is the
    /// function's Interrupt Line register. An empty set of CPUs picks the default.
    ///
    /// # Errors
    /// `NotFound` if the board's wiring is unknown.
    pub fn interrupt(
        slot: u8,
        pin: u8,
        line: u8,
        delivery: Delivery,
        cpus: CpuSet,
    ) -> Result<Interrupt> {
        let slots = [slot.into(), pin.into(), line.into(), delivery as u64, cpus.bits()];
        Capability::create(Call::BusInterrupt, slots).map(Interrupt)
    }

    /// An interrupt that `function` sends as a message. `capability` is the offset of its MSI or MSI-X
    /// capability, and `entry` for MSI-X the physical address of an entry of the table.
    ///
    /// # Errors
    /// `NotFound` if the board takes no messages.
    pub fn message(
        function: PciAddress,
        capability: u8,
        entry: Option<u64>,
        delivery: Delivery,
        cpus: CpuSet,
    ) -> Result<Interrupt> {
        let slots = [
            function.0.into(),
            capability.into(),
            entry.unwrap_or(0),
            delivery as u64,
            cpus.bits(),
        ];
        Capability::create(Call::BusMessage, slots).map(Interrupt)
    }

    /// Lets `function` master the bus until the caller is stopped. `grant` is the position of the caller's
    /// `BusMaster` grant, and `requester` what an IOMMU sees of the function. Returns the bus address of
    /// the grant's memory, and whether an IOMMU keeps the function to it.
    pub fn master(
        grant: usize,
        function: PciAddress,
        requester: PciAddress,
    ) -> Result<(u64, bool)> {
        let slots = [grant as u64, function.0.into(), requester.0.into()];
        sys::call(Call::BusMaster, slots)
            .map(|[address, is_confined, _]| (address, is_confined != 0))
    }
}
