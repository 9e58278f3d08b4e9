//! What QEMU's two `virt` boards have in common.

use pawl::Result;
use pawl::device::{DeviceMemory, Interrupt, Registers};

use super::port::{QUIET_ALARM, RING_ALARM};

/// Addresses in the kernel's half, and one that is in neither half.
pub const FORBIDDEN_ADDRESSES: [u64; 4] =
    [0xffff_ffff_8000_0000, 0xffff_ffc0_8400_0000, 0xffff_ffff_ffff_f000, 1 << 38];

/// The bits in an address of user space.
pub const ADDRESS_BITS: u32 = 38;

/// Whether the [`IntervalTimer`]'s line stays masked until it is acknowledged.
pub const IS_TIMER_LEVEL_TRIGGERED: bool = true;

/// The alarm of the real-time clock, which needs `devices = ["rtc"]`.
pub struct IntervalTimer(Registers);

impl IntervalTimer {
    /// The timer and its line.
    pub fn open() -> Result<(Self, Interrupt)> {
        Ok((Self(DeviceMemory::open("rtc")?.map()?), Interrupt::open("rtc")?))
    }

    /// Lowers the line, calls `once_low`, and raises the line at once. Returns the timestamp before that.
    #[inline(always)]
    pub fn arm(&self, once_low: impl FnOnce()) -> Result<u64> {
        QUIET_ALARM.iter().for_each(|&(register, value)| self.0.write(register, value));
        once_low();
        let began = super::timestamp();
        self.0.write(RING_ALARM.0, RING_ALARM.1);
        Ok(began)
    }
}
