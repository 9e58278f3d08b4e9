//! Gathers the entries of a validated table into a topology.

use alloc::vec::Vec;

use acpi::madt::MadtEntry;
use bit_field::BitField;

use crate::table::Table;
use crate::{
    Cpu, IoApic, LocalNmi, NmiSource, Oddity, Override, Polarity, Topology, Trigger, Warning,
};

pub(crate) fn read(table: Table) -> Topology {
    let header = table.header();
    let topology = Topology {
        local_apic_address: header.local_apic_address.into(),
        has_8259: header.supports_8259(),
        ..Topology::default()
    };
    let mut reader = Reader { topology, offset: 0, taken: Taken(Vec::new()) };
    for (offset, entry) in table.entries() {
        reader.offset = offset;
        reader.entry(entry);
    }
    reader.offset = table.end;
    reader.warn_if(reader.topology.cpus.is_empty(), Oddity::NoCpu);
    reader.warn_if(reader.topology.io_apics.is_empty(), Oddity::NoIoApic);
    let mut topology = reader.topology;
    for warning in table.warnings {
        let place = topology.warnings.partition_point(|other| other.offset <= warning.offset);
        topology.warnings.insert(place, warning);
    }
    topology
}

struct Reader {
    topology: Topology,
    /// The offset of the entry being read.
    offset: usize,
    taken: Taken,
}

/// Something that only one entry should have.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Unique {
    ApicId(u32),
    IoApicId(u8),
    IoApicAddress(u32),
    GsiBase(u32),
    Irq(u8),
}

/// A sorted vector, whose code is a fraction of a tree's in the kernel.
struct Taken(Vec<Unique>);

impl Taken {
    /// Returns whether it was free.
    fn insert(&mut self, claim: Unique) -> bool {
        self.0.binary_search(&claim).map_err(|place| self.0.insert(place, claim)).is_err()
    }
}

impl Reader {
    fn entry(&mut self, entry: MadtEntry) {
        // In an id of either width, all ones means all CPUs.
        let (all_narrow, all_wide) = (u8::MAX.into(), u32::MAX);
        match entry {
            MadtEntry::LocalApic(entry) => {
                let cpu = Cpu { apic_id: entry.apic_id.into(), uid: entry.processor_id.into() };
                self.cpu(cpu, entry.flags, all_narrow);
            }
            MadtEntry::LocalX2Apic(entry) => {
                let cpu = Cpu { apic_id: entry.x2apic_id, uid: entry.processor_uid };
                self.cpu(cpu, entry.flags, all_wide);
            }
            MadtEntry::IoApic(entry) => self.io_apic(IoApic {
                id: entry.io_apic_id,
                address: entry.io_apic_address,
                gsi_base: entry.global_system_interrupt_base,
            }),
            MadtEntry::InterruptSourceOverride(entry) => {
                self.source_override(
                    entry.bus,
                    entry.irq,
                    entry.global_system_interrupt,
                    entry.flags,
                );
            }
            MadtEntry::NmiSource(entry) => {
                let (gsi, (polarity, trigger)) =
                    (entry.global_system_interrupt, self.mode(entry.flags));
                self.topology.nmi_sources.push(NmiSource { gsi, polarity, trigger });
            }
            MadtEntry::LocalApicNmi(entry) => {
                self.local_nmi(entry.processor_id.into(), all_narrow, entry.nmi_line, entry.flags);
            }
            MadtEntry::X2ApicNmi(entry) => {
                self.local_nmi(entry.processor_uid, all_wide, entry.nmi_line, entry.flags);
            }
            MadtEntry::LocalApicAddressOverride(entry) => {
                self.topology.local_apic_address = entry.local_apic_address;
            }
            _ => {}
        }
    }

    fn cpu(&mut self, cpu: Cpu, flags: u32, broadcast: u32) {
        // A disabled entry is a placeholder, and often has the id of a live CPU.
        if !flags.get_bit(0) {
            return;
        }
        if cpu.apic_id == broadcast {
            self.warn(Oddity::BroadcastId(cpu.apic_id));
        } else if self.taken.insert(Unique::ApicId(cpu.apic_id)) {
            self.topology.cpus.push(cpu);
        } else {
            self.warn(Oddity::DuplicateCpu(cpu.apic_id));
        }
    }

    fn io_apic(&mut self, io_apic: IoApic) {
        let IoApic { id, address, gsi_base } = io_apic;
        let claims =
            [Unique::IoApicId(id), Unique::IoApicAddress(address), Unique::GsiBase(gsi_base)];
        let were_free = claims.map(|claim| self.taken.insert(claim));
        self.warn_if(were_free.contains(&false), Oddity::DuplicateIoApic(id));
        self.topology.io_apics.push(io_apic);
    }

    fn source_override(&mut self, bus: u8, irq: u8, gsi: u32, flags: u16) {
        self.warn_if(bus != 0 || irq >= 16, Oddity::NotIsa { bus, irq });
        let is_first = self.taken.insert(Unique::Irq(irq));
        self.warn_if(!is_first, Oddity::DuplicateOverride(irq));
        let (polarity, trigger) = self.mode(flags);
        self.topology.overrides.push(Override { irq, gsi, polarity, trigger });
    }

    fn local_nmi(&mut self, uid: u32, all: u32, lint: u8, flags: u16) {
        if lint > 1 {
            return self.warn(Oddity::NoSuchLint(lint));
        }
        let (uid, (polarity, trigger)) = ((uid != all).then_some(uid), self.mode(flags));
        self.topology.local_nmis.push(LocalNmi { uid, lint, polarity, trigger });
    }

    /// Decodes MPS INTI flags (ACPI 6.5, section 5.2.12.5).
    fn mode(&mut self, flags: u16) -> (Polarity, Trigger) {
        const RESERVED: usize = 0b10;
        let [polarity, trigger] = [0..2, 2..4].map(|bits| usize::from(flags.get_bits(bits)));
        self.warn_if(polarity == RESERVED || trigger == RESERVED, Oddity::ReservedFlags(flags));
        (
            [Polarity::Bus, Polarity::High, Polarity::Bus, Polarity::Low][polarity],
            [Trigger::Bus, Trigger::Edge, Trigger::Bus, Trigger::Level][trigger],
        )
    }

    fn warn(&mut self, oddity: Oddity) {
        self.topology.warnings.push(Warning { offset: self.offset, oddity });
    }

    fn warn_if(&mut self, is_odd: bool, oddity: Oddity) {
        if is_odd {
            self.warn(oddity);
        }
    }
}
