//! What a port tells the kernel about devices.

use core::ops::Range;

use pawl_abi::PciAddress;
use pawl_abi::board::DeviceInfo;

use super::Wiring;

/// What the grant of a device gives.
pub struct Location {
    /// The pages with its registers, and what its driver must know about them. A device without any is
    /// at the I/O ports that it has on a PC.
    pub memory: Option<(Range<u64>, DeviceInfo)>,
    /// Its interrupt.
    pub wiring: Option<Wiring>,
}

/// An access by a device that the IOMMU has blocked.
#[derive(Clone, Copy)]
pub struct DmaFault {
    /// The function, or the bridge that stands in for it.
    pub requester: PciAddress,
    /// The bus address of the page.
    pub page: u64,
    /// Whether it wrote, or else read.
    pub is_write: bool,
}
