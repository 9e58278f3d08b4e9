//! Only a PC has I/O ports, so no value of these types exists.

use core::convert::Infallible;

use pawl_abi::Error;

/// A range of I/O ports.
#[derive(Clone, Copy)]
pub struct Ports(Infallible);

/// One access within some [`Ports`].
#[derive(Clone, Copy)]
pub struct Port(Infallible);

impl Ports {
    /// Fails with `NotFound`.
    pub fn new(_first: u64, _last: u64) -> Result<Self, Error> {
        Err(Error::NotFound)
    }

    /// The access of `width` bytes at `offset`.
    pub fn locate(self, _offset: u64, _width: u64) -> Result<Port, Error> {
        match self.0 {}
    }
}

impl Port {
    /// Reads it.
    pub fn read(self) -> u32 {
        match self.0 {}
    }

    /// Writes it.
    pub fn write(self, _value: u32, _alone: impl FnOnce(&(dyn Fn() + Sync))) {
        match self.0 {}
    }
}
