//! Each CPU's own data, which GS points to in ring 0. One instruction reads or changes a field, so
//! neither an interrupt nor a migration can come between finding the data and using it.

use core::arch::{asm, naked_asm};
use core::cell::UnsafeCell;
use core::mem::offset_of;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::CpuId;
use pawl_sync::atomic::{AtomicU8, AtomicU32, AtomicU64};
use pawl_sync::{CPUS, IS_SMP, cpu_slot};
use x86::bits64::task::TaskStateSegment;
use x86::cpuid::CpuId as Features;
use x86::msr::{IA32_GS_BASE, IA32_KERNEL_GSBASE, wrmsr};

use super::lapic;

#[repr(C, align(64))]
pub struct Local {
    // Only their CPU uses the cells.
    counter: UnsafeCell<u32>,
    index: UnsafeCell<u32>,
    current: UnsafeCell<*const ()>,
    user_stack: UnsafeCell<u64>,
    pub(super) tss: UnsafeCell<TaskStateSegment>,
    pub(super) gdt: UnsafeCell<[u64; 7]>,
    /// The page table in CR3.
    pub root: AtomicU64,
    /// The page table that the CPU is reading besides, or 0.
    pub walked: AtomicU64,
    pub(super) apic_id: AtomicU8,
}

// SAFETY: other CPUs touch only the atomics.
unsafe impl Sync for Local {}

const COUNTER: usize = offset_of!(Local, counter);
const CURRENT: usize = offset_of!(Local, current);
pub(super) const USER_STACK: usize = offset_of!(Local, user_stack);
pub(super) const KERNEL_STACK: usize = offset_of!(Local, tss) + offset_of!(TaskStateSegment, rsp);
pub(super) const ROOT: usize = offset_of!(Local, root);

// SAFETY: zero is valid for every field.
static LOCALS: [Local; CPUS] = unsafe { core::mem::zeroed() };
static SPIN_LIMIT: AtomicU32 = AtomicU32::new(0);

pub fn local(cpu: CpuId) -> &'static Local {
    &LOCALS[cpu_slot(cpu)]
}

/// # Safety
/// It must be the first thing that CPU `cpu` does, with interrupts off.
pub(super) unsafe fn init(cpu: CpuId) {
    let local = local(cpu);
    // SAFETY: nothing else uses this CPU's data yet.
    unsafe {
        *local.counter.get() = crate::boot::COUNTER_AT_START;
        *local.index.get() = cpu.index() as u32;
        wrmsr(IA32_GS_BASE, core::ptr::from_ref(local).expose_provenance() as u64);
        wrmsr(IA32_KERNEL_GSBASE, 0);
    }
    // A hypervisor makes `pause` slow, and may have taken the lock holder's core away.
    let is_virtual = Features::new().get_feature_info().is_some_and(|info| info.has_hypervisor());
    SPIN_LIMIT.store(if is_virtual { 100 } else { 10_000 }, SeqCst);
}

/// The calling CPU.
#[inline(always)]
pub fn id() -> CpuId {
    if !IS_SMP {
        return CpuId::BOOT;
    }
    let index: usize;
    // SAFETY: GS points to a `Local`, whose index came from a `CpuId`.
    unsafe {
        asm!("mov {:e}, gs:[{}]", out(reg) index, const offset_of!(Local, index), options(pure, readonly, nostack, preserves_flags));
        CpuId::new(index).unwrap_unchecked()
    }
}

/// The number by which the hardware knows an online CPU.
pub fn hardware_id(cpu: CpuId) -> u32 {
    local(cpu).apic_id.load(SeqCst).into()
}

/// The preemption counter.
#[inline(always)]
pub fn counter() -> u32 {
    let counter;
    // SAFETY: GS points to a `Local`.
    unsafe {
        asm!("mov {:e}, gs:[{}]", out(reg) counter, const COUNTER, options(readonly, nostack, preserves_flags))
    };
    counter
}

/// Whether the preemption counter is `VALUE`.
#[inline(always)]
pub fn counter_is<const VALUE: u32>() -> bool {
    // SAFETY: GS points to a `Local`.
    unsafe {
        asm!("cmp dword ptr gs:[{}], {}", "jne {}", const COUNTER, const VALUE, label { return false }, options(nostack, readonly));
    }
    true
}

/// Adds to the preemption counter, in one step that is also a compiler fence.
#[inline(always)]
pub fn add_to_counter<const AMOUNT: u32>() {
    // SAFETY: GS points to a `Local`.
    unsafe { asm!("add dword ptr gs:[{}], {}", const COUNTER, const AMOUNT, options(nostack)) };
}

