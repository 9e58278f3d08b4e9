//! The `pci` service, which lists the bus and gives each driver the device that `system.toml`
//! grants it.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use pawl_abi::GrantKind;

use crate::device::{DeviceMemory, Interrupt, Ports, Register};
use crate::dma::Dma;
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
        /// See [`Device::dma`].
        Dma(String),
        /// See [`Device::message_interrupt`].
        Message {
            /// The grant's name.
            grant: String,
            /// Which of the function's messages.
            index: u8,
        },
        /// See [`Device::read_config`].
        ReadConfig {
            /// The grant's name.
            grant: String,
            /// A multiple of 4.
            offset: u8,
        },
        /// See [`Device::write_config`].
        WriteConfig {
            /// The grant's name.
            grant: String,
            /// A multiple of the width.
            offset: u8,
            /// 1, 2 or 4 bytes.
            width: u8,
            /// What to write.
            value: u32,
        },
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
        /// The function may now master the bus.
        Dma {
            /// The bus address of the grant's memory.
            address: u64,
            /// Whether an IOMMU keeps the function to it.
            is_confined: bool,
        },
        /// A word of configuration space, or 0 after a write.
        Config(u32),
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

    /// The memory of a BAR. If the grant has `msi`, it ends before the page of the MSI-X table.
    ///
    /// # Errors
    /// `NotFound` if the BAR is unused, or decodes ports. `Denied` if it begins with that table.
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
    /// `Busy` if the function has sent messages since boot, which switches its line off.
    pub fn interrupt(&self) -> Result<Interrupt> {
        match self.ask_for_capability(&Request::Interrupt(self.grant.clone()))? {
            Reply::Interrupt(interrupt) => Ok(interrupt),
            Reply::GrantedInterrupt => Interrupt::open(&self.grant),
            _ => Err(Error::InvalidArgument),
        }
    }

    /// An edge-triggered interrupt of its own, which the function sends by MSI-X, or else by MSI. `index`
    /// is the entry of its MSI-X table, or 0 for MSI. As [`dma`](Self::dma) does, this lets the function
    /// master the bus.
    ///
    /// # Errors
    /// `Denied` unless `index` is below the grant's `msi`. `NotFound` if the function has no such message,
    /// or the board takes none.
    pub fn message_interrupt(&self, index: u8) -> Result<Interrupt> {
        let reply = self.ask_for_capability(&Request::Message { grant: self.grant.clone(), index });
        match reply {
            Ok(Reply::Interrupt(interrupt)) => Ok(interrupt),
            Err(Error::Denied) => {
                missing::pci_key(
                    &self.grant,
                    "send that message",
                    format_args!("msi = {}", u16::from(index) + 1),
                );
                Err(Error::Denied)
            }
            other => Err(other.err().unwrap_or(Error::InvalidArgument)),
        }
    }

    /// Lets the function master the bus until this process ends, and opens the memory that the two share.
    /// Reset the device first: it may remember addresses from an earlier run of the driver.
    ///
    /// # Errors
    /// `Denied` if the grant has no `dma`. `Busy` if the IOMMU cannot tell the function from another that
    /// masters the bus.
    pub fn dma(&self) -> Result<Dma> {
        match self.service.call_idempotent(&Request::Dma(self.grant.clone()))? {
            Ok(Reply::Dma { address, is_confined }) => Dma::open(&self.grant, address, is_confined),
            Err(Error::Denied) => {
                missing::pci_key(&self.grant, "use DMA", format_args!("dma = \"64KiB\""));
                Err(Error::Denied)
            }
            other => Err(other.err().unwrap_or(Error::InvalidArgument)),
        }
    }

    /// The word of its configuration space at `offset`, which is a multiple of 4.
    pub fn read_config(&self, offset: u8) -> Result<u32> {
        self.config(&Request::ReadConfig { grant: self.grant.clone(), offset })
    }

    /// Writes a `u8`, `u16` or `u32` of its configuration space.
    ///
    /// # Errors
    /// `Denied` unless the register lies after the standard header, and before every capability.
    pub fn write_config<T: Register>(&self, offset: u8, value: T) -> Result<()> {
        let (width, value) = (size_of::<T>() as u8, value.into() as u32);
        self.config(&Request::WriteConfig { grant: self.grant.clone(), offset, width, value })
            .map(drop)
    }

    fn config(&self, request: &Request) -> Result<u32> {
        match self.service.call_idempotent(request)?? {
            Reply::Config(word) => Ok(word),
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
