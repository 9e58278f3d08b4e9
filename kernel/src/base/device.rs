//! Where a port has found one of the devices that a system can name.

use core::ops::Range;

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
