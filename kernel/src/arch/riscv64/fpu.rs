//! The floating-point registers of user threads. The kernel itself never uses them.
//!
//! `sstatus.FS` is off unless the running thread has state of its own, so its first use traps as an
//! illegal instruction. The vector extension always stays off.

use core::arch::asm;
use core::cell::UnsafeCell;

use super::board;
use super::csr::FS;

/// Whether an illegal instruction in user mode may be the thread's first use of floating point.
pub(super) fn is_withheld() -> bool {
    read_csr!("sstatus") & FS == 0 && board::get().cpus.has_float
}

/// A thread's 32 registers and `fcsr`, while it is not running.
#[repr(C)]
pub struct FloatState(UnsafeCell<[u64; 33]>);

macro_rules! transfer {
    ($state:expr, $each:literal, $control:literal) => {
        asm!(
            ".option push",
            ".option arch, +d",
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
            concat!($each, " f\\n, 8 * \\n({area})"),
            ".endr",
            $control,
            ".option pop",
            area = in(reg) $state.0.get(),
            control = out(reg) _,
            options(nostack),
        )
    };
}

impl FloatState {
    /// The state that a program starts with: registers clear, and rounding to nearest.
    pub const fn new() -> Self {
        Self(UnsafeCell::new([0; 33]))
    }

    /// Stores the CPU's registers in `from` and loads them from `to`. Without a `to`, their next use
    /// traps.
    ///
    /// # Safety
    /// `from` must be the state that the CPU has loaded, if it has one, and `to` must belong to the
    /// thread that is to run. Interrupts must be off.
    #[inline(always)]
    pub unsafe fn switch(from: Option<&Self>, to: Option<&Self>) {
        // SAFETY: a thread gets state only on a CPU that has the registers, and the areas are the
        // caller's.
        unsafe {
            match from {
                None => write_csr!("csrs sstatus", FS),
                Some(state) => {
                    transfer!(state, "fsd", "frcsr {control}; sd {control}, 256({area})")
                }
            }
            match to {
                None => write_csr!("csrc sstatus", FS),
                Some(state) => {
                    transfer!(state, "fld", "ld {control}, 256({area}); fscsr {control}")
                }
            }
        }
    }
}

impl Default for FloatState {
    fn default() -> Self {
        Self::new()
    }
}
