//! I/O ports, as a driver in a process reaches them.
//!
//! What a driver makes its device do is beyond the compiler's checks, as it is with mapped registers.
//! Whoever makes a [`Ports`] trusts its holder with that device.

use pawl_abi::Error;
use x86::io::{inb, inl, inw, outb, outl, outw};

use super::pci;

/// A range of I/O ports.
#[derive(Clone, Copy)]
pub struct Ports {
    first: u16,
    last: u16,
}

/// One access within some [`Ports`].
#[derive(Clone, Copy)]
pub struct Port {
    number: u16,
    /// 1, 2 or 4 bytes.
    width: u8,
}

impl Ports {
    /// The ports from `first` up to and including `last`.
    pub fn new(first: u64, last: u64) -> Result<Self, Error> {
        match (first.try_into(), last.try_into()) {
            (Ok(first), Ok(last)) if first <= last => Ok(Self { first, last }),
            _ => Err(Error::InvalidArgument),
        }
    }

    /// The access of `width` bytes at `offset`, if all of it lies in the range.
    #[inline]
    pub fn locate(self, offset: u64, width: u64) -> Result<Port, Error> {
        if !matches!(width, 1 | 2 | 4) {
            return Err(Error::InvalidArgument);
        }
        if offset.saturating_add(width - 1) > u64::from(self.last - self.first) {
            return Err(Error::Denied);
        }
        Ok(Port { number: self.first + offset as u16, width: width as u8 })
    }
}

impl Port {
    /// Reads it.
    #[inline]
    pub fn read(self) -> u32 {
        if pci::has_port(self.number) {
            pci::exclusively(&move || self.input())
        } else {
            self.input()
        }
    }

    #[inline(always)]
    fn input(self) -> u32 {
        // SAFETY: the port has been granted.
        unsafe {
            match self.width {
                1 => inb(self.number).into(),
                2 => inw(self.number).into(),
                _ => inl(self.number),
            }
        }
    }

    /// Writes it. `alone` is to run its argument while no other CPU touches any device, which an
    /// emulator needs for a few writes.
    #[inline]
    pub fn write(self, value: u32, alone: impl FnOnce(&(dyn Fn() + Sync))) {
        if !pci::has_port(self.number) {
            return self.output(value);
        }
        let write = move || _ = pci::exclusively(&|| (self.output(value), 0).1);
        if pci::must_write_alone(self.number, value) { alone(&write) } else { write() }
    }

    #[inline(always)]
    fn output(self, value: u32) {
        // SAFETY: the port has been granted.
        unsafe {
            match self.width {
                1 => outb(self.number, value as u8),
                2 => outw(self.number, value as u16),
                _ => outl(self.number, value),
            }
        }
    }
}
