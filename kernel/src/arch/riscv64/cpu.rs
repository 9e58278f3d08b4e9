//! Each CPU's own data. In the kernel `tp` points to it, and `gp` *is* the preemption counter. The
//! compiler uses neither register, and no switch or trap within the kernel saves them. One instruction
//! thus changes the counter or reads a field, and neither an interrupt nor a migration can split that.

use core::arch::asm;
use core::cell::UnsafeCell;
use core::mem::offset_of;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::CpuId;
use pawl_sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use pawl_sync::{CPUS, IS_SMP, cpu_slot};

use super::csr::SIE;
pub use super::ipi::{halt_until_kicked, relax};
use crate::base::VirtAddr;

#[repr(C, align(64))]
pub struct Local {
    // Only their CPU uses the cells.
    index: UnsafeCell<usize>,
    current: UnsafeCell<*const ()>,
    /// Where a trap from user mode puts its frame.
    kernel_stack: UnsafeCell<usize>,
    /// Holds `sp` on the way into a trap.
    scratch: UnsafeCell<usize>,
    /// Holds `scause`, `sepc` and `sstatus` on the way into an interrupt of the kernel.
    interrupted: UnsafeCell<[usize; 3]>,
    emergency_stack: AtomicUsize,
    /// The page table in `satp`.
    pub root: AtomicU64,
    /// The page table that the CPU is reading besides, or 0.
    pub walked: AtomicU64,
    pub(super) hart: AtomicU64,
    /// A bit for each reason of an IPI that the CPU has yet to handle.
    pub(super) ipis: AtomicU32,
    /// The number of its context in the PLIC.
    pub(super) context: AtomicUsize,
}

// SAFETY: other CPUs touch only the atomics.
unsafe impl Sync for Local {}

const CURRENT: usize = offset_of!(Local, current);
pub(super) const KERNEL_STACK: usize = offset_of!(Local, kernel_stack);
pub(super) const SCRATCH: usize = offset_of!(Local, scratch);
pub(super) const INTERRUPTED: usize = offset_of!(Local, interrupted);
pub(super) const EMERGENCY_STACK: usize = offset_of!(Local, emergency_stack);

// To ask for the table of threads, xtask finds `LOCALS` by its name, and sets `ipi::STOP` in each `ipis`.
const _: () = assert!(size_of::<Local>() == 128 && offset_of!(Local, ipis) == 88);

#[unsafe(export_name = "pawl_cpus")]
// SAFETY: zero is valid for every field.
static LOCALS: [Local; CPUS] = unsafe { core::mem::zeroed() };

pub fn local(cpu: CpuId) -> &'static Local {
    &LOCALS[cpu_slot(cpu)]
}

/// The data of the calling CPU. Interrupts must be off.
#[inline(always)]
pub(super) fn here() -> &'static Local {
    let local: *const Local;
    // SAFETY: `tp` points to a `Local`.
    unsafe {
        asm!("mv {}, tp", out(reg) local, options(pure, readonly, nostack));
        &*local
    }
}

/// # Safety
/// It must be the first thing that CPU `cpu` does, with interrupts off.
pub(super) unsafe fn init(cpu: CpuId, hart: u64) {
    unsafe extern "C" {
        safe static image_end: u8;
    }
    let local = local(cpu);
    local.hart.store(hart, SeqCst);
    // Any fault before the CPU has a stack for them is fatal, and may overwrite the boot stack.
    local.emergency_stack.store((&raw const image_end).addr(), SeqCst);
    // SAFETY: nothing else uses this CPU's data yet.
    unsafe {
        *local.index.get() = cpu.index();
        let counter = extended(crate::boot::COUNTER_AT_START);
        asm!("mv tp, {}", "mv gp, {}", in(reg) local, in(reg) counter, options(nostack));
    }
}

pub(super) fn set_emergency_stack(top: VirtAddr) {
    here().emergency_stack.store(top.get(), SeqCst);
}

/// The calling CPU.
#[inline(always)]
pub fn id() -> CpuId {
    if !IS_SMP {
        return CpuId::BOOT;
    }
    let index: usize;
    // SAFETY: `tp` points to a `Local`, whose index came from a `CpuId`.
    unsafe {
        asm!("ld {}, {}(tp)", out(reg) index, const offset_of!(Local, index), options(pure, readonly, nostack));
        CpuId::new(index).unwrap_unchecked()
    }
}

/// The hart's id.
pub fn hardware_id(cpu: CpuId) -> u32 {
    super::smp::hardware_id(local(cpu).hart.load(SeqCst))
}

/// A value of the counter as the register holds it, with its top bit extended.
const fn extended(value: u32) -> isize {
    value as i32 as isize
}

/// The preemption counter.
#[inline(always)]
pub fn counter() -> u32 {
    let counter: usize;
    // SAFETY: it only copies a register.
    unsafe { asm!("mv {}, gp", out(reg) counter, options(readonly, nostack)) };
    counter as u32
}

