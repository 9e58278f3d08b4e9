//! Each CPU's own data. What the kernel reads most is in system registers, so that one instruction
//! gets it, and a migration cannot come between finding it and reading it.
//!
//! | register | holds |
//! | --- | --- |
//! | `tpidr_el1` | the CPU's number |
//! | `sp_el0` | the current thread. A trap from user mode takes it from its frame |
//! | `tpidrro_el0` | the preemption counter without its top bit |
//! | `tpidr_el0` | the top bit of the counter, inverted. A trap from user mode clears it |
//!
//! Changing the counter takes three instructions. An interrupt between them leaves the lower bits as
//! it found them, but may change the top one. That is why it has a register of its own.

use core::arch::asm;
use core::mem::offset_of;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::CpuId;
use pawl_sync::atomic::{AtomicU8, AtomicU64, AtomicUsize};
use pawl_sync::{CPUS, IS_SMP, cpu_slot};

pub use super::ipi::halt_until_kicked;
use crate::base::VirtAddr;

const TOP_BIT: u32 = 1 << 31;

#[repr(C, align(64))]
pub struct Local {
    emergency_stack: AtomicUsize,
    /// The page table in `ttbr0_el1`.
    pub root: AtomicU64,
    /// The page table that the CPU is reading besides, or 0.
    pub walked: AtomicU64,
    /// The fields of `mpidr_el1` that tell it from the others.
    pub(super) affinity: AtomicU64,
    /// Its bit among the targets of a GICv2.
    pub(super) target: AtomicU8,
}

const _: () = assert!(offset_of!(Local, emergency_stack) == 0, "`entry.s` looks for it there");

// SAFETY: zero is valid for every field.
pub(super) static LOCALS: [Local; CPUS] = unsafe { core::mem::zeroed() };

pub fn local(cpu: CpuId) -> &'static Local {
    &LOCALS[cpu_slot(cpu)]
}

/// # Safety
/// It must be the first thing that CPU `cpu` does, with interrupts off.
pub(super) unsafe fn init(cpu: CpuId) {
    const AFFINITY: u64 = 0xff_00ff_ffff;
    unsafe extern "C" {
        safe static image_end: u8;
    }
    let counter = crate::boot::COUNTER_AT_START;
    // SAFETY: the registers are the kernel's, and nothing has used them yet.
    unsafe {
        write_sysreg!("tpidr_el1", cpu.index() as u64);
        write_sysreg!("sp_el0", 0);
        write_sysreg!("tpidrro_el0", (counter & !TOP_BIT).into());
        write_sysreg!("tpidr_el0", (!counter & TOP_BIT).into());
    }
    local(cpu).affinity.store(read_sysreg!("mpidr_el1") & AFFINITY, SeqCst);
    // Any fault before the CPU has a stack for them is fatal, and may overwrite the boot stack.
    local(cpu).emergency_stack.store((&raw const image_end).addr(), SeqCst);
}

pub(super) fn set_emergency_stack(top: VirtAddr) {
    local(id()).emergency_stack.store(top.get(), SeqCst);
}

/// Reads a register that changes only in a compiler fence, such as a switch of threads.
macro_rules! kept_in {
    ($name:literal) => {{
        let value: usize;
        // SAFETY: reading it has no effect.
        unsafe {
            asm!(concat!("mrs {}, ", $name), out(reg) value, options(pure, readonly, nostack, preserves_flags))
        };
        value
    }};
}

/// The calling CPU.
#[inline(always)]
pub fn id() -> CpuId {
    if !IS_SMP {
        return CpuId::BOOT;
    }
    let index = kept_in!("tpidr_el1");
    // SAFETY: it came from a `CpuId`.
    unsafe { CpuId::new(index).unwrap_unchecked() }
}

/// The CPU's four levels of affinity.
pub fn hardware_id(cpu: CpuId) -> u32 {
    super::smp::hardware_id(local(cpu).affinity.load(SeqCst))
}

#[inline(always)]
fn lower_bits() -> u32 {
    kept_in!("tpidrro_el0") as u32
}

/// An interrupt may change the bit, so each call reads it anew.
#[inline(always)]
fn inverted_top_bit() -> u32 {
    let bit: u64;
    // SAFETY: reading it has no effect.
    unsafe { asm!("mrs {}, tpidr_el0", out(reg) bit, options(nostack, preserves_flags)) };
    bit as u32
}

/// The preemption counter.
#[inline(always)]
pub fn counter() -> u32 {
    lower_bits() | inverted_top_bit() ^ TOP_BIT
}

