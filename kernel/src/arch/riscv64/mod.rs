//! The port to 64-bit RISC-V, in supervisor mode over SBI firmware. "Priv" is version 1.12 of the
//! privileged specification, and "SBI" version 1.0 of the supervisor binary interface.

#[macro_use]
mod csr;

pub mod clock;
pub mod context;
pub mod cpu;
pub mod firmware;
pub mod fpu;
mod ipi;
pub mod mmu;
mod plic;
pub mod trap;

pub use ipi::{send, stop_others};
use pawl_abi::CpuId;
pub use plic::Pin;

pub use super::devicetree::lines::{isa_line, pci_line, set_task_priority};
pub use super::devicetree::{board, iommu, msi, pci, ports, smp, user};
use super::devicetree::{boot, layout};
use super::paging::{KERNEL_ROOT, PageTable};
use crate::base::VirtAddr;

core::arch::global_asm!(
    include_str!("boot.s"),
    kernel_base = const layout::KERNEL_BASE as i64,
    sv39 = const mmu::SV39,
    kernel_root = sym KERNEL_ROOT,
    invitation = sym smp::INVITATION,
    start_boot_cpu = sym start_boot_cpu,
    start_secondary_cpu = sym start_secondary_cpu,
);
core::arch::global_asm!(include_str!("user.s"), sum = const csr::SUM, attempts = const user::ATTEMPTS);

extern "C" fn start_boot_cpu(hart: u64, tree: u64, load_address: u64) -> ! {
    // SAFETY: this is the boot CPU's first step.
    unsafe { cpu::init(CpuId::BOOT, hart) };
    boot::start(tree, load_address)
}

extern "C" fn start_secondary_cpu(hart: u64) -> ! {
    let (cpu, emergency_stack) = smp::guest();
    // SAFETY: this is the CPU's first step, and the table is the one that it is using.
    unsafe {
        cpu::init(cpu, hart);
        PageTable::kernel().load();
    }
    init_cpu(emergency_stack);
    crate::boot::start_secondary_cpu()
}

/// Sets up the boot CPU and the board, once there is a heap. Interrupts stay off.
pub fn init([emergency_stack, _]: [VirtAddr; 2]) {
    clock::init();
    plic::init();
    init_cpu(emergency_stack);
}

fn init_cpu(emergency_stack: VirtAddr) {
    /// The counters of cycles, time and instructions.
    const USER_COUNTERS: usize = 0b111;
    mmu::flush_all();
    cpu::set_emergency_stack(emergency_stack);
    plic::init_cpu();
    // SAFETY: interrupts are off, and each of these has a handler.
    unsafe {
        // The firmware leaves both kinds of registers on, and threads would then share them unnoticed.
        write_csr!("csrc sstatus", csr::FS | csr::VS | csr::SUM | csr::MXR);
        write_csr!("csrw scounteren", USER_COUNTERS);
        write_csr!("csrw sie", csr::SOFTWARE | csr::EXTERNAL);
    }
}

// The kernel has the same `memcpy` and `memset` as the programs.
core::arch::global_asm!(include_str!("../../../../userland/pawl/src/arch/riscv64_memory.s"));
