//! The description of a system: its processes, and what each may touch.

use alloc::vec::Vec;

use crate::board::Device;
use crate::info::{GrantInfo, name_field};
use crate::{CpuSet, Delivery, GrantKind, Gsi, Priority, Privileges};

/// The processes of a system, and the memory that they share.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest<'a> {
    /// Shared memory. It is zeroed at boot, and outlives restarts.
    pub regions: Vec<Region<'a>>,
    /// The processes. If one has [`Privileges::SUPERVISE`], the kernel starts that one, restarts it
    /// when it fails, and leaves the others to it. Otherwise the kernel starts each `autostart`
    /// process once, in this order.
    pub processes: Vec<Process<'a>>,
}

/// Memory that processes share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Region<'a> {
    /// The name that grants refer to.
    pub name: &'a str,
    /// Its size in bytes, which the kernel rounds up to pages.
    pub size: u64,
}

/// One process.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Process<'a> {
    /// Its name.
    pub name: &'a str,
    /// The position of its executable in the image.
    pub program: u32,
    /// Text that the program can read.
    pub arguments: &'a str,
    /// The priority of its first thread, at least 1.
    pub priority: Priority,
    /// The highest priority that it may give a thread, at least `priority`.
    pub ceiling: Priority,
    /// The CPUs that it may use. It does not start if none of them is online.
    pub cpus: CpuSet,
    /// Its period in nanoseconds, or 0.
    pub period: u64,
    /// The CPU time that all its threads together may use in each period, or 0 for no limit.
    pub budget: u64,
    /// The bytes that it may hold: program, stacks, heap, page tables and kernel objects.
    pub memory: u64,
    /// The size of its first thread's stack.
    pub stack: u64,
    /// When the supervisor restarts it.
    pub restart: Restart,
    /// Whether it starts at boot.
    pub autostart: bool,
    /// Its powers over the machine.
    pub privileges: Privileges,
    /// What it may touch.
    pub grants: Vec<Grant<'a>>,
}

crate::numbered! {
    /// When the supervisor restarts a process that ended by itself.
    pub enum Restart: u8 {
        /// Never.
        Never = 0,
        /// After a fault, or an exit code other than 0.
        OnFailure = 1,
        /// Always.
        Always = 2,
    }
}

/// Something that a process may touch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Grant<'a> {
    /// It serves the endpoint of this name. No other process may.
    Serve(&'a str),
    /// It may call the endpoint of this name, which some process must serve.
    Call(&'a str),
    /// It drives a device of the board, and gets its ports and interrupt under the device's name.
    Device(Device),
    /// It receives an interrupt.
    Interrupt {
        /// The grant's name.
        name: &'a str,
        /// The line.
        line: Line,
        /// Its trigger, or `None` for what the firmware or else the bus says.
        trigger: Option<Trigger>,
        /// Its polarity, or `None` likewise.
        polarity: Option<Polarity>,
        /// Whether other grants that say so too may have the same line.
        shared: bool,
        /// Where it is delivered.
        route: Route,
    },
    /// It may read and write I/O ports.
    Ports {
        /// The grant's name.
        name: &'a str,
        /// The first port.
        first: u16,
        /// The last port.
        last: u16,
    },
    /// It may map device memory.
    Mmio {
        /// The grant's name.
        name: &'a str,
        /// The physical address, a multiple of the page size.
        address: u64,
        /// The size in bytes.
        size: u64,
    },
    /// It may map a shared region.
    Region {
        /// The region's name.
        name: &'a str,
        /// Whether it may write to it.
        writable: bool,
    },
    /// It may claim a PCI function from the `pci` service, which enforces this grant.
    Pci {
        /// The grant's name.
        name: &'a str,
        /// The function's vendor id.
        vendor: u16,
        /// The function's device id.
        device: u16,
        /// Which of the functions with these ids, counted from 0 in bus order.
        instance: u8,
        /// Where its interrupt is delivered.
        route: Route,
    },
    /// It must check in, or the supervisor ends it.
    Watchdog {
        /// The most nanoseconds from its start to its first check-in, and from each to the next.
        period: u64,
    },
    /// The PCI function of the grant with this name may master the bus.
    BusMaster {
        /// The name of a [`Pci`](Self::Pci) grant.
        name: &'a str,
        /// The bytes of memory that it shares with the process, which may be none.
        size: u64,
        /// How many interrupts it may send as messages.
        messages: u8,
    },
    /// The processes after it wait at boot until it has checked in, or has ended.
    Awaited,
    /// It may use these TCP or UDP ports. The `net` service enforces this grant.
    NetworkPorts {
        /// What for.
        usage: PortUse,
        /// The first port.
        first: u16,
        /// The last port.
        last: u16,
    },
    /// It may have this many sockets at once. The `net` service enforces this grant.
    Sockets(u16),
}

crate::numbered! {
    /// What a process may do with a port of the network.
    pub enum PortUse: u8 {
        /// Listen on it for TCP connections. No other process may.
        Tcp = 0,
        /// Bind a UDP socket to it, which may then send anywhere. No other process may.
        Udp = 1,
        /// Reach it on other machines, by TCP or UDP, from a port that the service chooses.
        Connect = 2,
    }
}

impl Process<'_> {
    /// The period of its [watchdog](Grant::Watchdog), if it has one.
    pub fn watchdog(&self) -> Option<u64> {
        self.grants.iter().find_map(|grant| match *grant {
            Grant::Watchdog { period } => Some(period),
            _ => None,
        })
    }
}