/// Subtracts from the preemption counter likewise, and returns whether that made it zero.
#[inline(always)]
pub fn subtract_from_counter<const AMOUNT: u32>() -> bool {
    // SAFETY: GS points to a `Local`.
    unsafe {
        asm!("sub dword ptr gs:[{}], {}", "jz {}", const COUNTER, const AMOUNT, label { return true }, options(nostack));
    }
    false
}

/// [`subtract_from_counter`], for a caller that needs no answer.
#[inline(always)]
pub fn take_from_counter<const AMOUNT: u32>() {
    // SAFETY: GS points to a `Local`.
    unsafe { asm!("sub dword ptr gs:[{}], {}", const COUNTER, const AMOUNT, options(nostack)) };
}

/// Sets bits of the preemption counter, in one step.
#[inline(always)]
pub fn set_counter_bits<const BITS: u32>() {
    // SAFETY: GS points to a `Local`.
    unsafe { asm!("or dword ptr gs:[{}], {}", const COUNTER, const BITS, options(nostack)) };
}

/// Clears bits of the preemption counter, in one step.
#[inline(always)]
pub fn clear_counter_bits<const BITS: u32>() {
    // SAFETY: GS points to a `Local`.
    unsafe { asm!("and dword ptr gs:[{}], {}", const COUNTER, const !BITS, options(nostack)) };
}

/// What this CPU was last given by [`set_current`], or null.
#[inline(always)]
pub fn current() -> *const () {
    let current;
    // SAFETY: GS points to a `Local`.
    unsafe {
        asm!("mov {}, gs:[{}]", out(reg) current, const CURRENT, options(pure, readonly, nostack, preserves_flags))
    };
    current
}

/// Notes the thread that this CPU runs.
///
/// # Safety
/// Only the scheduler may call it.
#[inline(always)]
pub unsafe fn set_current(thread: *const ()) {
    // SAFETY: GS points to a `Local`.
    unsafe {
        asm!("mov gs:[{}], {}", const CURRENT, in(reg) thread, options(nostack, preserves_flags))
    };
}

/// Masks interrupts. It is a compiler fence.
#[inline(always)]
pub fn interrupts_off() {
    // SAFETY: it only holds interrupts back.
    unsafe { asm!("cli", options(nostack, preserves_flags)) };
}

/// Unmasks interrupts. A pending one is taken before a later [`interrupts_off`].
///
/// # Safety
/// Nothing may rely on their being masked.
#[inline(always)]
pub unsafe fn interrupts_on() {
    // SAFETY: the caller's promise. `sti` takes effect one instruction late.
    unsafe { asm!("sti", "nop", options(nostack, preserves_flags)) };
}

/// Unmasks interrupts and sleeps, with no gap between, then masks them after one has been handled.
///
/// # Safety
/// As for [`interrupts_on`].
#[unsafe(naked)]
pub unsafe extern "C" fn halt_until_interrupt() {
    naked_asm!("sti", "hlt", "cli", "ret");
}

/// An NMI between that `sti` and `hlt` lets the awaited interrupt in before the halt. This makes it
/// return past the halt.
pub(super) fn skip_halt(rip: &mut u64) {
    if *rip == halt_until_interrupt as *const () as u64 + 1 {
        *rip += 1;
    }
}

/// Sleeps with interrupts masked until an [`Ipi::Kick`](crate::base::Ipi::Kick) arrives, or has.
pub fn halt_until_kicked() {
    // SAFETY: the only handlers that can run are those that touch nothing.
    lapic::accepting_only_kicks(|| unsafe { halt_until_interrupt() });
}

/// Stops the CPU for good.
pub fn halt_forever() -> ! {
    loop {
        // SAFETY: nothing runs afterwards.
        unsafe { asm!("cli", "hlt", options(nomem, nostack)) };
    }
}

/// One step of a loop that waits for another CPU. An emulator that runs the CPUs in turn must take it
/// as a sign to go on to the next.
#[inline(always)]
pub fn relax() {
    core::hint::spin_loop();
}

/// How often to poll a spinlock before halting.
pub fn spin_limit() -> u32 {
    SPIN_LIMIT.load(SeqCst)
}

/// The address of the calling code.
#[inline(always)]
pub fn program_counter() -> usize {
    let address;
    // SAFETY: it only computes an address. The `nop` keeps that within the caller's line.
    unsafe {
        asm!("lea {}, [rip]", "nop", out(reg) address, options(nomem, nostack, preserves_flags))
    };
    address
}
