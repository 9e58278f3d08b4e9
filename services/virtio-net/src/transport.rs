//! Virtio over PCI (Virtio 4.1).
//!
//! The transport of `virtio-drivers` measures BARs itself, which only the `pci` service may do, and it
//! knows no MSI-X. This one has neither problem, and needs no unsafe code.

use pawl::device::{Register, Registers};
use pawl::services::pci::Device;
use pawl::time::{Duration, Instant};
use pawl::{Error, Result, log, thread};
use virtio_drivers::transport::{DeviceStatus, DeviceType, InterruptStatus, Transport};
use virtio_drivers::{Error as VirtioError, PhysAddr};
use zerocopy::{FromBytes, Immutable, IntoBytes};

const FIRST_CAPABILITY: u8 = 0x34;
const VENDOR_CAPABILITY: u8 = 0x09;

// The common configuration (Virtio 4.1.4.3).
const DEVICE_FEATURES: (usize, usize) = (0x00, 0x04);
const DRIVER_FEATURES: (usize, usize) = (0x08, 0x0c);
const STATUS: usize = 0x14;
const GENERATION: usize = 0x15;
const QUEUE_SELECT: usize = 0x16;
const QUEUE_SIZE: usize = 0x18;
const QUEUE_MESSAGE: usize = 0x1a;
const QUEUE_ENABLE: usize = 0x1c;
const QUEUE_NOTIFY_OFFSET: usize = 0x1e;
const QUEUE_ADDRESSES: usize = 0x20;

/// One of the structures that the capabilities place in a BAR.
struct Structure {
    registers: Registers,
    offset: usize,
    /// The position of its capability.
    capability: u8,
}

impl Structure {
    /// The first structure of this type (Virtio 4.1.4).
    fn find(device: &Device, wanted: u8) -> Result<Self> {
        let mut next = device.read_config(FIRST_CAPABILITY)? as u8;
        // No more fit, so a longer list has a loop.
        for _ in 0..48 {
            let capability @ 0x40..=0xec = next & !3 else { break };
            let [id, after, _, kind] = device.read_config(capability)?.to_le_bytes();
            if (id, kind) == (VENDOR_CAPABILITY, wanted) {
                let registers = device.memory(device.read_config(capability + 4)? as u8)?.map()?;
                return Ok(Self {
                    registers,
                    offset: device.read_config(capability + 8)? as usize,
                    capability,
                });
            }
            next = after;
        }
        log::error!("{} has only the interface from before Virtio 1.0", device.function());
        Err(Error::NotFound)
    }

    fn read<T: Register>(&self, offset: usize) -> T {
        self.registers.read(self.offset + offset)
    }

    fn write<T: Register>(&self, offset: usize, value: T) {
        self.registers.write(self.offset + offset, value);
    }
}

pub struct Pci {
    common: Structure,
    notifications: Structure,
    causes: Structure,
    device: Structure,
    notification_stride: usize,
    /// Where each of the two queues is notified.
    notification_offsets: [usize; 2],
    /// Whether the queues are to interrupt with the first MSI-X message.
    pub has_messages: bool,
}

impl Pci {
    /// Finds the card's registers and resets it, so that it forgets the queues of an earlier run.
    pub fn reset(device: &Device) -> Result<Self> {
        let (common, notifications) = (Structure::find(device, 1)?, Structure::find(device, 2)?);
        let mut transport = Self {
            notification_stride: device.read_config(notifications.capability + 16)? as usize,
            common,
            notifications,
            causes: Structure::find(device, 3)?,
            device: Structure::find(device, 4)?,
            notification_offsets: [0; 2],
            has_messages: false,
        };
        transport.set_status(DeviceStatus::empty());
        let give_up = Instant::now() + Duration::from_secs(1);
        while !transport.get_status().is_empty() {
            if Instant::now() > give_up {
                return Err(Error::TimedOut);
            }
            thread::sleep(Duration::from_millis(1));
        }
        Ok(transport)
    }

    fn select(&self, queue: u16) -> &Structure {
        self.common.write(QUEUE_SELECT, queue);
        &self.common
    }
}

impl Transport for Pci {
    fn device_type(&self) -> DeviceType {
        DeviceType::Network
    }

    fn read_device_features(&mut self) -> u64 {
        let [low, high] = [0u32, 1].map(|half| {
            self.common.write(DEVICE_FEATURES.0, half);
            u64::from(self.common.read::<u32>(DEVICE_FEATURES.1))
        });
        high << 32 | low
    }

    fn write_driver_features(&mut self, features: u64) {
        for half in [0u32, 1] {
            self.common.write(DRIVER_FEATURES.0, half);
            self.common.write(DRIVER_FEATURES.1, (features >> (32 * half)) as u32);
        }
    }

    fn max_queue_size(&mut self, queue: u16) -> u32 {
        self.select(queue).read::<u16>(QUEUE_SIZE).into()
    }

    #[inline]
    fn notify(&mut self, queue: u16) {
        self.notifications.write(self.notification_offsets[usize::from(queue)], queue);
    }

    fn get_status(&self) -> DeviceStatus {
        DeviceStatus::from_bits_truncate(self.common.read::<u8>(STATUS).into())
    }

    fn set_status(&mut self, status: DeviceStatus) {
        self.common.write(STATUS, status.bits() as u8);
    }

    fn set_guest_page_size(&mut self, _: u32) {}

    fn requires_legacy_layout(&self) -> bool {
        false
    }

    fn queue_set(
        &mut self,
        queue: u16,
        size: u32,
        descriptors: PhysAddr,
        driver: PhysAddr,
        device: PhysAddr,
    ) {
        let common = self.select(queue);
        common.write(QUEUE_SIZE, size as u16);
        for (offset, address) in (QUEUE_ADDRESSES..).step_by(8).zip([descriptors, driver, device]) {
            common.write(offset, address as u32);
            common.write(offset + 4, (address >> 32) as u32);
        }
        if self.has_messages {
            common.write(QUEUE_MESSAGE, 0u16);
        }
        common.write(QUEUE_ENABLE, 1u16);
        let position = usize::from(common.read::<u16>(QUEUE_NOTIFY_OFFSET));
        self.notification_offsets[usize::from(queue)] = position * self.notification_stride;
    }

    /// Only a reset takes a queue away from a card on PCI.
    fn queue_unset(&mut self, _: u16) {}

    fn queue_used(&mut self, queue: u16) -> bool {
        self.select(queue).read::<u16>(QUEUE_ENABLE) != 0
    }

    fn ack_interrupt(&mut self) -> InterruptStatus {
        InterruptStatus::from_bits_retain(self.causes.read::<u8>(0).into())
    }

    fn read_config_generation(&self) -> u32 {
        self.common.read::<u8>(GENERATION).into()
    }

    fn read_config_space<T: FromBytes + IntoBytes>(&self, offset: usize) -> Result<T, VirtioError> {
        let mut value = T::new_zeroed();
        (offset..)
            .zip(value.as_mut_bytes())
            .for_each(|(offset, byte)| *byte = self.device.read(offset));
        Ok(value)
    }

    /// A network card's configuration is read-only.
    fn write_config_space<T: IntoBytes + Immutable>(
        &mut self,
        _: usize,
        _: T,
    ) -> Result<(), VirtioError> {
        Err(VirtioError::Unsupported)
    }
}
