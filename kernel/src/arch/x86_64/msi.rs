//! Interrupts that a device sends as a write to the local APICs (SDM 12.11, and PCI Local Bus
//! Specification 3.0, section 6.8).
//!
//! Each sender of messages gets a number after those of the I/O APICs' inputs, and keeps it for ever.
//! To the rest of the kernel it is then an edge-triggered line.

use pawl_abi::image::{Polarity, Trigger};
use pawl_abi::syscall::PAGE_SIZE;
use pawl_abi::{CpuId, CpuSet, Delivery, Error, Gsi, PciAddress};
use spin::Once;

use super::trap::{FIRST_DEVICE, VECTORS};
use super::{board, cpu, ioapic, lapic, pci};
use crate::arch::paging;
use crate::base::{Vector, Wiring, ram};
use crate::sync::Mutex;

const APICS: u32 = 0xfee0_0000;
const DESTINATION_SHIFT: u32 = 12;
const LOGICAL: u32 = 1 << 2;
const LOWEST_PRIORITY: u32 = 1 << 8;

const COMMAND_NO_LINE: u16 = 1 << 10;
// Offsets in a capability.
const CONTROL: u8 = 2;
const MSI_ADDRESS: u8 = 4;
/// The longest MSI capability without masks.
const MSI_SIZE: u8 = 16;
// Bits of `CONTROL`.
const MSI_ENABLE: u16 = 1;
const MSI_SEVERAL: u16 = 7 << 4;
const MSI_WIDE: u16 = 1 << 7;
const MSI_X_MASK_ALL: u16 = 1 << 14;
const MSI_X_ENABLE: u16 = 1 << 15;
const MSI_X_ENTRY_SIZE: u64 = 16;

/// Where the address, the data and the mask of a message are.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sender {
    /// In a capability. The mask is optional there, so the kernel switches the capability off instead.
    Msi { function: PciAddress, capability: u8 },
    /// In the table entry that is mapped at `entry`.
    MsiX { function: PciAddress, capability: u8, entry: usize },
    /// In the four registers of an IOMMU that begin at `control`.
    Fault { control: usize },
}

static SENDERS: [Once<Sender>; VECTORS] = [const { Once::new() }; VECTORS];

fn first_number() -> u32 {
    ioapic::end_of_inputs().clamp(1000, u32::MAX - 2 * VECTORS as u32)
}

fn sender_at(gsi: Gsi) -> Option<Sender> {
    SENDERS.get(gsi.0.checked_sub(first_number())? as usize)?.get().copied()
}

/// Gives the sender its number, unless it has one. It may sleep.
pub(super) fn number(sender: Sender) -> Result<Wiring, Error> {
    static NUMBERING: Mutex<()> = Mutex::new(()).named("message numbers");
    let _numbering = NUMBERING.lock();
    let position = SENDERS.iter().position(|slot| *slot.call_once(|| sender) == sender);
    let gsi = Gsi(first_number() + position.ok_or(Error::TableFull)? as u32);
    Ok(Wiring { gsi, trigger: Trigger::Edge, polarity: Polarity::High })
}

/// The line that stands for a function's MSI capability, or, unless `entry` is 0, for the entry of its
/// MSI-X table at that physical address. It may sleep.
pub fn line(function: PciAddress, capability: u8, entry: u64) -> Result<Wiring, Error> {
    if !capability.is_multiple_of(4) || capability.checked_add(MSI_SIZE - 1).is_none() && entry == 0
    {
        return Err(Error::InvalidArgument);
    }
    if entry == 0 {
        return number(Sender::Msi { function, capability });
    }
    let offset = entry % PAGE_SIZE as u64;
    let page = entry - offset..entry.saturating_add(MSI_X_ENTRY_SIZE);
    let is_whole = offset.is_multiple_of(4) && offset + MSI_X_ENTRY_SIZE <= PAGE_SIZE as u64;
    if !is_whole || ram::overlaps(&page) || board::is_kernel_device(&page) {
        return Err(Error::Denied);
    }
    let entry = paging::map_device_page(page.start)?.get() + offset as usize;
    number(Sender::MsiX { function, capability, entry })
}

