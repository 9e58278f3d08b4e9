//! The I/O APICs (Intel 82093AA data sheet, section 3).

use alloc::vec::Vec;
use core::ops::Range;

use bit_field::BitField;
use pawl_abi::image::{Polarity, Trigger};
use pawl_abi::{CpuId, CpuSet, Delivery, Gsi};
use pawl_firmware::PciLine;
use pawl_madt::{self as madt, Topology};
use spin::Once;

use super::{board, cpu, firmware, lapic, trap};
use crate::arch::paging;
use crate::base::{Access, Vector, Wiring, cpus, ram};
use crate::sync::SpinLock;

const VERSION: u32 = 1;
const REDIRECTION_TABLE: u32 = 0x10;
/// What an 8-bit register number can reach.
const MAX_PINS: u32 = 120;

// Bits of the low word of a redirection entry.
const LOWEST_PRIORITY: usize = 8;
const LOGICAL: usize = 11;
const ACTIVE_LOW: usize = 13;
const LEVEL: usize = 15;
const MASKED: usize = 16;

struct IoApic {
    gsis: Range<u32>,
    /// The address of the select register, which with the window makes an access two steps.
    registers: SpinLock<usize>,
}

static IO_APICS: Once<Vec<IoApic>> = Once::new();

impl IoApic {
    /// Gives `access` the window onto `register`.
    fn with<R>(&self, register: u32, access: impl FnOnce(*mut u32) -> R) -> R {
        let select = self.registers.lock_irq();
        // SAFETY: the registers are mapped, and the lock is held.
        unsafe { (*select as *mut u32).write_volatile(register) };
        access((*select + 0x10) as *mut u32)
    }

    #[inline(never)]
    fn write(&self, register: u32, value: u32) {
        // SAFETY: the window is mapped, and every vector has a handler.
        self.with(register, |window| unsafe { window.write_volatile(value) });
    }

    /// Returns once the write has arrived. It is posted, and only a read cannot overtake it.
    fn write_through(&self, register: u32, value: u32) {
        // SAFETY: as for `write`.
        self.with(register, |window| unsafe {
            window.write_volatile(value);
            window.read_volatile();
        });
    }

    fn probe(entry: &madt::IoApic) -> Option<Self> {
        let is_sane = entry.address.is_multiple_of(16)
            && !ram::overlaps(&(entry.address.into()..u64::from(entry.address) + 0x20));
        let registers = paging::map_physical(
            is_sane.then_some(entry.address)?.into(),
            0x20,
            Access::KERNEL_DEVICE,
        )
        .ok()?;
        let mut io_apic =
            Self { gsis: 0..0, registers: SpinLock::new(registers as usize).named("I/O APIC") };
        // SAFETY: the window is mapped.
        let version = io_apic.with(VERSION, |window| unsafe { window.read_volatile() });
        let pins = (version.get_bits(16..24) + 1).min(MAX_PINS);
        io_apic.gsis = entry.gsi_base..entry.gsi_base.checked_add(pins)?;
        // Where nothing answers, the bus gives all zeros or all ones.
        (version != 0 && version != u32::MAX).then_some(io_apic)
    }
}

/// Masks every input but those that carry an NMI, which go to the boot CPU.
pub(super) fn init(topology: &Topology) {
    let probe = |entry: &madt::IoApic| {
        let io_apic = IoApic::probe(entry);
        if io_apic.is_none() {
            log::warn!("no I/O APIC answers at {:#x}", entry.address);
        }
        io_apic
    };
    for io_apic in IO_APICS.call_once(|| topology.io_apics.iter().filter_map(probe).collect()) {
        (0..io_apic.gsis.len() as u32)
            .for_each(|pin| io_apic.write(REDIRECTION_TABLE + 2 * pin, 1 << MASKED));
    }
    for source in &topology.nmi_sources {
        if let Some(mut pin) = Entry::locate(Gsi(source.gsi)) {
            pin.retarget(CpuId::BOOT);
            pin.write_low(
                *{ lapic::DELIVER_NMI }.set_bit(ACTIVE_LOW, source.polarity == madt::Polarity::Low),
            );
        }
    }
}

/// How an ISA line is wired: as the firmware says, or else as its bus is. Only a PC has any.
pub fn isa_line(irq: u8) -> Option<Wiring> {
    let on_bus = Wiring { gsi: Gsi(irq.into()), trigger: Trigger::Edge, polarity: Polarity::High };
    Some(with_override(on_bus, |entry| entry.irq == irq))
}

