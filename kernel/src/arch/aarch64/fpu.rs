//! The floating-point and Advanced SIMD registers of user threads. The kernel itself never uses them.
//!
//! They are off unless the running thread has state of its own, so its first use traps. SVE and SME
//! always stay off.

use core::arch::asm;
use core::cell::UnsafeCell;

/// In `cpacr_el1`.
const ENABLED: u64 = 3 << 20;

/// A thread's 32 registers, `fpcr` and `fpsr`, while it is not running.
#[repr(C, align(16))]
pub struct FloatState(UnsafeCell<[u128; 33]>);

macro_rules! transfer {
    ($state:expr, $four:literal, $control:literal) => {
        asm!(
            ".arch_extension fp",
            ".arch_extension simd",
            ".irp registers, v0.2d-v3.2d, v4.2d-v7.2d, v8.2d-v11.2d, v12.2d-v15.2d, v16.2d-v19.2d, v20.2d-v23.2d, v24.2d-v27.2d, v28.2d-v31.2d",
            concat!($four, " {{\\registers}}, [x0], 64"),
            ".endr",
            $control,
            inout("x0") $state.0.get() => _,
            out("x1") _,
            out("x2") _,
            options(nostack, preserves_flags),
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
                None => write_sysreg!("cpacr_el1", ENABLED, "isb"),
                Some(state) => {
                    transfer!(state, "st1", "mrs x1, fpcr; mrs x2, fpsr; stp x1, x2, [x0]")
                }
            }
            match to {
                None => write_sysreg!("cpacr_el1", 0),
                Some(state) => {
                    transfer!(state, "ld1", "ldp x1, x2, [x0]; msr fpcr, x1; msr fpsr, x2")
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