/// The function that sends the line's interrupts, if they are messages.
pub fn sender(gsi: Gsi) -> Option<PciAddress> {
    match sender_at(gsi)? {
        Sender::Msi { function, .. } | Sender::MsiX { function, .. } => Some(function),
        Sender::Fault { .. } => None,
    }
}

/// What one sender has been told. [`Pin`](super::Pin) describes its methods.
pub struct Message {
    sender: Sender,
    address: u32,
    data: u32,
    is_masked: bool,
}

/// Returns once the write has arrived. It is posted, and only a read cannot overtake it.
fn write_through(register: usize, value: u32) {
    // SAFETY: a sender's registers are mapped for ever, and every vector has a handler.
    unsafe {
        (register as *mut u32).write_volatile(value);
        (register as *mut u32).read_volatile();
    }
}

impl Message {
    pub fn new(gsi: Gsi) -> Option<Self> {
        Some(Self { sender: sender_at(gsi)?, address: APICS, data: 0, is_masked: true })
    }

    pub fn wire(&mut self, vector: Vector) {
        self.data = u32::from(FIRST_DEVICE) + vector.index() as u32;
        self.write_mask(true);
        match self.sender {
            Sender::Msi { function, .. } => pci::change(function, pci::COMMAND, 0, COMMAND_NO_LINE),
            Sender::MsiX { function, capability, .. } => {
                pci::change(function, pci::COMMAND, 0, COMMAND_NO_LINE);
                pci::change(function, capability + CONTROL, MSI_X_MASK_ALL, MSI_X_ENABLE);
            }
            Sender::Fault { .. } => {}
        }
    }

    #[inline(never)]
    pub fn set_masked(&mut self, masked: bool) {
        if core::mem::replace(&mut self.is_masked, masked) != masked {
            self.write_mask(masked);
        }
    }

    fn write_mask(&self, masked: bool) {
        match self.sender {
            Sender::Msi { function, capability } => {
                let enable = if masked { 0 } else { MSI_ENABLE };
                pci::change(function, capability + CONTROL, MSI_ENABLE | MSI_SEVERAL, enable);
            }
            Sender::MsiX { entry, .. } => write_through(entry + 12, masked.into()),
            Sender::Fault { control } => write_through(control, u32::from(masked) << 31),
        }
    }

    pub fn route(&mut self, delivery: Delivery, cpus: CpuSet) {
        let logical = if cpus.has_several() { LOGICAL } else { 0 };
        self.address = APICS | lapic::destination(cpus) << DESTINATION_SHIFT | logical;
        self.data &= !LOWEST_PRIORITY;
        self.data |= if delivery == Delivery::Lowest { LOWEST_PRIORITY } else { 0 };
        self.write_message();
    }

    #[inline(never)]
    pub fn retarget(&mut self, cpu: CpuId) {
        self.address = APICS | cpu::hardware_id(cpu) << DESTINATION_SHIFT;
        self.write_message();
    }

    /// The vector never changes, and one word holds the whole destination. So a message that is sent
    /// between two of these writes reaches a live CPU.
    fn write_message(&self) {
        let [low, high, data] = match self.sender {
            Sender::Msi { function, capability } => {
                let is_wide = (pci::read(function, capability) >> 16) as u16 & MSI_WIDE != 0;
                let address = capability + MSI_ADDRESS;
                pci::write(function, address, self.address);
                if is_wide {
                    pci::write(function, address + 4, 0);
                }
                let data = address + if is_wide { 8 } else { 4 };
                return pci::change(function, data, !0, self.data as u16);
            }
            Sender::MsiX { entry, .. } => [entry, entry + 4, entry + 8],
            Sender::Fault { control } => [control + 8, control + 12, control + 4],
        };
        // These may change only while they are masked. The sender keeps an interrupt pending meanwhile.
        self.write_mask(true);
        for (register, value) in [(low, self.address), (high, 0), (data, self.data)] {
            write_through(register, value);
        }
        self.write_mask(self.is_masked);
    }
}
