//! Names for kernel objects, and the rights over them.

use core::fmt;
use core::num::NonZeroU32;

/// A process's name for one of its capabilities.
///
/// It holds a generation beside the slot, so that a closed handle does not name the slot's next
/// occupant. The top bit is always clear, which leaves it to a lock word that holds a thread's handle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle(NonZeroU32);

impl Handle {
    /// The most handles that a process holds at once, its threads included.
    pub const LIMIT: usize = 4096;

    /// The handle with this number. Zero is none.
    #[inline]
    pub const fn from_raw(raw: u32) -> Option<Self> {
        match NonZeroU32::new(raw) {
            Some(raw) => Some(Self(raw)),
            None => None,
        }
    }

    /// The handle's number.
    #[inline]
    pub const fn raw(self) -> u32 {
        self.0.get()
    }
}

/// One run of one process of the image. A restart keeps the index and changes the id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ProcessId(NonZeroU32);

impl ProcessId {
    /// The id of the process at `index` in the manifest, after `restarts` earlier runs.
    pub const fn new(index: u8, restarts: u32) -> Self {
        const RUNS: u32 = (1 << 24) - 1;
        Self(NonZeroU32::new((restarts % RUNS + 1) << 8 | index as u32).expect("runs count from 1"))
    }

    /// The id with this number. Zero stands for the kernel.
    #[inline]
    pub const fn from_raw(raw: u32) -> Option<Self> {
        match NonZeroU32::new(raw) {
            Some(raw) => Some(Self(raw)),
            None => None,
        }
    }

    /// The id's number.
    #[inline]
    pub const fn raw(self) -> u32 {
        self.0.get()
    }

    /// The process's position in the manifest.
    pub const fn index(self) -> usize {
        self.0.get() as usize & 0xff
    }

    /// Which run of the process this is, counted from 1.
    pub const fn run(self) -> u32 {
        self.0.get() >> 8
    }
}

/// A global system interrupt: an input of the machine's interrupt controllers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Gsi(pub u32);

impl fmt::Display for Gsi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Where a PCI function is: its bus in the high byte, then five bits of slot and three of function.
/// It prints as `00:1f.2`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PciAddress(pub u16);

impl PciAddress {
    /// The address of this function.
    pub const fn new(bus: u8, slot: u8, function: u8) -> Self {
        Self(u16::from_be_bytes([bus, slot << 3 | function & 7]))
    }
}

impl fmt::Display for PciAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:02x}:{:02x}.{}", self.0 >> 8, self.0 >> 3 & 31, self.0 & 7)
    }
}

crate::numbered! {
    /// Which of its listed CPUs take an interrupt.
    pub enum Delivery: u8 {
        /// Each of them.
        Fixed = 0,
        /// The one that runs the lowest-priority thread.
        Lowest = 1,
    }
}

impl fmt::Display for Delivery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Fixed => "fixed",
            Self::Lowest => "lowest",
        })
    }
}

crate::numbered! {
    /// The name spaces in which a process looks up its grants.
    pub enum GrantKind: u8 {
        /// An endpoint that it serves.
        Serve = 0,
        /// An endpoint that it may call.
        Call = 1,
        /// An interrupt.
        Interrupt = 2,
        /// A range of I/O ports.
        Ports = 3,
        /// A shared region.
        Region = 4,
        /// A range of device memory.
        Mmio = 5,
        /// A PCI function. The `pci` service opens it, and the kernel does not.
        Pci = 6,
        /// A device of the board. It is opened as its ports or its interrupt.
        Device = 7,
        /// The memory that a PCI function may read and write. Its capability cannot be sent.
        Dma = 8,
    }
}

macro_rules! flags {
    ($(#[$meta:meta])* pub struct $name:ident { $($(#[$doc:meta])* $flag:ident = $bit:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        pub struct $name(u16);

        impl $name {
            /// None of them.
            pub const NONE: Self = Self(0);
            /// All of them.
            pub const ALL: Self = Self($(1 << $bit)|*);
            $($(#[$doc])* pub const $flag: Self = Self(1 << $bit);)*

            /// The set with these bits, if all of them have a meaning.
            pub const fn from_bits(bits: u64) -> Option<Self> {
                if bits & !(Self::ALL.0 as u64) == 0 { Some(Self(bits as u16)) } else { None }
            }

            /// The set as a number.
            pub const fn bits(self) -> u16 {
                self.0
            }

            /// Whether all of `other` are in the set.
            #[inline]
            pub const fn contains(self, other: Self) -> bool {
                self.0 & other.0 == other.0
            }
        }

        impl core::ops::BitOr for $name {
            type Output = Self;
            #[inline]
            fn bitor(self, other: Self) -> Self {
                Self(self.0 | other.0)
            }
        }
    };
}

flags! {
    /// What a capability allows.
    pub struct Rights {
        /// Receive on an endpoint, wait for a notification or an interrupt, read memory or ports.
        READ = 0,
        /// Call an endpoint, signal a notification, write memory or ports.
        WRITE = 1,
        /// Send a copy of the capability in a message.
        TRANSFER = 2,
    }
}

flags! {
    /// Powers over the whole machine, which the manifest gives to a process.
    pub struct Privileges {
        /// Read the manifest, the log, and the state of all threads, processes and interrupts.
        INSPECT = 0,
        /// Change the route of any interrupt.
        ROUTE = 1,
        /// Switch the machine off, or restart it.
        POWER = 2,
        /// Start and stop processes. At most one process has it.
        SUPERVISE = 3,
        /// Make capabilities for the memory, ports and interrupts of devices on the bus.
        BUS = 4,
    }
}
