//! The port to 64-bit Arm, at EL1. "ARM" is issue J.a of the Arm Architecture Reference Manual, and
//! "GIC" the specification of version 3 or 2 of the generic interrupt controller.

#[macro_use]
mod sysreg;

pub mod clock;
pub mod context;
pub mod cpu;
pub mod firmware;
pub mod fpu;
mod gic;
mod ipi;
pub mod mmu;
pub mod trap;

pub use gic::Pin;
pub use ipi::{send, stop_others};
use pawl_abi::CpuId;

pub use super::devicetree::lines::{isa_line, pci_line, set_task_priority};
pub use super::devicetree::{board, iommu, msi, pci, ports, smp, user};
use super::devicetree::{boot, layout};
use super::paging::PageTable;
use crate::base::VirtAddr;

core::arch::global_asm!(
    include_str!("boot.s"),
    kernel_base = const layout::KERNEL_BASE,
    mair = const mmu::MAIR,
    tcr = const mmu::TCR,
    upper_half = const mmu::UPPER_HALF,
    invitation = sym smp::INVITATION,
    start_boot_cpu = sym start_boot_cpu,
    start_secondary_cpu = sym start_secondary_cpu,
);
core::arch::global_asm!(include_str!("user.s"), has_pan = sym mmu::HAS_PAN, attempts = const user::ATTEMPTS);

extern "C" fn start_boot_cpu(tree: u64, load_address: u64) -> ! {
    // SAFETY: this is the boot CPU's first step.
    unsafe { cpu::init(CpuId::BOOT) };
    boot::start(tree, load_address)
}

extern "C" fn start_secondary_cpu() -> ! {
    let (cpu, emergency_stack) = smp::guest();
    // SAFETY: this is the CPU's first step, and the table's upper half is the one that it is using.
    unsafe {
        cpu::init(cpu);
        PageTable::kernel().load();
    }
    init_cpu(emergency_stack);
    crate::boot::start_secondary_cpu()
}

/// Sets up the boot CPU and the board, once there is a heap. Interrupts stay off.
pub fn init([emergency_stack, _]: [VirtAddr; 2]) {
    clock::init();
    gic::init();
    init_cpu(emergency_stack);
}

fn init_cpu(emergency_stack: VirtAddr) {
    cpu::set_emergency_stack(emergency_stack);
    mmu::shun_user_memory();
    clock::init_cpu();
    gic::init_cpu();
}

// The kernel has the same `memcpy` and `memset` as the programs.
core::arch::global_asm!(include_str!("../../../../userland/pawl/src/arch/aarch64_memory.s"));
