//! Addresses, and the rights to a page.

use core::fmt;

/// An address in physical memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PhysAddr(u64);

impl PhysAddr {
    /// The address with this number.
    pub const fn new(address: u64) -> Self {
        Self(address)
    }

    /// The address as an integer.
    pub const fn get(self) -> u64 {
        self.0
    }
}

/// An address in some address space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct VirtAddr(usize);

impl VirtAddr {
    /// The address with this number.
    pub const fn new(address: usize) -> Self {
        Self(address)
    }

    /// The address as an integer.
    pub const fn get(self) -> usize {
        self.0
    }

    /// The address as a pointer.
    pub fn as_ptr<T>(self) -> *mut T {
        core::ptr::with_exposed_provenance_mut(self.0)
    }
}

impl fmt::Display for VirtAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}

/// How a page is mapped. Every mapped page can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// The page can be written.
    pub writable: bool,
    /// The page can be executed.
    pub executable: bool,
    /// The page belongs to user mode, not to the kernel.
    pub user: bool,
    /// The page holds a device's registers, and is not cached.
    pub device: bool,
    /// The page table owns the frame, and frees it when the page is unmapped.
    pub owned: bool,
}

impl Access {
    /// The kernel's variables.
    pub const KERNEL_DATA: Self =
        Self { writable: true, executable: false, user: false, device: false, owned: false };
    /// The registers of the kernel's own devices.
    pub const KERNEL_DEVICE: Self = Self { device: true, ..Self::KERNEL_DATA };
    /// A process's private variables.
    pub const USER_DATA: Self = Self { user: true, owned: true, ..Self::KERNEL_DATA };
}
