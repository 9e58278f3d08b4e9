//! The `time` counter, and the timer of the Sstc extension or else of the firmware.

use core::arch::asm;
use core::sync::atomic::Ordering::Relaxed;

use pawl_sync::atomic::AtomicBool;

use super::{board, csr, firmware};
pub use crate::arch::devicetree::clock::ticks_per_second;
use crate::arch::devicetree::clock::{self, ticks_in};
use crate::base::cmdline;
use crate::boot::refuse;

// Both are written before any other CPU starts, so `Relaxed` pairs with nothing.
static HAS_SSTC: AtomicBool = AtomicBool::new(false);
static HAS_HEARTBEAT: AtomicBool = AtomicBool::new(false);

pub(super) fn init() {
    HAS_HEARTBEAT.store(cmdline::option("heartbeat").is_some(), Relaxed);
    let cpus = &board::get().cpus;
    let Some(hertz) = cpus.hertz else {
        refuse(format_args!("the device tree gives no `timebase-frequency`"))
    };
    clock::init(hertz);
    HAS_SSTC.store(cpus.has_sstc, Relaxed);
    if !cpus.has_sstc && !firmware::set_timer(u64::MAX) {
        refuse(format_args!("neither the CPUs nor the firmware have a timer"));
    }
    log::info!("the timer is {}", if cpus.has_sstc { "Sstc's" } else { "the firmware's" });
}

/// A counter that runs at one rate, and agrees on all CPUs.
#[inline(always)]
pub fn ticks() -> u64 {
    read_csr!("time") as u64
}

/// [`ticks`], read no earlier than the loads before it.
#[inline(always)]
pub fn ordered_ticks() -> u64 {
    // SAFETY: it only waits. The read of a CSR counts as input.
    unsafe { asm!("fence r, i", options(nostack)) };
    ticks()
}

/// Has this CPU's timer interrupt once, in `nanos`, or earlier if that is beyond its range.
#[inline]
pub fn set_timer(nanos: u64) {
    let deadline = ticks() + ticks_in(nanos);
    crate::trap::writing_controller(|| arm(deadline));
}

#[inline(always)]
fn arm(deadline: u64) {
    // SAFETY: the interrupt has a handler. Register 0x14d is `stimecmp`.
    unsafe {
        if HAS_SSTC.load(Relaxed) {
            write_csr!("csrw 0x14d", deadline);
        } else {
            firmware::set_timer(deadline);
        }
        write_csr!("csrs sie", csr::TIMER);
    }
}

/// Cancels [`set_timer`]. The interrupt stays pending once the deadline has passed, so it is disabled.
#[inline]
pub fn stop_timer() {
    // SAFETY: it only holds the interrupt back.
    unsafe { write_csr!("csrc sie", csr::TIMER) };
}

/// With the option `heartbeat=1`, has an idle or stopped CPU wake after a second at the latest.
///
/// Under icount, QEMU moves the clock of an idle machine on to its next timer. The firmware keeps one at
/// the very end of time, and QEMU hangs once it has got there.
pub(super) fn prepare_to_idle() {
    if HAS_HEARTBEAT.load(Relaxed) && read_csr!("sie") & csr::TIMER == 0 {
        // The latency probe must not see this: it may unmask interrupts, also on a CPU that has stopped.
        arm(ticks() + ticks_in(u64::MAX));
    }
}