impl<'a> Grant<'a> {
    /// The name under which the process finds the grant.
    pub fn name(&self) -> &'a str {
        match *self {
            Self::Device(device) => device.name(),
            Self::Watchdog { .. } => "watchdog",
            Self::Awaited => "awaited",
            Self::NetworkPorts { usage: PortUse::Tcp, .. } => "tcp",
            Self::NetworkPorts { usage: PortUse::Udp, .. } => "udp",
            Self::NetworkPorts { usage: PortUse::Connect, .. } => "connect",
            Self::Sockets(_) => "sockets",
            Self::Serve(name)
            | Self::Call(name)
            | Self::Interrupt { name, .. }
            | Self::Ports { name, .. }
            | Self::Mmio { name, .. }
            | Self::Region { name, .. }
            | Self::BusMaster { name, .. }
            | Self::Pci { name, .. } => name,
        }
    }

    /// What its process may learn about it, if it is one that a process opens.
    pub fn info(&self) -> Option<GrantInfo> {
        let kind = match self {
            Self::Serve(_) => GrantKind::Serve,
            Self::Call(_) => GrantKind::Call,
            Self::Device(_) => GrantKind::Device,
            Self::Interrupt { .. } => GrantKind::Interrupt,
            Self::Ports { .. } => GrantKind::Ports,
            Self::Mmio { .. } => GrantKind::Mmio,
            Self::Region { .. } => GrantKind::Region,
            Self::Pci { .. } => GrantKind::Pci,
            Self::BusMaster { size: 1.., .. } => GrantKind::Dma,
            _ => return None,
        };
        let (vendor, device, instance) = match *self {
            Self::Pci { vendor, device, instance, .. } => (vendor, device, instance),
            _ => (0, 0, 0),
        };
        Some(GrantInfo {
            kind: kind as u8,
            instance,
            vendor,
            device,
            name: name_field(self.name()),
        })
    }
}

/// An interrupt line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Line {
    /// An ISA line, from 0 to 15, which the firmware's overrides turn into a GSI.
    Isa(u8),
    /// An input of the interrupt controllers.
    Gsi(Gsi),
}

/// Where an interrupt is delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// Which of the listed CPUs take it.
    pub delivery: Delivery,
    /// The listed CPUs, of which those offline are left out. The empty set picks the default: the
    /// first CPU of the driver's process in fixed mode, and all of them in lowest-priority mode.
    pub cpus: CpuSet,
}

impl Route {
    /// Fixed delivery to the default CPU.
    pub const DEFAULT: Self = Self { delivery: Delivery::Fixed, cpus: CpuSet::EMPTY };
}

crate::numbered! {
    /// What on a line counts as an interrupt.
    pub enum Trigger: u8 {
        /// Its becoming active.
        Edge = 1,
        /// Its being active.
        Level = 2,
    }
}

crate::numbered! {
    /// Which voltage makes a line active.
    pub enum Polarity: u8 {
        /// The high one.
        High = 1,
        /// The low one.
        Low = 2,
    }
}
