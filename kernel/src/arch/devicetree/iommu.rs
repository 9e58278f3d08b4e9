//! These ports drive no IOMMU, so no [`Domain`] exists.

use core::convert::Infallible;
use core::ops::Range;

use pawl_abi::{Error, PciAddress};

use crate::base::{DmaFault, Wiring};

/// The memory that one function may reach.
pub struct Domain(Infallible);

impl Domain {
    /// There is none.
    pub fn new(_pages: Range<u64>) -> Result<Option<Self>, Error> {
        Ok(None)
    }

    /// Cannot be called.
    pub fn attach(&self, _requester: PciAddress) -> Result<(), Error> {
        match self.0 {}
    }

    /// Cannot be called.
    pub fn detach(&self, _requester: PciAddress) {
        match self.0 {}
    }
}

/// There are none.
pub fn fault_lines() -> impl Iterator<Item = Result<Wiring, Error>> {
    core::iter::empty()
}

/// There are none.
pub fn take_faults(_report: &mut dyn FnMut(DmaFault)) {}
