//! A PLIC takes no interrupt messages, and the port drives none of the GIC's parts that do.

use pawl_abi::{Error, Gsi, PciAddress};

use crate::base::Wiring;

/// Fails with `NotFound`.
pub fn line(_function: PciAddress, _capability: u8, _entry: u64) -> Result<Wiring, Error> {
    Err(Error::NotFound)
}

/// No line has one.
pub fn sender(_gsi: Gsi) -> Option<PciAddress> {
    None
}
