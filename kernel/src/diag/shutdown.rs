//! The ways in which the machine stops: a panic, a fault, a power-off, a reboot, or the end of a trace.
//!
//! Nothing here takes a lock, because a stopped CPU may hold any of them.

use core::fmt::{self, Write};
use core::panic::PanicInfo;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::CpuSet;
use pawl_sync::atomic::{AtomicU64, AtomicUsize};

use crate::arch::context::Registers;
use crate::arch::paging::PageTable;
use crate::arch::{self, cpu};
use crate::base::{VirtAddr, cmdline, cpus};
use crate::diag::logging::{self, Console};
use crate::diag::probe;
use crate::{preempt, sched};

const MAX_FRAMES: usize = 24;
const NOBODY: usize = usize::MAX;

/// The CPU that is stopping the machine.
static STOPPER: AtomicUsize = AtomicUsize::new(NOBODY);
static STOPPED: AtomicU64 = AtomicU64::new(0);

/// Proves that the other CPUs have been stopped for good, and that this one has interrupts off.
pub(super) struct Stopped(());

/// Halts this CPU if another is stopping the machine.
pub(crate) fn stop_if_asked() {
    if ![NOBODY, cpu::id().index()].contains(&STOPPER.load(SeqCst)) {
        STOPPED.fetch_or(CpuSet::only(cpu::id()).bits(), SeqCst);
        cpu::halt_forever();
    }
}

/// Stops all other CPUs and turns interrupts off, for good. Then prints the rest of the log.
pub(crate) fn take_over() {
    preempt::disable(pawl_sync::Level::Interrupts);
    if STOPPER.compare_exchange(NOBODY, cpu::id().index(), SeqCst, SeqCst).is_err() {
        stop_if_asked();
        _ = writeln!(Console, "\npawl: panic while stopping");
        halt_or_reset();
    }
    let others = cpus::online().without(cpu::id());
    if !others.is_empty() {
        arch::smp::stop_others();
        // The wait is limited, because a CPU that is stuck in an NMI handler never answers.
        let give_up = arch::clock::ticks() + arch::clock::ticks_per_second();
        while STOPPED.load(SeqCst) != others.bits() && arch::clock::ticks() < give_up {
            cpu::relax();
        }
    }
    logging::drain(&Stopped(()));
}

/// Switches the machine off.
pub fn power_off() -> ! {
    power_off_with(format_args!("{}pawl: powering off", probe::report()))
}

pub(crate) fn power_off_with(last_words: fmt::Arguments) -> ! {
    take_over();
    _ = writeln!(Console, "{last_words}");
    if !arch::board::power_off() {
        _ = writeln!(Console, "pawl: stopped, and cannot switch this machine off");
    }
    cpu::halt_forever()
}

/// Restarts the machine.
pub fn reboot() -> ! {
    take_over();
    reset()
}

fn reset() -> ! {
    _ = writeln!(Console, "pawl: rebooting");
    if !arch::board::reboot() {
        _ = writeln!(Console, "pawl: stopped, and cannot restart this machine");
    }
    cpu::halt_forever()
}

/// Refuses to boot with a `panic` option that would mean nothing when it is needed.
pub(crate) fn check_options() {
    cmdline::choice("panic", &["halt", "reboot"]);
}

/// Ends the report of a panic. This may run before [`check_options`], so it refuses nothing.
fn halt_or_reset() -> ! {
    if cmdline::option("panic") == Some("reboot") {
        reset();
    }
    _ = writeln!(Console, "pawl: halted");
    cpu::halt_forever()
}

#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    let registers = Registers::capture();
    match info.location() {
        Some(location) => crash(format_args!("{}\n  in {location}", info.message()), &registers),
        None => crash(format_args!("{}", info.message()), &registers),
    }
}

/// Stops every CPU, and reports the state of this one.
pub(crate) fn crash(cause: fmt::Arguments, registers: &Registers) -> ! {
    take_over();
    _ = write!(Console, "pawl: panic: {cause}\n  on cpu {}", cpu::id());
    if let Some(thread) = sched::try_current() {
        _ = write!(Console, ", thread {} `{}`", thread.id(), thread.name());
    }
    _ = write!(Console, "\n{registers}");
    for address in registers.backtrace(read_word).take(MAX_FRAMES) {
        _ = writeln!(Console, "  at {address:#x}");
    }
    halt_or_reset()
}

fn read_word(address: usize) -> Option<usize> {
    let is_readable = address.is_multiple_of(size_of::<usize>())
        && PageTable::kernel_maps(VirtAddr::new(address));
    // SAFETY: the word is aligned and mapped, and no other CPU runs.
    is_readable.then(|| unsafe { (address as *const usize).read_volatile() })
}