/// Whether the preemption counter is `VALUE`.
#[inline(always)]
pub fn counter_is<const VALUE: u32>() -> bool {
    (inverted_top_bit() == 0) == (VALUE & TOP_BIT != 0) && lower_bits() == VALUE & !TOP_BIT
}

/// Adds to the preemption counter. It is a compiler fence.
#[inline(always)]
pub fn add_to_counter<const AMOUNT: u32>() {
    // SAFETY: the register is the counter.
    unsafe { write_sysreg!("tpidrro_el0", (lower_bits() + AMOUNT).into()) };
}

/// Subtracts from the preemption counter likewise.
#[inline(always)]
pub fn take_from_counter<const AMOUNT: u32>() {
    // SAFETY: the register is the counter.
    unsafe { write_sysreg!("tpidrro_el0", (lower_bits() - AMOUNT).into()) };
}

/// [`take_from_counter`], and whether the counter is zero then. An interrupt between the two steps
/// sees the zero too, and reschedules by itself.
#[inline(always)]
pub fn subtract_from_counter<const AMOUNT: u32>() -> bool {
    take_from_counter::<AMOUNT>();
    counter_is::<0>()
}

/// Sets the top bit of the preemption counter.
#[inline(always)]
pub fn set_counter_bits<const BITS: u32>() {
    const { assert!(BITS == TOP_BIT) };
    // SAFETY: the register is the bit.
    unsafe { asm!("msr tpidr_el0, xzr", options(nostack, preserves_flags)) };
}

/// Clears the top bit of the preemption counter.
#[inline(always)]
pub fn clear_counter_bits<const BITS: u32>() {
    const { assert!(BITS == TOP_BIT) };
    // SAFETY: the register is the bit.
    unsafe { write_sysreg!("tpidr_el0", BITS.into()) };
}

/// What this CPU was last given by [`set_current`], or null.
#[inline(always)]
pub fn current() -> *const () {
    core::ptr::with_exposed_provenance(kept_in!("sp_el0"))
}

/// Notes the thread that this CPU runs.
///
/// # Safety
/// Only the scheduler may call it.
#[inline(always)]
pub unsafe fn set_current(thread: *const ()) {
    // SAFETY: the kernel runs on `sp_el1`.
    unsafe { write_sysreg!("sp_el0", thread.expose_provenance() as u64) };
}

/// Masks interrupts. It is a compiler fence.
#[inline(always)]
pub fn interrupts_off() {
    // SAFETY: it only holds interrupts back.
    unsafe { asm!("msr daifset, 2", options(nostack, preserves_flags)) };
}

/// Unmasks interrupts. Only a context synchronization is sure to let a pending one in (ARM D1.3.6), and
/// the caller may be about to mask them again.
///
/// # Safety
/// Nothing may rely on their being masked.
#[inline(always)]
pub unsafe fn interrupts_on() {
    // SAFETY: the caller's promise.
    unsafe { asm!("msr daifclr, 2", "isb", options(nostack, preserves_flags)) };
}

/// Sleeps until an interrupt is pending, even a masked one.
#[inline(always)]
pub(super) fn wait_for_interrupt() {
    // SAFETY: it only waits.
    unsafe { asm!("dsb sy", "wfi", options(nostack, preserves_flags)) };
}

/// Sleeps until an interrupt is pending, lets it be handled, and masks interrupts again.
///
/// # Safety
/// As for [`interrupts_on`].
#[inline(never)]
pub unsafe fn halt_until_interrupt() {
    wait_for_interrupt();
    // SAFETY: the caller's promise.
    unsafe { interrupts_on() };
    interrupts_off();
}

/// Stops the CPU for good.
pub fn halt_forever() -> ! {
    interrupts_off();
    super::gic::shut_out_all();
    // Under icount, a timer that is left overdue moves QEMU's clock to the end of time, where it hangs.
    super::clock::stop_timer();
    loop {
        wait_for_interrupt();
    }
}

/// One step of a loop that waits for another CPU. QEMU passes the turn on at this instruction.
#[inline(always)]
pub fn relax() {
    // SAFETY: it is only a hint.
    unsafe { asm!("yield", options(nomem, nostack, preserves_flags)) };
}

/// How often to poll a spinlock before halting. A CPU cannot tell whether it is a virtual one, whose
/// lock holder may have lost its core, so this is as low as for such a one.
pub fn spin_limit() -> u32 {
    100
}

/// The address of the calling code.
#[inline(always)]
pub fn program_counter() -> usize {
    let address;
    // SAFETY: it only computes an address.
    unsafe { asm!("adr {}, .", out(reg) address, options(nomem, nostack, preserves_flags)) };
    address
}
