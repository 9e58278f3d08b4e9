//! How an interrupt can name CPUs. "SDM" is volume 3 of Intel's Software Developer's Manual.

use pawl_abi::{CpuId, CpuSet};

/// The CPUs that the flat model can name: each is a bit of the destination (SDM 12.6.2.2).
const FLAT_CPUS: usize = 8;

/// What a board allows. Only a logical destination can name several CPUs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Addressing {
    /// Logical destinations in the flat model.
    #[default]
    Flat,
    /// The same, but the board looks for CPUs no further than the first gap in their APIC ids.
    FlatToFirstGap,
    /// Logical destinations only in the cluster model, which the kernel does not use.
    Cluster,
    /// Physical destinations only.
    Physical,
    /// Logical destinations as x2APIC mode fixes them (SDM 12.12.10.2). The eight bits of an I/O APIC's
    /// or a message's destination reach APIC ids 0 to 7, up to the first gap.
    X2apic,
}

impl Addressing {
    /// The logical ids for CPUs with these APIC ids, from CPU 0 on. None depends on a later CPU.
    pub fn assign(self, apic_ids: impl IntoIterator<Item = u8>) -> LogicalIds {
        let (mut ids, mut free) = (LogicalIds::default(), u8::MAX);
        for (index, apic_id) in apic_ids.into_iter().take(FLAT_CPUS).enumerate() {
            match self {
                Self::Flat => {}
                Self::FlatToFirstGap | Self::X2apic if usize::from(apic_id) == index => {}
                _ => break,
            }
            // A bit of its own APIC id if it can, so that there is a `bridge`.
            let choice = if apic_id & free != 0 { apic_id & free } else { free };
            let logical =
                1 << if self == Self::X2apic { index as u32 } else { choice.trailing_zeros() };
            (ids.apic[index], ids.logical[index]) = (apic_id, logical);
            free &= !logical;
        }
        ids
    }
}

/// The ids of the CPUs that logical destinations can name. The other places are zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogicalIds {
    apic: [u8; FLAT_CPUS],
    logical: [u8; FLAT_CPUS],
}

impl LogicalIds {
    /// The CPU's logical id: one bit, or 0 if it has none.
    pub fn of(&self, cpu: CpuId) -> u8 {
        self.logical.get(cpu.index()).copied().unwrap_or(0)
    }

    /// The logical destination that names exactly `cpus`.
    pub fn destination(&self, cpus: CpuSet) -> Option<u8> {
        cpus.iter().map(|cpu| Some(self.of(cpu)).filter(|&id| id != 0)).sum()
    }

    /// A destination that names a CPU both as a physical and as a logical one, and as few as can be.
    /// An entry holds it while it changes mode. There is one if two CPUs have logical ids.
    pub fn bridge(&self) -> Option<u8> {
        let taken: u8 = self.logical.iter().sum();
        let named = |&id: &u8| (id & taken).count_ones();
        self.apic.into_iter().filter(|id| named(id) > 0).min_by_key(named)
    }
}

/// Whether the firmware has locked the local APIC in x2APIC mode, so that leaving it faults.
///
/// Each register is read only if the one before says that it exists. `cpuid_7_edx` is EDX of CPUID
/// leaf 7, or 0 if there is no such leaf.
pub fn is_x2apic_locked(cpuid_7_edx: u32, read_msr: impl Fn(u32) -> u64) -> bool {
    const HAS_ARCH_CAPABILITIES: u32 = 1 << 29;
    const ARCH_CAPABILITIES: u32 = 0x10a;
    const HAS_XAPIC_DISABLE_STATUS: u64 = 1 << 21;
    const XAPIC_DISABLE_STATUS: u32 = 0xbd;
    const XAPIC_DISABLED: u64 = 1;
    cpuid_7_edx & HAS_ARCH_CAPABILITIES != 0
        && read_msr(ARCH_CAPABILITIES) & HAS_XAPIC_DISABLE_STATUS != 0
        && read_msr(XAPIC_DISABLE_STATUS) & XAPIC_DISABLED != 0
}
