//! The DMA Remapping table, which lists a board's IOMMUs (VT-d 4.1, sections 8.1 to 8.3).

use alloc::vec::Vec;

use crate::tables::field;

const FIRST_STRUCTURE: usize = 48;
const HARDWARE_UNIT: u16 = 0;
/// More than any board has. It bounds what a damaged table can cost.
const MAX_UNITS: usize = 32;

/// One IOMMU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RemappingUnit {
    /// The physical address of its registers.
    pub address: u64,
}

/// The units of PCI segment 0, which is the only one that Pawl reaches. The list ends at the first
/// structure whose length is wrong.
pub(crate) fn units(table: &[u8]) -> Vec<RemappingUnit> {
    let mut rest = table.get(FIRST_STRUCTURE..).unwrap_or_default();
    let structures = core::iter::from_fn(|| {
        let length = usize::from(u16::from_le_bytes(field(rest, 2)?));
        rest.split_off(..length).filter(|_| length >= 4)
    });
    let unit = |structure: &[u8]| {
        let [kind, segment] = [0, 6].map(|at| field(structure, at).map(u16::from_le_bytes));
        let address = u64::from_le_bytes(field(structure, 8)?);
        (kind? == HARDWARE_UNIT && segment? == 0 && address != 0)
            .then_some(RemappingUnit { address })
    };
    structures.filter_map(unit).take(MAX_UNITS).collect()
}
