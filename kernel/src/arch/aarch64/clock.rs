//! The generic timer's virtual counter, and its virtual timer (ARM D11).

use core::arch::asm;

use super::board;
use super::sysreg::feature;
pub use crate::arch::devicetree::clock::ticks_per_second;
use crate::arch::devicetree::clock::{self, ticks_in};

/// The tree gives the rate only where the firmware has not set the register.
pub(super) fn init() {
    clock::init(board::get().cpus.hertz.unwrap_or(read_sysreg!("cntfrq_el0")));
}

/// Lets user mode read the virtual counter, and the cycle counter if the CPU has one.
pub(super) fn init_cpu() {
    const VIRTUAL_COUNTER: u64 = 1 << 1;
    const ENABLED_WITH_64_BITS: u64 = 1 | 1 << 6;
    const CYCLE_COUNTER: u64 = 1 << 31;
    const READS_CYCLES: u64 = 1 << 2;
    stop_timer();
    let has_monitors = (1..0xf).contains(&feature(read_sysreg!("id_aa64dfr0_el1"), 8));
    // SAFETY: user mode can change neither counter.
    unsafe {
        write_sysreg!("cntkctl_el1", VIRTUAL_COUNTER);
        if has_monitors {
            write_sysreg!("pmccfiltr_el0", 0);
            write_sysreg!("pmcntenset_el0", CYCLE_COUNTER);
            write_sysreg!("pmcr_el0", ENABLED_WITH_64_BITS);
            write_sysreg!("pmuserenr_el0", READS_CYCLES);
        }
    }
}

/// A counter that runs at one rate, and agrees on all CPUs.
#[inline(always)]
pub fn ticks() -> u64 {
    read_sysreg!("cntvct_el0")
}

/// [`ticks`], read no earlier than the loads before it.
#[inline(always)]
pub fn ordered_ticks() -> u64 {
    // SAFETY: it only waits.
    unsafe { asm!("dsb ishld", "isb", options(nostack, preserves_flags)) };
    ticks()
}

/// Has this CPU's timer interrupt once, in `nanos`, or earlier if that is beyond its range.
#[inline]
pub fn set_timer(nanos: u64) {
    let deadline = ticks() + ticks_in(nanos);
    // SAFETY: the interrupt has a handler.
    crate::trap::writing_controller(|| unsafe {
        write_sysreg!("cntv_cval_el0", deadline);
        write_sysreg!("cntv_ctl_el0", 1, "isb");
    });
}

/// Cancels [`set_timer`]. The timer holds its line for as long as it is enabled and overdue.
#[inline]
pub fn stop_timer() {
    // SAFETY: it only holds the interrupt back.
    unsafe { write_sysreg!("cntv_ctl_el0", 0, "isb") };
}
