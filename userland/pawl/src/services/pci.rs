//! The `pci` service, which lists the bus and gives each driver the device that `system.toml`
//! grants it.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use pawl_abi::GrantKind;

use crate::device::{DeviceMemory, Interrupt, Ports};
use crate::ipc::Client;
use crate::{Error, Result, missing};

/// The service's name.
pub const SERVICE: &str = "pci";

crate::wire! {
    /// What the service is asked. It replies `Result<Reply>`. A grant is one of the caller's.
    #[derive(Clone, Debug, PartialEq, Eq)]
    #[non_exhaustive]
    pub enum Request {
        /// The function at this position in bus order.
        List(u32),
        /// The function of the grant with this name.
        Find(String),
        /// What a base address register of a granted function decodes.
        Bar {
            /// The grant's name.
            grant: String,
            /// From 0 to 5.
            index: u8,
        },
        /// The interrupt of the grant with this name.
        Interrupt(String),
    }

    /// What the service answers.
    #[derive(Debug)]
    #[non_exhaustive]
    pub enum Reply {
        /// A function.
        Function(Function),
        /// A memory BAR.
        Memory(DeviceMemory),
        /// An I/O BAR.
        Ports(Ports),
        /// An interrupt.
        Interrupt(Interrupt),
        /// The function may now interrupt, on the line that the caller has as an `interrupts` grant
        /// of the same name.
        GrantedInterrupt,
    }

    /// A function on the bus. It prints as `00:03.0 1234:11e8`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Function {
        /// Its bus.
        pub bus: u8,
        /// Its slot on the bus.
        pub slot: u8,
        /// Its number in the slot.
        pub function: u8,
        /// Its vendor id.
        pub vendor: u16,
        /// Its device id.
        pub device: u16,
        /// Its class, subclass and programming interface, as `0xCCSSPP`.
        pub class: u32,
    }
}

impl fmt::Display for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { bus, slot, function, vendor, device, .. } = self;
        write!(f, "{bus:02x}:{slot:02x}.{function} {vendor:04x}:{device:04x}")
    }
}

type Service = Client<Request, Result<Reply>>;

fn ask_for_function(service: &Service, request: &Request) -> Result<Function> {
    match service.call_idempotent(request)?? {
        Reply::Function(function) => Ok(function),
        _ => Err(Error::InvalidArgument),
    }
}

/// The functions on the bus, in order. A machine without PCI has none.
pub fn functions() -> Result<Vec<Function>> {
    let service = Client::open(SERVICE)?;
    (0..)
        .map(|position| ask_for_function(&service, &Request::List(position)))
        .take_while(|function| *function != Err(Error::NotFound))
        .collect()
}

/// A function that the process may drive.
#[derive(Debug)]
pub struct Device {
    service: Service,
    grant: String,
    function: Function,
}

impl Device {
    /// The function of this name in the process's `pci` table.
    ///
    /// # Errors
    /// `Denied` if the process has no such grant, and `NotFound` if the machine has no such function.
    pub fn open(grant: &str) -> Result<Self> {
        let service = Client::open(SERVICE)?;
        let function = ask_for_function(&service, &Request::Find(grant.into()));
        if matches!(function, Err(Error::Denied | Error::NotFound)) {
            missing::grant(GrantKind::Pci, grant);
        }
        Ok(Self { service, grant: grant.into(), function: function? })
    }

    /// Where and what it is.
    pub fn function(&self) -> Function {
        self.function
    }

    /// The memory of a BAR. The device stops decoding for a moment, so ask before using it.
    ///
    /// # Errors
    /// `NotFound` if the BAR is unused, or decodes ports.
    pub fn memory(&self, bar: u8) -> Result<DeviceMemory> {
        match self.bar(bar)? {
            Reply::Memory(memory) => Ok(memory),
            _ => Err(Error::NotFound),
        }
    }

    /// The ports of a BAR, as [`memory`](Self::memory) gives its memory.
    pub fn ports(&self, bar: u8) -> Result<Ports> {
        match self.bar(bar)? {
            Reply::Ports(ports) => Ok(ports),
            _ => Err(Error::NotFound),
        }
    }

    /// Its level-triggered line, which other devices may share.
    ///
    /// # Errors
    /// `NotFound` if it has none, or if the board's wiring is unknown and the grant has no `gsi`.
    pub fn interrupt(&self) -> Result<Interrupt> {
        match self.ask_for_capability(&Request::Interrupt(self.grant.clone()))? {
            Reply::Interrupt(interrupt) => Ok(interrupt),
            Reply::GrantedInterrupt => Interrupt::open(&self.grant),
            _ => Err(Error::InvalidArgument),
        }
    }

    fn bar(&self, index: u8) -> Result<Reply> {
        self.ask_for_capability(&Request::Bar { grant: self.grant.clone(), index })
    }

    fn ask_for_capability(&self, request: &Request) -> Result<Reply> {
        match self.service.call_idempotent(request) {
            // The reply cannot be decoded if the kernel had no room here for its capability.
            Err(Error::InvalidArgument) => Err(Error::TableFull),
            reply => reply?,
        }
    }
}
