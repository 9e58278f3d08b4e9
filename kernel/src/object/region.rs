//! The object behind a capability to shared memory or to a device's registers.

use pawl_abi::Error;

use crate::ipc::Doorbells;
use crate::mm::{Account, Memory, Ref};

/// Memory that processes can map. A region of RAM also has doorbells, with which they wake each other.
#[derive(Clone)]
pub struct Region {
    pub memory: Ref<Memory>,
    pub doorbells: Option<Ref<Doorbells>>,
}

impl Region {
    /// Zeroed RAM.
    pub fn new(size: u64, account: &'static Account) -> Result<Self, Error> {
        Ok(Self { memory: Memory::new(size, account)?, doorbells: Some(Doorbells::new(account)?) })
    }

    /// A device's registers.
    pub fn device(address: u64, size: u64, account: &'static Account) -> Result<Self, Error> {
        Ok(Self { memory: Memory::device(address, size, account)?, doorbells: None })
    }
}
