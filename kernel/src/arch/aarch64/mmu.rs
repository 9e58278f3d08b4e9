//! Translation tables with 4 KiB pages and three levels (ARM D8).
//!
//! The CPU has a register for each half of the address space. Halves of 256 GiB have roots of 256
//! entries, so both fit in one table, as on the other architectures.

use core::arch::asm;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use pawl_abi::Error;
use pawl_abi::syscall::PAGE_SIZE;
use pawl_sync::atomic::AtomicBool;

use super::cpu;
use super::sysreg::feature;
use crate::arch::devicetree::boot;
pub use crate::arch::devicetree::layout::{
    DIRECT_MAP, KERNEL_STACKS, TOP_LEVEL, USER_END, physical, physical_limit,
};
use crate::arch::paging::{KERNEL_ROOT, PRESENT};
use crate::base::{Access, BootInfo, FrameSource, PhysAddr, VirtAddr};

/// The `e_machine` of the programs that this port runs.
pub const ELF_MACHINE: u16 = elf::abi::EM_AARCH64;
/// Drops this CPU's cached instructions. [`publish`] has cleaned the data cache for them.
// SAFETY: it only drops cached instructions.
pub const FLUSH_INSTRUCTIONS: Option<fn()> =
    Some(|| unsafe { asm!("ic iallu", "dsb nsh", "isb", options(nostack)) });

/// Attribute 0 is cached memory, and 1 is Device-nGnRE.
pub(super) const MAIR: u64 = 0x04ff;
/// For each half: 38 bits, and cached walks that all CPUs share. The upper one spells 4 KiB as 2.
pub(super) const TCR: u64 = HALF | HALF << 16 | 2 << 30;
const HALF: u64 = (64 - USER_END.ilog2() as u64) | 1 << 8 | 1 << 10 | 3 << 12;
/// Where the root of the upper half lies in a table.
pub(super) const UPPER_HALF: u64 = PAGE_SIZE as u64 / 2;

/// Whether the CPUs can keep the kernel out of user memory.
pub(super) static HAS_PAN: AtomicBool = AtomicBool::new(false);

const NOT_A_BLOCK: u64 = 1 << 1;
const DEVICE: u64 = 1 << 2;
const USER: u64 = 1 << 6;
const READ_ONLY: u64 = 1 << 7;
const SHARED_AND_ACCESSED: u64 = 7 << 8;
const NOT_GLOBAL: u64 = 1 << 11;
const KERNEL_NEVER_RUNS: u64 = 1 << 53;
const USER_NEVER_RUNS: u64 = 1 << 54;
/// The hardware ignores it.
pub const OWNED: u64 = 1 << 55;

pub fn table_entry(table: PhysAddr) -> u64 {
    table.get() | NOT_A_BLOCK | PRESENT
}

#[inline]
pub fn page_entry(frame: PhysAddr, access: Access, level: u32) -> u64 {
    let flag = |condition, flag| if condition { flag } else { 0 };
    frame.get()
        | PRESENT
        | SHARED_AND_ACCESSED
        | flag(level == 0, NOT_A_BLOCK)
        | flag(!access.writable, READ_ONLY)
        | flag(access.user || !access.executable, KERNEL_NEVER_RUNS)
        | flag(!access.user || !access.executable, USER_NEVER_RUNS)
        | flag(access.user, USER | NOT_GLOBAL)
        | flag(access.device, DEVICE)
        | flag(access.owned, OWNED)
}

#[inline(always)]
pub fn target(entry: u64) -> PhysAddr {
    PhysAddr::new(entry & 0xffff_ffff_f000)
}

#[inline]
pub fn is_large(entry: u64) -> bool {
    entry & NOT_A_BLOCK == 0
}

#[inline(always)]
pub fn is_user_ram(entry: u64, writes: bool) -> bool {
    entry & (USER | DEVICE | if writes { READ_ONLY } else { 0 }) == USER
}

/// Lets every CPU's walker see a new entry. A program's instructions have been written as data, so they
/// are also cleaned to where a fetch finds them.
#[inline]
pub fn publish(frame: PhysAddr, access: Access) {
    if access.user && access.executable {
        let (start, line) =
            (frame.as_ptr::<u8>().addr(), 4 << feature(read_sysreg!("ctr_el0"), 16));
        for address in (start..start + PAGE_SIZE).step_by(line) {
            // SAFETY: the frame is in the direct map, and cleaning loses nothing.
            unsafe { asm!("dc cvau, {}", in(reg) address, options(nostack, preserves_flags)) };
        }
    }
    // SAFETY: it only waits.
    unsafe { asm!("dsb ish", "isb", options(nostack, preserves_flags)) };
}

/// # Safety
/// Interrupts must be off, and the table must map the kernel.
#[inline(always)]
pub unsafe fn load(root: u64) {
    // Relaxed: the barrier below pairs with the one in `PageTable::remove`.
    cpu::local(cpu::id()).root.store(root, Relaxed);
    // SAFETY: the caller's promise. Every address space has id 0, and naming it spares global pages.
    unsafe {
        asm!(
            "dsb ish", "msr ttbr0_el1, {}", "isb", "tlbi aside1, xzr", "dsb nsh", "isb",
            in(reg) root, options(nostack, preserves_flags),
        );
    }
}

#[inline(always)]
pub fn is_loaded(root: u64) -> bool {
    read_sysreg!("ttbr0_el1") == root
}

/// Makes this CPU forget a page of the kernel's half.
pub fn flush_kernel_page(page: VirtAddr) {
    let number = page.get() / PAGE_SIZE % (1 << 44);
    // SAFETY: it only drops a cached translation.
    unsafe {
        asm!("dsb ish", "tlbi vaae1, {}", "dsb nsh", "isb", in(reg) number, options(nostack))
    };
}

pub fn flush_all() {
    // SAFETY: it only drops cached translations.
    unsafe { asm!("dsb ish", "tlbi vmalle1", "dsb nsh", "isb", options(nostack)) };
}

pub fn end_of_physical_addresses() -> u64 {
    const BITS: [u32; 5] = [32, 36, 40, 42, 44];
    1 << BITS.get(feature(read_sysreg!("id_aa64mmfr0_el1"), 0) as usize).unwrap_or(&48)
}

/// Has this CPU refuse the kernel's accesses to user memory, now and after each trap, if it can.
pub(super) fn shun_user_memory() {
    const TRAPS_LEAVE_PAN: u64 = 1 << 23;
    if feature(read_sysreg!("id_aa64mmfr1_el1"), 20) != 0 {
        HAS_PAN.store(true, SeqCst);
        let control = read_sysreg!("sctlr_el1") & !TRAPS_LEAVE_PAN;
        // SAFETY: only `user.s` touches user memory, and it lifts the ban.
        unsafe { write_sysreg!("sctlr_el1", control, ".arch_extension pan", "msr pan, 1", "isb") };
    }
}

/// Builds the kernel's table and loads it.
pub fn init(info: &BootInfo, frames: &'static dyn FrameSource) -> Result<(), Error> {
    unsafe extern "C" {
        safe static replace_upper_half: u8;
    }
    let table = boot::build_table(info, frames)?;
    let replace = physical((&raw const replace_upper_half).addr());
    // SAFETY: the boot table still maps that function at its physical address, and the new table has
    // the running code and its stack where they are now.
    unsafe {
        asm!("blr {}", in(reg) replace, in("x0") KERNEL_ROOT.load(SeqCst) + UPPER_HALF, clobber_abi("C"));
        table.load();
    }
    Ok(())
}
