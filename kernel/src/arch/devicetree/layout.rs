//! The address space: three levels of tables, and 256 GiB in each half.
//!
//! | from | holds |
//! | --- | --- |
//! | `0xffff_ffc0_0000_0000` | the direct map: RAM and the interrupt controller |
//! | `0xffff_ffff_0000_0000` | kernel stacks |
//! | `0xffff_ffff_8000_0000` | the kernel image, which the direct map leaves out |
//! | `0xffff_ffff_bfe0_0000` | the console |

use core::sync::atomic::Ordering::SeqCst;

use pawl_sync::atomic::AtomicU64;

use crate::arch::paging::{DIRECT_MAP_SIZE, TABLE_SPAN};

/// The end of the addresses that programs may use.
pub const USER_END: usize = 1 << 38;
/// Where physical address 0 appears.
pub const DIRECT_MAP: usize = 0xffff_ffc0_0000_0000;
/// The start of a GiB for kernel stacks.
pub const KERNEL_STACKS: usize = 0xffff_ffff_0000_0000;
pub const TOP_LEVEL: u32 = 2;
pub const KERNEL_BASE: usize = 0xffff_ffff_8000_0000;
pub(super) const GIB: usize = 1 << 30;
pub(super) const CONSOLE_WINDOW: usize = KERNEL_BASE + GIB - TABLE_SPAN;

/// Where the loader has put the kernel.
pub(super) static LOAD_ADDRESS: AtomicU64 = AtomicU64::new(0);

pub fn physical(address: usize) -> u64 {
    (address - KERNEL_BASE) as u64 + LOAD_ADDRESS.load(SeqCst)
}

pub fn physical_limit() -> u64 {
    DIRECT_MAP_SIZE
}