/// Whether the preemption counter is `VALUE`.
#[inline(always)]
pub fn counter_is<const VALUE: u32>() -> bool {
    // SAFETY: it only compares registers.
    unsafe {
        asm!("beq gp, {}, {}", in(reg) extended(VALUE), label { return true }, options(readonly, nostack));
    }
    false
}

/// Adds to the preemption counter, in one step that is also a compiler fence.
#[inline(always)]
pub fn add_to_counter<const AMOUNT: u32>() {
    // SAFETY: the register is the counter. An immediate has 12 bits.
    unsafe {
        if AMOUNT < 2048 {
            asm!("addiw gp, gp, {}", const AMOUNT % 2048, options(nostack))
        } else {
            asm!("addw gp, gp, {}", in(reg) extended(AMOUNT), options(nostack))
        }
    }
}

/// Subtracts from the preemption counter likewise.
#[inline(always)]
pub fn take_from_counter<const AMOUNT: u32>() {
    // SAFETY: as in `add_to_counter`.
    unsafe {
        if AMOUNT < 2048 {
            asm!("addiw gp, gp, -{}", const AMOUNT % 2048, options(nostack))
        } else {
            asm!("subw gp, gp, {}", in(reg) extended(AMOUNT), options(nostack))
        }
    }
}

/// [`take_from_counter`], and whether the counter is zero then. An interrupt between the two steps
/// sees the zero too, and reschedules by itself.
#[inline(always)]
pub fn subtract_from_counter<const AMOUNT: u32>() -> bool {
    take_from_counter::<AMOUNT>();
    // SAFETY: it only tests a register.
    unsafe { asm!("beqz gp, {}", label { return true }, options(readonly, nostack)) };
    false
}

/// Sets bits of the preemption counter, in one step.
#[inline(always)]
pub fn set_counter_bits<const BITS: u32>() {
    // SAFETY: the register is the counter.
    unsafe { asm!("or gp, gp, {}", in(reg) extended(BITS), options(nostack)) };
}

/// Clears bits of the preemption counter, in one step.
#[inline(always)]
pub fn clear_counter_bits<const BITS: u32>() {
    // SAFETY: the register is the counter.
    unsafe { asm!("and gp, gp, {}", in(reg) extended(!BITS), options(nostack)) };
}

/// What this CPU was last given by [`set_current`], or null.
#[inline(always)]
pub fn current() -> *const () {
    let current;
    // SAFETY: `tp` points to a `Local`.
    unsafe {
        asm!("ld {}, {}(tp)", out(reg) current, const CURRENT, options(pure, readonly, nostack))
    };
    current
}

/// Notes the thread that this CPU runs.
///
/// # Safety
/// Only the scheduler may call it.
#[inline(always)]
pub unsafe fn set_current(thread: *const ()) {
    // SAFETY: `tp` points to a `Local`.
    unsafe { asm!("sd {}, {}(tp)", in(reg) thread, const CURRENT, options(nostack)) };
}

/// Masks interrupts. It is a compiler fence.
#[inline(always)]
pub fn interrupts_off() {
    // SAFETY: it only holds interrupts back.
    unsafe { asm!("csrci sstatus, {}", const SIE, options(nostack)) };
}

/// Unmasks interrupts. A pending one is taken at once (Priv 4.1.3).
///
/// # Safety
/// Nothing may rely on their being masked.
#[inline(always)]
pub unsafe fn interrupts_on() {
    // SAFETY: the caller's promise.
    unsafe { asm!("csrsi sstatus, {}", const SIE, options(nostack)) };
}

/// Sleeps until an interrupt is pending, even a masked one.
#[inline(always)]
pub(super) fn wait_for_interrupt() {
    // SAFETY: it only waits.
    unsafe { asm!("wfi", options(nostack)) };
}

/// Sleeps until an interrupt is pending, lets it be handled, and masks interrupts again.
///
/// # Safety
/// As for [`interrupts_on`].
#[inline(never)]
pub unsafe fn halt_until_interrupt() {
    if id() == CpuId::BOOT {
        super::clock::prepare_to_idle();
    }
    wait_for_interrupt();
    // SAFETY: the caller's promise.
    unsafe { interrupts_on() };
    interrupts_off();
}

/// Stops the CPU for good.
pub fn halt_forever() -> ! {
    interrupts_off();
    loop {
        // SAFETY: nothing runs afterwards.
        unsafe { write_csr!("csrw sie", 0) };
        super::clock::prepare_to_idle();
        wait_for_interrupt();
    }
}

/// How often to poll a spinlock before halting. A hart cannot tell whether it is a virtual one, whose
/// lock holder may have lost its core, so this is as low as for such a one.
pub fn spin_limit() -> u32 {
    100
}

/// The address of the calling code.
#[inline(always)]
pub fn program_counter() -> usize {
    let address;
    // SAFETY: it only computes an address.
    unsafe { asm!("auipc {}, 0", out(reg) address, options(nomem, nostack)) };
    address
}