/// How `pin` (0 for INTA) of a slot on bus 0 is wired, if that is known. `line` is the
/// function's Interrupt Line register.
pub fn pci_line(slot: u8, pin: u8, line: u8) -> Option<Wiring> {
    let on_bus = |gsi| Wiring { gsi, trigger: Trigger::Level, polarity: Polarity::Low };
    Some(match board::pci_wiring()?.line(slot, pin, line)? {
        PciLine::Gsi(gsi) => on_bus(gsi),
        PciLine::Isa(irq) => with_override(on_bus(Gsi(irq.into())), |entry| entry.irq == irq),
    })
}

fn with_override(usual: Wiring, applies: impl Fn(&&madt::Override) -> bool) -> Wiring {
    let Some(entry) = firmware::get().topology.overrides.iter().find(applies) else { return usual };
    let trigger = match entry.trigger {
        madt::Trigger::Bus => usual.trigger,
        madt::Trigger::Edge => Trigger::Edge,
        madt::Trigger::Level => Trigger::Level,
    };
    let polarity = match entry.polarity {
        madt::Polarity::Bus => usual.polarity,
        madt::Polarity::High => Polarity::High,
        madt::Polarity::Low => Polarity::Low,
    };
    Wiring { gsi: Gsi(entry.gsi), trigger, polarity }
}

/// The redirection entry of one input. [`Pin`](super::Pin) describes its methods.
pub struct Entry {
    io_apic: &'static IoApic,
    /// The register of the entry's low word. The destination is in the next.
    register: u32,
    low: u32,
}

/// The number after that of the last input.
pub(super) fn end_of_inputs() -> u32 {
    IO_APICS.get().into_iter().flatten().map(|io_apic| io_apic.gsis.end).max().unwrap_or(0)
}

impl Entry {
    fn locate(gsi: Gsi) -> Option<Self> {
        let io_apic = IO_APICS.get()?.iter().find(|io_apic| io_apic.gsis.contains(&gsi.0))?;
        let register = REDIRECTION_TABLE + 2 * (gsi.0 - io_apic.gsis.start);
        Some(Self { io_apic, register, low: 1 << MASKED })
    }

    /// The masked input for `gsi`, unless there is none or it carries an NMI.
    pub fn new(gsi: Gsi) -> Option<Self> {
        let carries_nmi = firmware::get().topology.nmi_sources.iter().any(|nmi| nmi.gsi == gsi.0);
        Self::locate(gsi).filter(|_| !carries_nmi)
    }

    pub fn usual_wiring(gsi: Gsi) -> Wiring {
        let (trigger, polarity) = if gsi.0 < 16 {
            (Trigger::Edge, Polarity::High)
        } else {
            (Trigger::Level, Polarity::Low)
        };
        with_override(Wiring { gsi, trigger, polarity }, |entry| entry.gsi == gsi.0)
    }

    fn write_low(&mut self, low: u32) {
        self.low = low;
        self.io_apic.write(self.register, low);
    }

    fn write_destination(&self, destination: u32) {
        self.io_apic.write(self.register + 1, destination << 24);
    }

    pub fn wire(&mut self, wiring: Wiring, vector: Vector) {
        let mut low = self.low;
        low.set_bits(0..8, u32::from(trap::FIRST_DEVICE) + vector.index() as u32);
        low.set_bit(ACTIVE_LOW, wiring.polarity == Polarity::Low);
        self.write_low(*low.set_bit(LEVEL, wiring.trigger == Trigger::Level));
    }

    /// A mask is in effect on return: if the end of the interrupt got there first, a line that is
    /// still raised would interrupt again.
    #[inline]
    pub fn set_masked(&mut self, masked: bool) {
        if self.low.get_bit(MASKED) == masked {
            return;
        }
        self.low.set_bit(MASKED, masked);
        if masked {
            self.io_apic.write_through(self.register, self.low);
        } else {
            self.io_apic.write(self.register, self.low);
        }
    }

    /// An edge is lost on a masked input, so the entry stays live, and names a CPU after every write.
    pub fn route(&mut self, delivery: Delivery, cpus: CpuSet) {
        let logical = cpus.has_several();
        if self.low.get_bit(LOGICAL) != logical {
            let bridge = lapic::logical_ids(cpus::online()).bridge();
            self.write_destination(bridge.expect("several CPUs have logical ids").into());
        }
        let mut low = self.low;
        self.write_low(
            *low.set_bit(LOGICAL, logical).set_bit(LOWEST_PRIORITY, delivery == Delivery::Lowest),
        );
        self.write_destination(lapic::destination(cpus));
    }

    pub fn retarget(&mut self, cpu: CpuId) {
        self.write_destination(cpu::hardware_id(cpu));
    }
}
